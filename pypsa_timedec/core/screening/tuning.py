"""The constants of screening, in scaled units (typical loads and typical prices)."""

# `columns.py`
#: The columns at a bound that a snapshot keeps, on top of twice its marginal ones.
SPARE_COLUMNS = 32
#: The limit for all snapshots together: a budget's row makes every pivot visit each of them.
MAX_SPARE_COLUMNS_IN_TOTAL = 8000
#: An equality across snapshots with at most this many terms is a storage balance.
STORAGE_TERMS = 8
#: A column is fixed at a bound at most this often, so the search cannot cycle.
MAX_FIXINGS = 3
#: The columns to release for each violated row.
PER_VIOLATION = 6

# `families.py`
#: A family is activated after this many rounds with violations; with integers, after the first.
VIOLATIONS_BEFORE_JOINING = 3

# `rows.py`
#: The rows that a snapshot may gain at once, if it has none yet.
QUOTA = 12
#: A row is added when its slack is within `NEAR` of its bound, and dropped beyond `FAR`.
NEAR, FAR = 0.1, 0.5
#: Cuts from other snapshots join until a snapshot has this many for each of its own rows.
SHARED_CUTS_PER_ROW = 0.25

# `screened.py`
#: Slack costs this many times the highest price, and as much more after each failed attempt.
PENALTY_FACTOR = 10.0
#: After this many failed attempts, all columns are released: first in the snapshots concerned.
MAX_FAILED_ATTEMPTS = 3

# `seeds.py`

#: The first wave solves this many sub-horizons from a cold start; each next one grows by a factor.
FIRST_WAVE, WAVE_GROWTH = 2, 2
#: Snapshots are compared by this many partial sums.
FEATURES = 16

# `working.py`
#: Flows are eliminated until the dense rows hold this many times the entries of the
#: Kirchhoff rows. An interior point suffers from density sooner than the simplex.
DENSITY_SIMPLEX, DENSITY_INTERIOR = 40.0, 40.0
#: The minimum size of the artificial bounds on unbounded columns, in scaled units.
BOX_SIZE = 1e6
