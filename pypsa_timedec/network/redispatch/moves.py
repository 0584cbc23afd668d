"""The moves in the model: `p - up + down = market p`, at the price of `up + down`."""

from __future__ import annotations

import linopy
import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp
import xarray as xr

from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.network.outages.rows import add_rows, add_variables
from pypsa_timedec.network.reading.labels import Labels
from pypsa_timedec.network.reading.matrices import sense
from pypsa_timedec.network.redispatch.market import Market
from pypsa_timedec.network.redispatch.results import cost_weights, energy_weights
from pypsa_timedec.network.tables import States, full_names
from pypsa_timedec.solvers.linopy import rows_as_expression
from pypsa_timedec.versions import label_count

UP, DOWN, MOVE = "Redispatch-up", "Redispatch-down", "Redispatch-move"
#: A unit's dispatch in the model's variables; each unit has only some of them.
DISPATCH = {"p": 1.0, "p_dispatch": 1.0, "p_store": -1.0}


def has_moves(model: linopy.Model) -> bool:
    return UP in model.variables


def add_moves(n: pypsa.Network, horizon: pd.Index, market: Market) -> None:
    model, units = n.model, market.price.index
    states = States(n, horizon, np.arange(len(horizon)))
    like, target = states.template(unit=full_names(units)), market.p.reshape(len(states), -1)
    every = np.ones(target.shape, dtype=bool)
    up, down = (add_variables(model, name, like, 0.0, np.inf, every) for name in (UP, DOWN))
    terms = [(sign, states.labels(units, name)) for name, sign in DISPATCH.items()]
    add_rows(model, MOVE, like, [*terms, (-1.0, up), (1.0, down)], "=", target, every)

    price = sense(model) * np.outer(cost_weights(n, horizon), market.price)
    if (paid := price != 0).any():
        labels = np.append(up[paid], down[paid])
        payments = sp.csr_array((np.tile(price[paid], 2), labels, [0, len(labels)]))
        model.objective.expression += rows_as_expression(model, payments, xr.DataArray(0.0))


def remove_moves(model: linopy.Model) -> None:
    if has_moves(model):
        model.remove_constraints(MOVE)
        model.remove_variables(UP)
        model.remove_variables(DOWN)


def move_weights(n: pypsa.Network, horizon: pd.Index, labels: Labels) -> Floats:
    """Return, by column, the MWh per MW of a move: positive up, negative down, and else zero."""
    by_label, hours = np.zeros(label_count(n.model.variables)), energy_weights(n, horizon)
    for name, sign in [(UP, 1.0), (DOWN, -1.0)] if has_moves(n.model) else []:
        own = n.model.variables[name].labels.transpose("snapshot", ..., "unit").to_numpy()
        by_label[own.reshape(*hours.shape, -1)] = sign * hours[..., None]
    return np.pad(by_label[labels.columns], (0, len(labels.integer) - len(labels.columns)))
