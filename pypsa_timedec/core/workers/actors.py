"""Objects that live on Dask workers as actors, and call each other without the scheduler."""

from __future__ import annotations

import contextlib
import pickle
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import numpy as np
from distributed import Actor, BaseActorFuture, KilledWorker

from pypsa_timedec.core.arrays import Mask
from pypsa_timedec.core.failures import TimeLimitError
from pypsa_timedec.core.threads import Threads, one_blas_thread
from pypsa_timedec.core.workers.cluster import Cluster
from pypsa_timedec.core.workers.messages import WorkerLostError

P = ParamSpec("P")
Answer = TypeVar("Answer")
Wrapped = TypeVar("Wrapped")

POLL_SECONDS = 0.2
#: How long to wait for workers to acknowledge a request to stop.
STOP_SECONDS = 1.0
#: The exceptions by which different Dask versions report that an actor's worker is gone.
WORKER_GONE_ERRORS = (RuntimeError, ValueError)


class ActorWrapper:
    """The Dask actor. It wraps the object that `make` builds from the actor's threads.

    `stop` and `close` are coroutines, because Dask runs those even while another method is busy.
    """

    def __init__(self, make: Callable[[Threads], Any], n_threads: int) -> None:
        self._threads, self._resources = Threads(n_threads, n_threads), contextlib.ExitStack()
        self._wrapped = make(self._resources.enter_context(self._threads))
        # In the caller's process its own limit holds, which a lost worker must not outlast.
        if not one_blas_thread.is_in_force:
            self._resources.enter_context(one_blas_thread())

    def answer(self, request: bytes) -> bytes:
        """Serve a pickled call. Dask itself would make arrays read-only and unpack tuples."""
        method, args, kwargs = pickle.loads(request)
        with np.errstate(all="ignore"):
            return pickle.dumps(method(self._wrapped, *args, **kwargs), pickle.HIGHEST_PROTOCOL)

    async def stop(self) -> None:
        self._threads.stop[0] = True

    async def close(self) -> None:
        self._resources.close()
        self._wrapped = None

    def __del__(self) -> None:
        """Dask drops the actors of a caller that has died."""
        self._resources.close()


def call(
    actor: Actor,
    stop: Mask,
    method: Callable[Concatenate[Wrapped, P], Answer],
    /,
    *args: P.args,
    **kwargs: P.kwargs,
) -> Answer:
    """Call an unbound method on another worker's object, from this worker."""
    return _result(_send(actor, (method, args, kwargs)), lambda: _check_stop(stop))


class Actors(Generic[Wrapped]):
    """One object on each of some workers. Waiting for them ends once `stop` is set."""

    def __init__(self, cluster: Cluster, addresses: Sequence[str], stop: Mask) -> None:
        self._cluster, self._client, self._stop = cluster, cluster.client, stop
        self._addresses = addresses
        self._futures: list[Any] = []
        self.by_address: dict[str, Actor] = {}

    def start(self, make: Callable[[Threads], Wrapped], n_threads: int) -> None:
        for address in self._addresses:
            key, where = f"timedec-{uuid.uuid4().hex}", [address]
            self._futures.append(
                self._client.submit(
                    ActorWrapper, make, n_threads, key=key, workers=where, actor=True
                )
            )
        for address, future in zip(self._addresses, self._futures, strict=True):
            if error := _poll(future.exception, partial(self._check, must_run_tasks=True)):
                raise WorkerLostError if isinstance(error, KilledWorker) else error
            # An actor takes the current client, which need not be the default one.
            with self._client.as_current():
                self.by_address[address] = Actor(ActorWrapper, address, future.key)

    def call(
        self,
        address: str,
        method: Callable[Concatenate[Wrapped, P], Answer],
        /,
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> Answer:
        _check_stop(self._stop)
        return _result(_send(self.by_address[address], (method, args, kwargs)), self._check)

    def each(
        self,
        method: Callable[Concatenate[Wrapped, P], Answer],
        /,
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> list[Answer]:
        _check_stop(self._stop)
        replies = [_send(actor, (method, args, kwargs)) for actor in self.by_address.values()]
        return [_result(reply, self._check) for reply in replies]

    def collect(
        self,
        method: Callable[Concatenate[Wrapped, P], Answer],
        /,
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> list[Answer]:
        """Like `each`, but sequential, as the results are large. It works after a `stop` too."""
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
            with contextlib.suppress(*WORKER_GONE_ERRORS):
                replies.append(send(actor))
        for reply in replies:
            with contextlib.suppress(OSError, RuntimeError):
                reply.result(max(end - time.time(), 1e-3))

    def _check(self, must_run_tasks: bool = False) -> None:
        _check_stop(self._stop)
        self._check_workers(must_run_tasks)

    def _check_workers(self, must_run_tasks: bool = False) -> None:
        """A call to a worker that is dead or frozen waits for ever. A paused one serves actors."""
        if not self._cluster.threads(must_run_tasks).keys() >= set(self._addresses):
            raise WorkerLostError


def _send(actor: Actor, message: object) -> BaseActorFuture[bytes]:
    request = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    try:
        return actor.answer(request)
    except WORKER_GONE_ERRORS:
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
