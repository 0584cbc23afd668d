"""A host on a Dask worker. It receives its parts, and writes checkpoints to its own disk."""

from __future__ import annotations

import pickle
import shutil
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import BinaryIO

import dask
from distributed import Actor

from pypsa_timedec.core.ipm.host import Host
from pypsa_timedec.core.ipm.partition import Border, Part
from pypsa_timedec.core.threads import Threads
from pypsa_timedec.core.workers import actors


class WorkerHost(Host):
    def __init__(self, run: str, threads: Threads) -> None:
        super().__init__(threads)
        self._folder = _folder(run)
        self._parts: dict[int, Part] = {}

    def receive(self, k: int, part: Part) -> None:
        self._parts[k] = part

    def build_received(self, tolerance: float) -> None:
        self.build(range(min(self._parts), max(self._parts) + 1), self._parts.pop, tolerance)

    def connect_actors(self, border: Border, hosts: Sequence[Actor]) -> None:
        """Connect to the other hosts. `hosts` holds the actor of each block."""
        others = (k for k in range(len(hosts)) if k not in self.blocks)
        self.connect(border, {k: partial(actors.call, hosts[k], self.threads.stop) for k in others})

    def save(self, n_calls: int, n_saved: int) -> str:
        """Write a checkpoint and keep the previous one. Return an error message if that fails."""
        try:
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
            for k, block in self.blocks.items():
                for path in set(self._folder.glob(f"{k}-*")) - {self._path(k, n_saved)}:
                    path.unlink()
                with self._path(k, n_calls).open("wb") as file:
                    _WithoutThreads(file, pickle.HIGHEST_PROTOCOL).dump(block)
        except OSError as error:
            return str(error)
        finally:
            if self.threads.stop[0]:
                shutil.rmtree(self._folder, ignore_errors=True)
        return ""

    def load(self, own: Sequence[int], n_calls: int) -> bool:
        """Load the checkpoints of these blocks, and return whether all of them were found."""
        if not all(self._path(k, n_calls).exists() for k in own):
            return False
        for k in own:
            with self._path(k, n_calls).open("rb") as file:
                self.blocks[k] = _WithThreads(file, self.threads.share(len(own))).load()
        return True

    def _path(self, k: int, n_calls: int) -> Path:
        return self._folder / f"{k}-{n_calls}"


def remove_checkpoints(run: str) -> None:
    shutil.rmtree(_folder(run), ignore_errors=True)


def _folder(run: str) -> Path:
    """Avoid the worker's own folder, which Dask clears when that worker is replaced."""
    return Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir(), run)


class _WithoutThreads(pickle.Pickler):
    def persistent_id(self, obj: object) -> str | None:
        return "threads" if isinstance(obj, Threads) else None


class _WithThreads(pickle.Unpickler):
    def __init__(self, file: BinaryIO, threads: Threads) -> None:
        super().__init__(file)
        self._threads = threads

    def persistent_load(self, _: object) -> Threads:
        return self._threads
