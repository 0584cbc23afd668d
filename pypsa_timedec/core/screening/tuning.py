"""The constants of screening, in typical loads and typical prices."""

# `columns.py`
#: The columns at a bound that a snapshot keeps, on top of twice its marginal ones.
SPARE = 32
#: The most in all snapshots together: a budget's row makes every pivot visit each of them.
SPARE_IN_ALL = 8000
#: An equality across snapshots with at most this many terms is a storage balance.
STORAGE_TERMS = 8
#: A column is parked at most this often, so the search cannot cycle.
PARKINGS = 3
#: The columns to release for each violated row.
PER_VIOLATION = 6

# `families.py`
#: The rounds of violations after which a family joins. The rules of commitment join at once.
PATIENCE = 3

# `rows.py`
#: The rows that a snapshot may gain at once, if it has none yet.
QUOTA = 12
#: A row joins within this share of its bound, and leaves beyond the second.
NEAR, FAR = 0.1, 0.5
#: Cuts from other snapshots join until a snapshot has this many for each of its own rows.
SHARED = 0.25

# `screened.py`
#: Slack costs this many times the highest price, and again after each setback.
PREMIUM = 10.0
#: After this many fruitless attempts, all columns are released: first in the snapshots concerned.
SETBACKS = 3

# `seeds.py`

#: The first pass solves this many sub-horizons from nothing, and then so many times more each time.
FIRST_WAVE, WAVE_GROWTH = 2, 2
#: Snapshots are compared by this many partial sums.
FEATURES = 16

# `working.py`
#: Flows are eliminated until the dense rows hold this many times the entries of the
#: Kirchhoff rows. An interior point suffers from density sooner than the simplex.
DENSITY_SIMPLEX, DENSITY_INTERIOR = 40.0, 40.0
#: The least size of the box, in scaled units.
BOX_SIZE = 1e6
