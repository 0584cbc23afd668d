"""Build the problem from several smaller PyPSA models, each for a stretch of sub-horizons.

A stretch's sub-network also holds the snapshots that its rows can refer to: those just
before it, and both ends of each period, where initial and cyclic conditions apply. It
contributes its own snapshots' rows, and its own snapshots' terms of each global row.
"""

from __future__ import annotations

import contextlib
import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.arrays import Ints, Mask
from pypsa_timedec.decomposition.partition import Partition
from pypsa_timedec.network.model import Recipe, Solved, WholeModel
from pypsa_timedec.network.outages.contingencies import Contingencies
from pypsa_timedec.network.private import adopt_run, forget_model
from pypsa_timedec.network.split import Length, starts, variables_per_snapshot
from pypsa_timedec.network.stretches.joining import Fragment, Placement, join
from pypsa_timedec.network.subnetwork import subnetwork
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.unscaled import Unscaled
from pypsa_timedec.workers.pool import Call, Pool
from pypsa_timedec.workers.resources import available_bytes

logger = logging.getLogger(__name__)

#: A run's peak memory with one model, measured on the benchmark networks.
BYTES_PER_VARIABLE = 1400
STRETCH_VARIABLES = 250_000


def stretch_starts(
    n: pypsa.Network,
    horizon: pd.Index,
    split: Partition,
    stretch: Length | Literal[False] | None,
    recipe: Recipe,
) -> Ints:
    """Return each stretch's first position; a single stretch is the whole model."""
    size, whole = variables_per_snapshot(n), np.zeros(1, dtype=int)
    obstacle = _obstacle(n, recipe)
    if stretch is False:
        return whole
    if stretch is None:
        needed, available = size * len(horizon) * BYTES_PER_VARIABLE, available_bytes()
        if needed <= available:
            return whole
        message = (
            f"One model needs about {needed / 1e9:.1f} GB, and {available / 1e9:.1f} GB are free."
        )
        if obstacle:
            raise MemoryError(
                f"{message} It cannot be built in stretches: {obstacle} "
                "Solve fewer `snapshots`, or pass `stretch=False` to try anyway."
            )
        logger.info("%s Building it in stretches.", message)
        stretch = max(STRETCH_VARIABLES // size, 1)
    found = np.unique(split.starts[split.owner[starts(horizon, stretch, "stretch")]])
    if obstacle and len(found) > 1:
        raise NotImplementedError(
            f"The model cannot be built in stretches: {obstacle} Pass `stretch=False`."
        )
    return found


def _obstacle(n: pypsa.Network, recipe: Recipe) -> str:
    if recipe.extra_functionality is not None:
        return "`extra_functionality` is called once for all snapshots, and may span stretches."
    if n.has_risk_preference:
        return "a risk preference has variables that span stretches."
    if recipe.arguments["transmission_losses"] and any(
        not n.components[c].dynamic["s_max_pu"].empty for c in ("Line", "Transformer")
    ):
        return "with a time-varying `s_max_pu`, the loss segments depend on all snapshots."
    return ""


@dataclass(frozen=True)
class Stretch:
    """A worker's task. `held` are positions in the whole horizon, and `own` is a mask on them."""

    n: pypsa.Network
    horizon: pd.Index
    held: Ints
    own: Mask
    contingencies: Contingencies
    recipe: Recipe
    quiet: bool

    def fragment(self) -> Fragment:
        with self._model() as (model, unscaled):
            keys = [
                (name, repr(where))
                for name, where in model.describe(np.flatnonzero(model.labels.timeless))
            ]
        return Fragment(unscaled, self.held, self.own, model.labels.timeless, keys)

    def solved(self, solved: Solved) -> pypsa.Network:
        with self._model() as (model, _):
            model.write(solved)
        return self.n

    def describe(self, rows: Ints) -> list[tuple[str, dict[str, Any]]]:
        with self._model() as (model, _):
            return model.describe(rows)

    @contextlib.contextmanager
    def _model(self) -> Iterator[tuple[WholeModel, Unscaled]]:
        """Build the model, and free it again. Only one stretch passes on PyPSA's messages."""
        disabled = logging.root.manager.disable
        logging.disable(max(disabled, logging.WARNING if self.quiet else logging.INFO))
        try:
            with warnings.catch_warnings(action="ignore" if self.quiet else None):
                model = WholeModel(self.n, self.horizon, self.contingencies, self.recipe, self.own)
                yield model, model.build()
        finally:
            logging.disable(disabled)
            forget_model(self.n)


class Stretches:
    sense = 1.0

    def __init__(
        self,
        n: pypsa.Network,
        horizon: pd.Index,
        contingencies: Contingencies,
        recipe: Recipe,
        starts: Ints,
        pool: Pool,
    ) -> None:
        self._n, self._horizon, self._contingencies, self._recipe, self._pool = (
            n,
            horizon,
            contingencies,
            recipe,
            pool,
        )
        self._bounds = list(zip(starts, [*starts[1:], len(horizon)], strict=True))
        self._reach = _reach(n, horizon)
        self._placements: list[Placement] = []

    def build(self) -> Unscaled:
        calls = [
            Call(partial(self._stretch, k, quiet=k > 0), "fragment")
            for k in range(len(self._bounds))
        ]
        unscaled, self._placements = join(self._pool.run(calls), len(self._horizon))
        return unscaled

    def write(self, solved: Solved) -> None:
        none = Cuts.join([], 0)
        calls = [
            Call(
                partial(self._stretch, k),
                "solved",
                (
                    solved._replace(
                        x=solved.x[at.columns],
                        y=solved.y[at.rows],
                        slope=np.where(at.own, solved.slope[at.columns], 0.0),
                        cuts=none,
                    ),
                ),
            )
            for k, at in enumerate(self._placements)
        ]
        parts: list[pypsa.Network] = self._pool.run(calls, timed=False)
        _copy_results(self._n, parts, [self._horizon[start:stop] for start, stop in self._bounds])
        adopt_run(self._n, parts[0], solved.cost)

    def describe(self, rows: Ints) -> list[tuple[str, dict[str, Any]]]:
        found: dict[int, tuple[str, dict[str, Any]]] = {}
        for k, at in enumerate(self._placements):
            local = np.flatnonzero(np.isin(at.rows, [row for row in rows if row not in found]))
            if local.size:
                names = self._pool.run([Call(partial(self._stretch, k), "describe", (local,))])[0]
                found.update(zip(at.rows[local].tolist(), names, strict=True))
        return [found[row] for row in rows.tolist()]

    def _stretch(self, k: int, quiet: bool = True) -> Stretch:
        n, horizon, reach, (start, stop) = self._n, self._horizon, self._reach, self._bounds[k]
        edges = [0, len(horizon)]
        if isinstance(horizon, pd.MultiIndex):
            edges += list(np.flatnonzero(np.diff(horizon.codes[0])) + 1)
        held = np.unique(
            np.concatenate(
                [
                    np.arange(start - reach, stop + 1),
                    *(np.arange(edge - reach, edge + reach) for edge in edges),
                ]
            )
        )
        held = held[(held >= 0) & (held < len(horizon))]
        # A horizon that starts late reads the results just before it.
        first = n.snapshots.get_loc(horizon[0])
        earlier = n.snapshots[max(first - reach, 0) : first]
        part = subnetwork(n, earlier[~earlier.isin(horizon[held])].append(horizon[held]))
        own = (held >= start) & (held < stop)
        return Stretch(
            part, part.snapshots[-len(held) :], held, own, self._contingencies, self._recipe, quiet
        )


def _reach(n: pypsa.Network, horizon: pd.Index) -> int:
    """Return how many snapshots back any of PyPSA's rows can look."""
    weights = n.snapshot_weightings["generators"].loc[horizon].to_numpy(float)
    shortest = weights[weights > 0].min(initial=np.inf)
    back = [1.0]
    for component in ("Generator", "Link", "Process"):
        table = n.components[component].static
        back.append(
            table.loc[table["committable"].astype(bool), ["min_up_time", "min_down_time"]]
            .to_numpy(float)
            .max(initial=0)
        )
        delay = np.nan_to_num(table.filter(regex=r"^delay\d*$").to_numpy(float)).max(initial=0)
        back.append(delay / shortest + (delay > 0) * (weights == 0).sum())
    return int(np.ceil(max(back))) + 1


def _copy_results(n: pypsa.Network, parts: list[pypsa.Network], owned: list[pd.Index]) -> None:
    """Put each part's results on its own snapshots into `n`."""
    for c in n.components.values():
        if c.name == "SubNetwork":
            continue
        inputs = c.defaults.index[c.defaults["status"].str.startswith("Input")]
        solved = [part.components[c.name] for part in parts]
        for column in solved[0].static.columns.difference(inputs):
            c.static[column] = solved[0].static[column]
        for name in dict.fromkeys(
            name for part in solved for name in part.dynamic if name not in inputs
        ):
            tables = [
                part.dynamic[name].loc[own]
                for part, own in zip(solved, owned, strict=True)
                if name in part.dynamic and not part.dynamic[name].empty
            ]
            if tables:
                new, old = pd.concat(tables), c.dynamic.get(name, pd.DataFrame())
                merged = new if old.empty else new.combine_first(old)[new.columns]
                c.dynamic[name] = merged.reindex(n.snapshots).fillna(0.0)
    period = owned[-1][-1][0] if n.has_periods else None
    n.determine_network_topology(period, skip_isolated_buses=True)
