"""The constants of the search among integers."""

# `commitment.py`
#: The snapshots of a "day", unless the user chose a horizon.
DAY = 24
#: The days that are scheduled one after another. Runs of this many go in parallel.
RUN = 4
#: The shares of the gap tolerance that the relaxation, and a sweep of searches, may leave.
RELAXATION_SHARE, SEARCH_SHARE = 0.02, 0.1
#: A search with more can take hours, so windows grow that far only if the user insists.
MANY_INTEGERS = 20_000
#: Windows seldom prove over this share of the gap to the relaxation.
PROVABLE = 0.45
#: The gap of the dispatch, which decides how sharp its prices are.
DISPATCH_GAP = 1e-6

# `pricing.py`
#: A unit's own rows have no more terms in one snapshot: its output, status, start and stop.
OWN_TERMS = 4
#: Units are solved together up to about this many rows.
BATCH_ROWS = 3000

# `search.py`
#: A quick search branches this often at most, once it has a schedule within all limits.
HASTY_ROUNDS = 2

# `sifting.py`
#: At first this share of the output is free on each side of the margin of the merit order.
MARGIN = 0.03
#: A price may first move by this share of the mean price; twice as far each time it wants to.
BOX = 0.25
#: After so many rounds, windows solve the relaxation instead.
MOST_ROUNDS = 30

# `sweeps.py`
#: Stores and budgets may leave the relaxation's path at this share above or below its prices.
PRICE_BAND = 0.25
#: A row with more terms, such as a CO2 cap, slows a search several times over. So many units
#: share in it that its price alone keeps a window near the relaxation's path.
MANY_TERMS = 500
#: A schedule strains a budget if its dispatch pays this many times the relaxation's price for it.
STRAINED = 2.0
#: A sweep takes at most this share of the time that is left.
TIME_SHARE = 0.4

# `schedules.py`
#: Once this share of a time limit is spent, a schedule comes before all else.
HURRY = 0.05
