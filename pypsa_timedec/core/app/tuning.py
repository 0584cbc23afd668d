"""The constants of APP and of the polish, in scaled units (typical loads and typical prices)."""

# `acceleration.py`
#: In scaled units: a typical price per typical power.
INITIAL_RHO = 0.5
#: A penalty changes by `RHO_FACTOR` when one residual is `IMBALANCE` times the other. It stays
#: within a factor of `RHO_RANGE` of its initial value.
IMBALANCE, RHO_FACTOR, RHO_RANGE = 5.0, 4.0, 1e4
#: Penalties are updated at this interval up to this iteration. With constant penalties after that,
#: APP is guaranteed to converge.
RHO_UPDATE_PERIOD, LAST_RHO_UPDATE = 5, 300

# `consensus.py`
#: The polish takes over unless an iteration cuts the mismatch by this factor.
REQUIRED_MISMATCH_REDUCTION = 0.1
#: A mismatch that has not halved in this many iterations may never vanish.
STALL_ITERATIONS = 25
#: Once this share of a time limit is spent, each feasible iterate is fetched and kept.
TIME_SHARE_BEFORE_FALLBACK = 0.1

# `exchange.py`
#: Of several infeasible sub-horizons, this many are diagnosed.
MAX_DIAGNOSED = 3

# `polish.py`
#: Once the tolerances are met, a sweep that only refines prices must be small: no more than
#: this many variables, or than this share of the horizon.
FEW_VARIABLES, SMALL_SHARE = 30_000, 0.25
