"""Approximate minimum degree (Amestoy, Davis and Duff, 1996), on cliques and with a halo.

The *halo* nodes count as neighbours but are never eliminated: they lie on a seam. The ordering
libraries with permissively licensed wheels do not support this constraint.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Ints
from pypsa_timedec.core.kernels import kernel

NONE = -1
#: A factor's entry is read in every solve, which takes as long as this many multiplications.
ENTRY_WORK = 200.0
#: The same measure for setting up a front, and for adding one update entry to its parent.
FRONT_WORK, UPDATE_WORK = 1500.0, 60.0


class Graph(NamedTuple):
    """The state of an elimination. A pivot's neighbours become one new clique.

    Nodes in the same cliques are *twins* (a supervariable). The first represents them all, and its
    `weight` is their number.
    """

    # By clique: where its `members` start, their number and their weight, or 0 once absorbed.
    start: Ints
    length: Ints
    size: Ints
    #: By clique: its weight outside the newest clique, if it was `seen` along with that.
    outside: Ints
    seen: Ints
    # By node: where its `cliques` start, and their number, which never grows.
    first: Ints
    n_cliques: Ints
    cliques: Ints
    weight: Ints
    degree: Ints
    newest: Ints
    next_twin: Ints
    last_twin: Ints
    # The nodes of each degree, as doubly linked lists.
    head: Ints
    after: Ints
    before: Ints
    # The nodes by a hash of their cliques, as singly linked lists.
    hashed: Ints
    same_hash: Ints


def graph_of(start: Ints, members: Ints, n_nodes: int) -> Graph:
    n_cliques = len(start) - 1
    by_clique = np.zeros((5, n_cliques + n_nodes), dtype=np.int64)
    by_clique[0, :n_cliques] = start[:-1]
    by_clique[1:3, :n_cliques] = np.diff(start)
    count = np.bincount(members, minlength=n_nodes)
    links = np.full((7, n_nodes + 1), NONE)
    arrays = (
        *by_clique,
        np.cumsum(count) - count, np.zeros_like(count), np.empty(len(members), dtype=np.int64),
        np.ones_like(count), np.zeros_like(count), links[0], links[1], np.arange(n_nodes),
        *links[2:],
    )  # fmt: skip
    return Graph(*arrays)


def minimum_degree(start: Ints, members: Ints, n_nodes: int, n_inner: int) -> tuple[Ints, float]:
    """Return the order of the nodes below `n_inner`, and the work of eliminating them."""
    graph, order = graph_of(start, members, n_nodes), np.empty(n_inner, dtype=np.int64)
    room = np.concatenate([members, np.empty(4 * len(members) + 2 * n_nodes, dtype=np.int64)])
    _prepare(graph, room, len(start) - 1, n_inner)
    state = np.array([0, len(start) - 1, len(members)])
    work = _eliminate(graph, room, order, state)
    while state[0] < n_inner:
        room = np.concatenate([room, np.empty_like(room)])
        work += _eliminate(graph, room, order, state)
    return order, work


@kernel
def _prepare(g: Graph, members: Ints, n_cliques: int, n_inner: int) -> None:
    """List each node's cliques, and count its neighbours."""
    for clique in range(n_cliques):
        for k in range(g.start[clique], g.start[clique] + g.length[clique]):
            node = members[k]
            g.cliques[g.first[node] + g.n_cliques[node]] = clique
            g.n_cliques[node] += 1
    for node in range(n_inner):
        g.newest[node] = -2 - node
        for c in range(g.first[node], g.first[node] + g.n_cliques[node]):
            clique = g.cliques[c]
            for k in range(g.start[clique], g.start[clique] + g.length[clique]):
                g.degree[node] += g.newest[members[k]] != -2 - node
                g.newest[members[k]] = -2 - node
        _list_insert(g.head, g.after, g.before, node, g.degree[node])


@kernel
def _eliminate(g: Graph, members: Ints, order: Ints, state: Ints) -> float:
    """Eliminate while `members` has space. `state` counts eliminated nodes, cliques and members."""
    done, new, end = state[0], state[1], state[2]
    n_nodes, n_inner, least, work = len(g.weight), len(order), 0, 0.0
    while done < n_inner and end + n_nodes <= len(members):
        while g.head[least] == NONE:
            least += 1
        pivot = g.head[least]
        _list_remove(g.head, g.after, g.before, pivot, least)
        neighbours = members[end : _join_cliques(g, members, pivot, new, end)]
        _update_neighbours(g, neighbours, pivot, new, n_inner)
        _merge_twins(g, neighbours, n_inner)
        size = 0
        for node in neighbours:
            if g.weight[node]:
                members[end + g.length[new]] = node
                g.length[new] += 1
                size += g.weight[node]
        front = size
        while pivot != NONE:
            order[done] = pivot
            pivot = g.next_twin[pivot]
            done += 1
            front += 1
            work += front * (front / 2 + ENTRY_WORK)
        for k in range(end, end + g.length[new]):
            node = members[k]
            if node < n_inner:
                g.degree[node] = min(g.degree[node] + size, n_nodes - done) - g.weight[node]
                _list_insert(g.head, g.after, g.before, node, g.degree[node])
                least = min(least, g.degree[node])
        g.start[new], g.size[new] = end, size
        end += g.length[new]
        new += 1
    state[0], state[1], state[2] = done, new, end
    return work


@kernel
def _join_cliques(g: Graph, members: Ints, pivot: int, new: int, end: int) -> int:
    """Absorb the pivot's cliques, write its neighbours from `end` on, and return the new end."""
    g.weight[pivot] = 0
    for c in range(g.first[pivot], g.first[pivot] + g.n_cliques[pivot]):
        clique = g.cliques[c]
        if g.size[clique]:
            g.size[clique] = 0
            for k in range(g.start[clique], g.start[clique] + g.length[clique]):
                node = members[k]
                if g.weight[node] and g.newest[node] != new:
                    g.newest[node], members[end] = new, node
                    end += 1
    return end


@kernel
def _update_neighbours(g: Graph, neighbours: Ints, pivot: int, new: int, n_inner: int) -> None:
    """Add them to the new clique and bound their external degree. If 0, eliminate them too."""
    for node in neighbours:
        for c in range(g.first[node], g.first[node] + g.n_cliques[node]):
            clique = g.cliques[c]
            if g.seen[clique] != new:
                g.seen[clique], g.outside[clique] = new, g.size[clique]
            g.outside[clique] -= g.weight[node]
    for node in neighbours:
        kept, degree, key = g.first[node], 0, 0
        for c in range(g.first[node], g.first[node] + g.n_cliques[node]):
            clique = g.cliques[c]
            if g.outside[clique] > 0:
                g.cliques[kept] = clique
                kept, degree, key = kept + 1, degree + g.outside[clique], key + clique
            else:
                g.size[clique] = 0
        g.cliques[kept], g.n_cliques[node] = new, kept + 1 - g.first[node]
        if node < n_inner:
            _list_remove(g.head, g.after, g.before, node, g.degree[node])
            g.degree[node] = min(g.degree[node], degree)
        if node < n_inner and degree == 0:
            _append_twins(g.next_twin, g.last_twin, pivot, node)
            g.weight[node] = 0
        else:
            g.before[node] = key = key % len(g.weight)
            g.same_hash[node], g.hashed[key] = g.hashed[key], node


@kernel
def _merge_twins(g: Graph, neighbours: Ints, n_inner: int) -> None:
    """Merge nodes with the same cliques. For these nodes, `before` currently holds the hash."""
    for neighbour in neighbours:
        if not g.weight[neighbour]:
            continue
        node, g.hashed[g.before[neighbour]] = g.hashed[g.before[neighbour]], NONE
        while node != NONE:
            other = g.same_hash[node] if g.weight[node] else NONE
            while other != NONE:
                same = g.weight[other] > 0 and g.n_cliques[other] == g.n_cliques[node]
                same &= (other < n_inner) == (node < n_inner)
                for c in range(g.n_cliques[node] if same else 0):
                    same &= g.cliques[g.first[node] + c] == g.cliques[g.first[other] + c]
                if same:
                    _append_twins(g.next_twin, g.last_twin, node, other)
                    g.weight[node], g.weight[other] = g.weight[node] + g.weight[other], 0
                other = g.same_hash[other]
            node = g.same_hash[node]


@kernel
def _append_twins(next_twin: Ints, last_twin: Ints, node: int, other: int) -> None:
    next_twin[last_twin[node]], last_twin[node] = other, last_twin[other]


@kernel
def _list_insert(head: Ints, after: Ints, before: Ints, node: int, degree: int) -> None:
    after[node], before[node] = head[degree], NONE
    before[head[degree]], head[degree] = node, node


@kernel
def _list_remove(head: Ints, after: Ints, before: Ints, node: int, degree: int) -> None:
    before[after[node]] = before[node]
    if before[node] == NONE:
        head[degree] = after[node]
    else:
        after[before[node]] = after[node]
