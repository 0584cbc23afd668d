"""The violated constraints that a diagnosis found, for linopy's `compute_infeasibilities()`."""

from __future__ import annotations

import json

import linopy
import numpy as np

from pypsa_timedec.core import Outcome
from pypsa_timedec.network.reading.labels import Labels

#: The attribute of a model's parameters that holds the labels of the violated constraints.
VIOLATED_LABELS = "timedec_infeasible"


def violated_labels(model: linopy.Model) -> list[int] | None:
    """Return None unless this package has just found the model infeasible."""
    labels = model.parameters.attrs.get(VIOLATED_LABELS)
    is_current = labels is not None and model.termination_condition == "infeasible"
    return json.loads(str(labels)) if is_current else None


def forget_infeasible(model: linopy.Model) -> None:
    model.parameters.attrs.pop(VIOLATED_LABELS, None)


def remember_infeasible(model: linopy.Model, labels: Labels, outcome: Outcome) -> None:
    """Security rows and the bounds of variables have no label."""
    if outcome.status != "infeasible":
        return
    violated: list[int] = []
    if (found := outcome.violations) is not None and outcome.is_proven:
        rows, columns = np.flatnonzero(found.rows), np.flatnonzero(found.columns)
        violated += map(labels.of_row, rows[np.argsort(-np.abs(found.rows[rows]))].tolist())
        violated += labels.folded.rows[1 * (found.columns[columns] < 0), columns].tolist()
    model.parameters.attrs[VIOLATED_LABELS] = json.dumps(
        [k for k in dict.fromkeys(violated) if k >= 0]
    )
