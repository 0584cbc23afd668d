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
#: Windows seldom prove more than this share of the gap to the relaxation.
PROVABLE_GAP_SHARE = 0.45
#: The gap of the dispatch, which decides how accurate its prices are.
DISPATCH_GAP = 1e-6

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
#: free.
MARGIN = 0.03
#: A price may first move by this share of the mean price. The limit doubles each time it binds.
BOX = 0.25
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

# `schedules.py`
#: Once this share of a time limit is spent, finding any feasible schedule has priority.
TIME_SHARE_BEFORE_FALLBACK = 0.05
