"""The constants of APP and of the polish, in typical loads and typical prices."""

# `acceleration.py`
#: In scaled units: a typical price per typical power.
FIRST_RHO = 0.5
#: A penalty changes by `STEP` when one residual is `IMBALANCE` times the other, within `RANGE`.
IMBALANCE, STEP, RANGE = 5.0, 4.0, 1e4
#: It may do so every `PERIOD` iterations until the `LAST`, after which APP is sure to converge.
PERIOD, LAST = 5, 300

# `consensus.py`
#: The polish takes over unless an iteration cuts the mismatch by this factor.
WORTHWHILE = 0.1
#: A mismatch that has not halved in this many iterations may never vanish.
PATIENCE = 25
#: Once this share of a time limit is spent, each feasible iterate is fetched and kept.
HURRY = 0.1

# `exchange.py`
#: Of several infeasible sub-horizons, this many are diagnosed.
DIAGNOSED = 3

# `polish.py`
#: Once the tolerances are met, a sweep that only sharpens prices must be small: no more than
#: this many variables, or than this share of the horizon.
FEW_VARIABLES, SMALL_SHARE = 30_000, 0.25
