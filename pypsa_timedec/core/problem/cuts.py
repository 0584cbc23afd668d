"""Security rows that were found to matter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.lib.recfunctions import structured_to_unstructured

from pypsa_timedec.core.arrays import Floats, Ints, Mask, Sparse, renumber, sums
from pypsa_timedec.core.problem.program import Program

#: Identifies a cut. `variant` tells apart the cuts that agree in the other fields.
TAG = np.dtype(
    [(name, np.int64) for name in ("snapshot", "scenario", "outage", "branch", "variant")]
)
_MIXING = np.random.default_rng(0).integers(2**62, size=5) | 1


@dataclass(frozen=True)
class Cuts:
    """Rows `matrix @ x <= limit`, each with a tag and a dual."""

    matrix: Sparse
    limit: Floats
    tags: np.ndarray
    dual: Floats

    def __len__(self) -> int:
        return len(self.limit)

    def __getitem__(self, rows: Ints | Mask) -> Cuts:
        return Cuts(self.matrix[rows], self.limit[rows], self.tags[rows], self.dual[rows])

    @classmethod
    def join(cls, parts: Sequence[Cuts], width: int) -> Cuts:
        """Stack any number of cut sets over `width` columns."""
        parts = [part for part in parts if len(part)]
        if not parts:
            return cls(sp.csr_array((0, width)), np.empty(0), no_tags(), np.empty(0))
        return cls(
            sp.vstack([part.matrix for part in parts], format="csr"),
            np.concatenate([part.limit for part in parts]),
            np.concatenate([part.tags for part in parts]),
            np.concatenate([part.dual for part in parts]),
        )

    def renumbered(self, position: Ints, width: int) -> Cuts:
        return replace(self, matrix=renumber(self.matrix, position, width))

    @property
    def keys(self) -> Ints:
        """A number for each cut that tells it from all with other tags."""
        return np.asarray(structured_to_unstructured(self.tags) @ _MIXING)

    def excess(self, x: Floats) -> Floats:
        return np.asarray(self.matrix @ x[: self.matrix.shape[1]] - self.limit)

    def without(self, keys: Ints) -> Cuts:
        return self[~np.isin(self.keys, keys)]

    def added_to(self, program: Program) -> Program:
        if not len(self):
            return program
        return program.with_rows(self.matrix, np.full(len(self), -np.inf), self.limit)

    def gaps(self, x: Floats) -> Floats:
        """Return each cut's dual times its distance from its limit. There is no lower one."""
        return np.where(self.dual > 0, np.inf, self.dual * self.excess(x))

    def merged(self) -> Cuts:
        """Keep one of each cut, with the sum of its copies' duals."""
        _, first, copy_of = np.unique(self.tags, return_index=True, return_inverse=True)
        return replace(self[first], dual=sums(copy_of, self.dual, len(first)))


def no_tags() -> np.ndarray:
    return np.empty(0, TAG)


def in_snapshots(tags: np.ndarray, snapshots: Ints) -> np.ndarray:
    """Return the tags of the same cuts in each of these snapshots."""
    copies = np.tile(tags, len(snapshots))
    copies["snapshot"] = np.repeat(snapshots, len(tags))
    return copies


def make_tags(
    snapshot: Ints, scenario: Ints, outage: Ints, branch: Ints, variant: Ints
) -> np.ndarray:
    return np.rec.fromarrays([snapshot, scenario, outage, branch, variant], dtype=TAG).view(
        TAG, np.ndarray
    )
