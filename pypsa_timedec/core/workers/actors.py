"""Objects that live on Dask workers as actors, and call each other without the scheduler."""

from __future__ import annotations

import contextlib
import pickle
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import numpy as np
from distributed import Actor, BaseActorFuture, wait

from pypsa_timedec.core.arrays import Mask
from pypsa_timedec.core.failures import TimeLimitError
from pypsa_timedec.core.threads import Threads, one_blas_thread
from pypsa_timedec.core.workers.cluster import Cluster
from pypsa_timedec.core.workers.messages import WorkerLostError

P = ParamSpec("P")
Answer = TypeVar("Answer")
Kept = TypeVar("Kept")

POLL_SECONDS = 0.2
#: Workers that take longer to answer a request to stop are left to it.
STOP_SECONDS = 1.0
#: How Dask says, by version, that an actor's worker is gone.
GONE = (RuntimeError, ValueError)


class Keeper:
    """The actor. It keeps what `make` builds from its threads.

    Dask runs a coroutine at once, also while another method is at work.
    """

    def __init__(self, make: Callable[[Threads], Any], n_threads: int) -> None:
        self._threads, self._held = Threads(n_threads, n_threads), contextlib.ExitStack()
        self._kept = make(self._held.enter_context(self._threads))
        self._held.enter_context(one_blas_thread())

    def answer(self, request: bytes) -> bytes:
        """As bytes: Dask would hand over read-only arrays, and take tuples apart."""
        method, args, kwargs = pickle.loads(request)
        with np.errstate(all="ignore"):
            return pickle.dumps(method(self._kept, *args, **kwargs), pickle.HIGHEST_PROTOCOL)

    async def stop(self) -> None:
        self._threads.stop[0] = True

    async def close(self) -> None:
        self._held.close()
        self._kept = None

    def __del__(self) -> None:
        """Dask drops the actors of a caller that has died."""
        self._held.close()


def call(
    actor: Actor,
    stop: Mask,
    method: Callable[Concatenate[Kept, P], Answer],
    /,
    *args: P.args,
    **kwargs: P.kwargs,
) -> Answer:
    """Call another worker's object from this one's."""
    return _result(_send(actor, (method, args, kwargs)), lambda: _check_stop(stop))


class Actors(Generic[Kept]):
    """One object on each of some workers. Waiting for them ends once `stop` is set."""

    def __init__(self, cluster: Cluster, addresses: Sequence[str], stop: Mask) -> None:
        self._cluster, self._client, self._stop = cluster, cluster.client, stop
        self._addresses = addresses
        self._futures: list[Any] = []
        self.by_address: dict[str, Actor] = {}

    def start(self, make: Callable[[Threads], Kept], n_threads: int) -> None:
        for address in self._addresses:
            key, where = f"timedec-{uuid.uuid4().hex}", [address]
            self._futures.append(
                self._client.submit(Keeper, make, n_threads, key=key, workers=where, actor=True)
            )
        for address, future in zip(self._addresses, self._futures, strict=True):
            _poll(lambda seconds, future=future: wait(future, seconds), self._check)  # type: ignore[misc]
            if future.status == "error":
                raise future.exception()
            # An actor takes the current client, which need not be the default one.
            with self._client.as_current():
                self.by_address[address] = Actor(Keeper, address, future.key)

    def call(
        self,
        address: str,
        method: Callable[Concatenate[Kept, P], Answer],
        /,
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> Answer:
        _check_stop(self._stop)
        return _result(_send(self.by_address[address], (method, args, kwargs)), self._check)

    def each(
        self, method: Callable[Concatenate[Kept, P], Answer], /, *args: P.args, **kwargs: P.kwargs
    ) -> list[Answer]:
        _check_stop(self._stop)
        replies = [_send(actor, (method, args, kwargs)) for actor in self.by_address.values()]
        return [_result(reply, self._check) for reply in replies]

    def collect(
        self, method: Callable[Concatenate[Kept, P], Answer], /, *args: P.args, **kwargs: P.kwargs
    ) -> list[Answer]:
        """As `each`, but one by one, since the answers are large, and also after a `stop`."""
        if self._stop[0]:
            self._tell(lambda actor: actor.stop())
        actors = self.by_address.values()
        return [
            _result(_send(actor, (method, args, kwargs)), self._check_workers) for actor in actors
        ]

    def close(self) -> None:
        self._tell(lambda actor: actor.close())
        self.by_address = {}
        with contextlib.suppress(OSError), self._cluster.connected():
            self._client.cancel(self._futures, force=True)

    def _tell(self, send: Callable[[Actor], BaseActorFuture[None]]) -> None:
        replies, end = [], time.time() + STOP_SECONDS
        for actor in self.by_address.values():
            with contextlib.suppress(*GONE):
                replies.append(send(actor))
        for reply in replies:
            with contextlib.suppress(OSError, RuntimeError):
                reply.result(max(end - time.time(), 1e-3))

    def _check(self) -> None:
        _check_stop(self._stop)
        self._check_workers()

    def _check_workers(self) -> None:
        """A call to a worker that has died may wait for ever."""
        if not self._cluster.threads().keys() >= set(self._addresses):
            raise WorkerLostError


def _send(actor: Actor, message: object) -> BaseActorFuture[bytes]:
    request = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    try:
        return actor.answer(request)
    except GONE:
        raise WorkerLostError from None


def _result(reply: BaseActorFuture[bytes], check: Callable[[], None]) -> Any:
    return pickle.loads(_poll(reply.result, check))


def _poll(wait_for: Callable[[float], Any], check: Callable[[], None]) -> Any:
    while True:
        try:
            return wait_for(POLL_SECONDS)
        except TimeoutError:
            check()
        except (OSError, CancelledError):
            raise WorkerLostError from None


def _check_stop(stop: Mask) -> None:
    if stop[0]:
        raise TimeLimitError
