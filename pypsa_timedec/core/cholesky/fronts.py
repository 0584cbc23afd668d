"""The symbolic factorisation: which nodes are eliminated together, and where their entries go."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, reduce_rows
from pypsa_timedec.core.cholesky.dissection import Pattern
from pypsa_timedec.core.cholesky.minimum_degree import ENTRY_WORK, FRONT_WORK, NONE, UPDATE_WORK
from pypsa_timedec.core.kernels import kernel


class Fronts(NamedTuple):
    """The frontal matrices in postorder. Nodes are numbered by their position in `order`.

    Front `f` eliminates the nodes `pivot_start[f]:pivot_start[f + 1]`. The other `_start` arrays
    likewise give its `rows` (pivots first), its panel of the factor, and the cliques assembled in
    it. Its `sign` is that of its pivots, or 0 for the border.
    """

    order: Ints
    parent: Ints
    first_child: Ints
    next_sibling: Ints
    sign: Floats
    pivot_start: Ints
    row_start: Ints
    rows: Ints
    panel_start: Ints
    clique_start: Ints
    cliques: Ints

    @property
    def work(self) -> Floats:
        pivots, height = np.diff(self.pivot_start), np.diff(self.row_start).astype(float)
        rest = height - pivots
        dense = (height**3 - rest**3) / 6 + ENTRY_WORK * pivots * (height + rest) / 2
        return np.asarray(np.abs(self.sign) * dense + UPDATE_WORK * rest**2 / 2 + FRONT_WORK)


def find_fronts(pattern: Pattern, order: Ints) -> Fronts:
    """Merge the nodes of the elimination tree into fronts, and list the rows of each."""
    size, by_node = len(order), pattern.by_node
    parent, height = np.full(size, NONE), np.ones(size, dtype=np.int64)
    leader = _leaders(pattern, order)
    # The border comes last, and is one dense front.
    border = np.flatnonzero(pattern.border[order])
    parent[border[:-1]] = border[1:]
    _elimination_tree(by_node.indptr, by_node.indices, order, leader, parent, height, order * 0)
    height[border] = size - border

    top, pivots = np.arange(size), np.ones(size, dtype=np.int64)
    sign = np.where(pattern.border, 0.0, np.where(pattern.negative, -1.0, 1.0))[order]
    _amalgamate(parent, sign, top, pivots, height)
    tops = np.flatnonzero(top == np.arange(size))
    front_of = (np.cumsum(top == np.arange(size)) - 1)[top]
    parent = np.append(front_of, NONE)[parent[tops]]
    place = np.zeros(len(tops), dtype=np.int64)
    _postorder(parent, place, np.ones(len(tops), dtype=np.int64))
    sequence = _inverse(place)
    tops, front_of, parent = (
        tops[sequence],
        place[front_of],
        np.append(place, NONE)[parent[sequence]],
    )

    clique_front = front_of[leader]
    row_start = _starts(height[tops])
    fronts = Fronts(
        order[np.argsort(front_of, kind="stable")],
        parent,
        np.full(len(tops), NONE),
        np.full(len(tops), NONE),
        sign[tops],
        _starts(pivots[tops]),
        row_start,
        np.empty(row_start[-1], dtype=np.uint32),
        _starts(pivots[tops] * height[tops]),
        _starts(np.bincount(clique_front, minlength=len(tops))),
        np.argsort(clique_front, kind="stable"),
    )
    _list_rows(fronts, by_node.indptr, by_node.indices, clique_front, row_start.copy())
    return fronts


def _leaders(pattern: Pattern, order: Ints) -> Ints:
    """Return the place in `order` of each clique's first node."""
    return reduce_rows(np.minimum, pattern.cliques, _inverse(order)[pattern.cliques.indices])


def _inverse(order: Ints) -> Ints:
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    return place


def _starts(counts: Ints) -> Ints:
    return np.append(0, np.cumsum(counts))


@kernel
def _elimination_tree(
    start: Ints, cliques: Ints, order: Ints, leader: Ints, parent: Ints, height: Ints, seen: Ints
) -> None:
    """A node has an entry in each column on the paths from its cliques' leaders up to itself."""
    for node in range(len(order)):
        seen[node] = node
        for k in range(start[order[node]], start[order[node] + 1]):
            column = leader[cliques[k]]
            while seen[column] != node:
                if parent[column] == NONE:
                    parent[column] = node
                seen[column] = node
                height[column] += 1
                column = parent[column]


@kernel
def _amalgamate(parent: Ints, sign: Floats, top: Ints, pivots: Ints, height: Ints) -> None:
    """Merge a front into its parent if the added zeros cost less than passing on its update."""
    for node in range(len(parent)):
        above = parent[node]
        if above != NONE and sign[node] == sign[above]:
            rest = height[node] - pivots[node]
            zeros = pivots[node] * (height[above] - rest)
            if zeros * (ENTRY_WORK + height[above]) <= UPDATE_WORK * rest**2 / 2 + FRONT_WORK:
                top[node] = above
                pivots[above] += pivots[node]
                height[above] += pivots[node]
    for node in range(len(parent) - 1, -1, -1):
        top[node] = top[top[node]]


@kernel
def _postorder(parent: Ints, place: Ints, size: Ints) -> None:
    """Place each front just after its subtree. Parents come after their children already."""
    for front in range(len(parent)):
        if parent[front] != NONE:
            size[parent[front]] += size[front]
    end = len(parent)
    for front in range(len(parent) - 1, -1, -1):
        if parent[front] == NONE:
            place[front], end = end - 1, end - size[front]
        else:
            # From here on, a placed front's `size` is the end of the places left below it.
            place[front] = size[parent[front]] - 1
            size[parent[front]] -= size[front]
        size[front] = place[front]


@kernel
def _list_rows(f: Fronts, start: Ints, cliques: Ints, clique_front: Ints, end: Ints) -> None:
    """Walk the same paths over fronts, so that rows come in order, after each front's pivots."""
    for front in range(len(f.parent)):
        end[front] += f.pivot_start[front + 1] - f.pivot_start[front]
        above = f.parent[front]
        if above != NONE:
            f.next_sibling[front], f.first_child[above] = f.first_child[above], front
    for own in range(len(f.parent)):
        for node in range(f.pivot_start[own], f.pivot_start[own + 1]):
            f.rows[f.row_start[own] + node - f.pivot_start[own]] = node
    for own in range(len(f.parent)):
        for node in range(f.pivot_start[own], f.pivot_start[own + 1]):
            for k in range(start[f.order[node]], start[f.order[node] + 1]):
                front = clique_front[cliques[k]]
                while front != own and f.rows[end[front] - 1] != node:
                    f.rows[end[front]] = node
                    end[front] += 1
                    front = f.parent[front]
