"""The example networks, and what the first run shows."""

import numpy as np
import pypsa
import pytest

from pypsa_timedec import examples

#: What release 0.1.0 builds, by the arguments.
RELEASED = {
    (): [118, 186, 153, 0, 558437.2416, 24614.6292, 26740, 0.19841651, 12995324, 6.0817753, 16.2],
    (30, 0.05, 2): [
        236, 376, 306, 0, 197466.7968, 8176.8792, 54680, 0.39883302, 25990648, 12.1635506, 5.4,
    ],
}  # fmt: skip


@pytest.mark.parametrize("arguments", RELEASED)
def test_ieee118_stays_as_released(arguments):
    n = examples.ieee118(*arguments)
    load, units = n.loads_t.p_set, n.generators
    figures = [
        *map(len, [n.buses, n.lines, units, n.storage_units]),
        load.sum().sum(),
        load.diff().abs().sum().sum(),
        n.lines.s_nom.sum(),
        n.lines.x.sum(),
        units.p_nom @ units.marginal_cost,
        units.marginal_cost_quadratic.sum(),
        units.ramp_limit_up.sum(),
    ]
    assert figures == pytest.approx(RELEASED[arguments], rel=1e-12)


def test_the_demos_load_has_no_step_between_days():
    load = examples.ieee118_solar(200).loads_t.p_set.sum(axis=1)
    level = load / np.resize(examples.DAY, 200)
    assert level.pct_change().abs().max() < 0.02 < 1 - level.min() / level.max()


def test_the_plot_shows_the_storage_on_the_grid():
    n = pypsa.Network(snapshots=range(3))
    n.add("Bus", ["grid", "air"], carrier=["AC", "co2"])
    n.add("Load", "load", bus="grid", p_set=[0.0, 0.0, 30.0])
    n.add("Generator", "unit", bus="grid", p_nom=50, marginal_cost=[1.0, 2.0, 9.0], carrier="gas")
    n.add("StorageUnit", "battery", bus="grid", p_nom=10, p_min_pu=-0.5, max_hours=2)
    n.add("Store", ["tank", "co2"], bus=["grid", "air"], e_nom=5, e_initial=[0, 5])
    n.optimize_timedec()

    report = n.timedec
    assert report.storage["p"].tolist() == pytest.approx([-10, -5, 15], abs=1e-6)
    assert list(report.dispatch) == ["gas"]
    level = report.plot_dispatch().figure.axes[1].lines[0]
    assert level.get_xydata() == pytest.approx(np.array([[1, 10], [2, 15], [3, 0]]), abs=1e-6)
