"""The blocks that one process holds, and the seams that join them.

Recursive bisection of the blocks gives a tree. Calls travel down the tree, and results travel up.
Each seam belongs to the host of its first block. On threads, one host holds everything.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import numpy as np

from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.core.ipm.barrier import CorrectorTarget
from pypsa_timedec.core.ipm.block import Effort, TimeBlock
from pypsa_timedec.core.ipm.newton import MaxStep, joined
from pypsa_timedec.core.ipm.partition import Border, Part
from pypsa_timedec.core.ipm.seam import Complement, Seam, halves
from pypsa_timedec.core.problem.dispatch import Point
from pypsa_timedec.core.threads import Threads

P = ParamSpec("P")
Answer = TypeVar("Answer")
Method = TypeVar("Method", bound=Callable[..., Any])
#: Calls an unbound method of `Host`, with the given arguments, on another host.
Peer = Callable[..., Any]


def _on_owning_host(method: Method) -> Method:
    """Forward the call to the host that holds the first of its `blocks`."""

    @wraps(method)
    def call(host: Host, blocks: range, *args: Any, **kwargs: Any) -> Any:
        if blocks.start in host.blocks:
            return method(host, blocks, *args, **kwargs)
        return host.peers[blocks.start](call, blocks, *args, **kwargs)

    return cast(Method, call)


class Host:
    def __init__(self, threads: Threads) -> None:
        self.threads = self._tree_threads = threads
        self.blocks: dict[int, TimeBlock] = {}
        self.peers: Mapping[int, Peer] = {}
        self._seams: dict[range, Seam] = {}

    def build(self, own: range, part: Callable[[int], Part], tolerance: float) -> None:
        share = self.threads.share(len(own))
        blocks = self.threads.map(lambda k: TimeBlock(part(k), tolerance, share), own)
        self.blocks = dict(zip(own, blocks, strict=True))

    def connect(self, border: Border, peers: Mapping[int, Peer]) -> None:
        """Build the seams. `peers` host the other blocks; waiting for them occupies no core."""
        self.peers = peers
        self._tree_threads = self.threads.for_waiting() if peers else self.threads
        runs = [range(len(border.held))]
        for blocks in runs:
            if len(blocks) > 1:
                runs += halves(blocks)
            if len(blocks) > 1 and blocks.start in self.blocks:
                share = self.threads.share(max(len(self.blocks) // len(blocks), 1))
                self._seams[blocks] = Seam(border, blocks, share)

    def effort(self) -> Effort:
        work, memory, size = np.sum([block.effort() for block in self.blocks.values()], axis=0)
        seams = [seam.solver for seam in self._seams.values()]
        work += sum(seam.work for seam in seams)
        return Effort(
            work, int(memory) + 2 * sum(seam.bytes_to_allocate for seam in seams), int(size)
        )

    def points(self, is_ray: bool, is_projected: bool) -> list[Point]:
        """Return each block's point, without threads, as a time limit may have stopped them."""
        return [block.point(is_ray, is_projected) for block in self.blocks.values()]

    @_on_owning_host
    def each(
        self,
        blocks: range,
        method: Callable[Concatenate[TimeBlock, P], Answer],
        /,
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> list[Answer]:
        """Call an unbound method of `TimeBlock` on each of the `blocks`."""
        if len(blocks) == 1:
            return [method(self.blocks[blocks.start], *args, **kwargs)]
        first, second = self._tree_threads.map(
            lambda half: self.each(half, method, *args, **kwargs), halves(blocks)
        )
        return [*first, *second]

    @_on_owning_host
    def factorise(self, blocks: range) -> Complement:
        if len(blocks) == 1:
            return Complement(*self.blocks[blocks.start].factorise())
        return self._seams[blocks].factorise(self._tree_threads.map(self.factorise, halves(blocks)))

    def solve(self, blocks: range, k: int, target: CorrectorTarget | None) -> MaxStep:
        """Solve on all blocks. The root of the tree has no border, so nothing is left to solve."""
        return self.backward(blocks, self.forward(blocks, k, target), k)

    @_on_owning_host
    def forward(self, blocks: range, k: int, target: CorrectorTarget | None) -> Floats:
        if len(blocks) == 1:
            return self.blocks[blocks.start].forward(k, target)
        sides = self._tree_threads.map(lambda half: self.forward(half, k, target), halves(blocks))
        return self._seams[blocks].forward(sides)

    @_on_owning_host
    def backward(self, blocks: range, on_border: Floats, k: int) -> MaxStep:
        if len(blocks) == 1:
            return self.blocks[blocks.start].backward(on_border, k)
        sides = list(zip(halves(blocks), self._seams[blocks].backward(on_border), strict=True))
        return joined(
            self._tree_threads.map(lambda side: self.backward(side[0], side[1], k), sides)
        )
