"""The constraints that a diagnosis blames, for linopy's `compute_infeasibilities()`."""

from __future__ import annotations

import json

import linopy
import numpy as np

from pypsa_timedec.core import Outcome
from pypsa_timedec.network.reading.labels import Labels

#: Marks, among a model's parameters, the labels of the rows that cannot be met.
BLAMED = "timedec_infeasible"


def blamed_labels(model: linopy.Model) -> list[int] | None:
    """Return None unless this package has just found the model infeasible."""
    labels = model.parameters.attrs.get(BLAMED)
    is_current = labels is not None and model.termination_condition == "infeasible"
    return json.loads(str(labels)) if is_current else None


def forget_infeasible(model: linopy.Model) -> None:
    model.parameters.attrs.pop(BLAMED, None)


def remember_infeasible(model: linopy.Model, labels: Labels, outcome: Outcome) -> None:
    """Security rows and the bounds of variables have no label."""
    if outcome.status != "infeasible":
        return
    blamed: list[int] = []
    if (found := outcome.shortfalls) is not None and outcome.is_proven:
        rows, columns = np.flatnonzero(found.rows), np.flatnonzero(found.columns)
        blamed += map(labels.of_row, rows[np.argsort(-np.abs(found.rows[rows]))].tolist())
        blamed += labels.folded.rows[1 * (found.columns[columns] < 0), columns].tolist()
    model.parameters.attrs[BLAMED] = json.dumps([k for k in dict.fromkeys(blamed) if k >= 0])
