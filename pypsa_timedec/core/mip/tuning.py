"""The constants of the mixed-integer search."""

# `commitment.py`
#: The snapshots of a "day", unless the user chose a horizon.
DAY = 24
#: The days that are scheduled one after another. Runs of this many go in parallel.
RUN = 4
#: The shares of the gap tolerance that the relaxation, and a sweep of searches, may leave.
RELAXATION_SHARE, SEARCH_SHARE = 0.02, 0.1
#: A search with more integers can take hours, so windows grow beyond this only if the user set a
#: gap or a time limit.
MANY_INTEGERS = 20_000
#: The gap of the dispatch, which decides how accurate its prices are.
DISPATCH_GAP = 1e-6

# `diving.py`
#: Each round rounds this share of a snapshot's fractional statuses, and those that are nearly on.
DIVING_SHARE, NEARLY_ON = 0.3, 0.8
MAX_DIVING_ROUNDS = 60
#: The first reward for a status, as a share of what the gap tolerance allows a snapshot. It is
#: paid in proportion to the way to the target, which counts as at least the second number.
FIRST_REWARD, LEAST_DISTANCE = 0.25, 0.1
#: A dive ends once rounding all the rest up costs about this share of the gap tolerance.
ROUNDING_SHARE = 0.2

# `events.py`
#: The share of the gap tolerance that the relaxation of events may leave.
EVENT_SHARE = 0.3
#: The first trial is a mix of this many random placements.
RANDOM_PLACEMENTS = 4
#: The steps for the relaxation, and after each stage of a dive.
MAX_EVENT_STEPS, EVENT_STEPS_IN_DIVE = 40, 4

# `large_fleet.py`
#: The snapshots on each side of a window's middle, at least, and the middle's length in those.
LEAST_OVERLAP, OVERLAPS_PER_MIDDLE = 6, 4
#: During a dive, supply may miss demand at this many typical prices.
DIVING_BOX = 1e3

# `long_lived.py`
#: The number of stages in the first rounding of the long-lived integers, and in the second.
ROUNDING_STAGES = 1, 4
#: A number of modules this near to a whole number counts as whole.
WHOLE = 1e-5
MAX_BRANCHINGS = 20

# `pricing.py`
#: A unit's own rows have no more terms in one snapshot: its output, status, start and stop.
OWN_TERMS = 4
#: Units are solved together up to about this many rows.
BATCH_ROWS = 3000

# `search.py`
#: A heuristic search stops after this many screening rounds, once it has a feasible schedule.
MAX_HEURISTIC_ROUNDS = 2

# `sifting.py`
#: At first, the units that make up this share of the output on each side of the marginal unit are
#: free. It grows by the factor while the fixed statuses leave no solution.
MARGIN, MARGIN_GROWTH = 0.03, 4.0
#: A price may first move by this share of the mean price. The limit doubles each time it binds.
BOX = 0.25
#: If the free statuses grow by this factor, presolve saves more than the old basis.
COLD_START_GROWTH = 1.25
#: After this many rounds, windows solve the relaxation instead.
MAX_SIFTING_ROUNDS = 30

# `sweeps.py`
#: Stores and budgets may deviate from the relaxation's values, at this share above or below its
#: prices.
PRICE_BAND = 0.25
#: A row with more terms, such as a CO2 cap, slows a search several times over. So many units
#: share in it that its price alone keeps a window near the relaxation's path.
MANY_TERMS = 500
#: A budget is tight for a schedule if its dual in the dispatch is over this many times that in the
#: relaxation.
TIGHT_BUDGET_PRICE_RATIO = 2.0
#: A sweep takes at most this share of the time that is left.
TIME_SHARE = 0.4

# `window_search.py`
#: After a dive, the first windows that raise the bound are this share of a day.
FIRST_BOUND_WINDOW = 0.75
#: Without a gap or a time limit, a large fleet's searches end if their first ones take longer.
TRIAL_SECONDS = 30.0

# `schedules.py`
#: A search's bound is recorded whenever it has closed this share of the gap.
CLEAR_RISE = 0.05
#: Once this share of a time limit is spent, finding any feasible schedule has priority.
TIME_SHARE_BEFORE_FALLBACK = 0.05
