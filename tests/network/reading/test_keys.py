import linopy
import numpy as np
import pandas as pd
import pytest

from pypsa_timedec.network.reading.extract import extract_model
from pypsa_timedec.network.reading.keys import index_keys, model_keys

TIMES = pd.date_range("2030", periods=3, freq="h")
PERIODS = pd.MultiIndex.from_product([[2030, 2040], TIMES])
NAMES = pd.Index(["a", "", "Zürich 1", "Zürich 10"], dtype=object)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (NAMES, NAMES.astype("string")),
        (NAMES, pd.CategoricalIndex(NAMES)),
        (TIMES.as_unit("ns"), TIMES.as_unit("s")),
        (TIMES, TIMES.astype(object)),
        (PERIODS, PERIODS.to_flat_index()),
        (pd.RangeIndex(3), pd.Index([0, 1, 2], dtype=np.int32)),
    ],
)
def test_a_key_depends_on_the_coordinate_alone(one, other):
    keys = index_keys(one).tolist()
    assert len(set(keys)) == len(one) and keys == index_keys(other).tolist()
    assert keys[:1] == index_keys(one[:1]).tolist() and not len(index_keys(one[:0]))


def test_the_order_of_dimensions_does_not_matter():
    def by_cost(order):
        model, coords = linopy.Model(), [pd.RangeIndex(3, name=d) for d in ("snapshot", "unit")]
        x = model.add_variables(0, 1, coords=coords[::order], name="x")
        cost = 0 * x.labels + 10 * x.labels["snapshot"] + x.labels["unit"] + 1
        model.add_constraints(x.sum() >= 1)
        model.add_objective((x * cost).sum() + model.add_variables(0, 1, name="y") * 99)
        unscaled, labels = extract_model(model, coords[0])
        return dict(zip(model_keys(model, labels).columns, unscaled.program.cost, strict=True))

    assert len(by_cost(1)) == 10 and by_cost(1) == by_cost(-1)
