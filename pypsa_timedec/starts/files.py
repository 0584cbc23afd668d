"""Read and write start files. Once a run has begun, no fault of a file can end it."""

from __future__ import annotations

import logging
import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pypsa_timedec.core import Checkpoints, Scaled, Start
from pypsa_timedec.starts.contents import Arrays, StoredStart, to_arrays

logger = logging.getLogger(__name__)

#: The entry that marks a start file, and the version of the format that it holds.
MARK, VERSION = "timedec_start", 1


class StartFiles:
    """The files of one run. A `basis_fn` that cannot be written is refused at once."""

    def __init__(self, warmstart_fn: Any = None, basis_fn: Any = None) -> None:
        self._source = _as_path("warmstart_fn", warmstart_fn)
        self._target = _as_path("basis_fn", basis_fn)
        self._has_warned = False
        if self._target is not None:
            _check_writable(self._target)

    def __bool__(self) -> bool:
        return self._source is not None or self._target is not None

    def read(self, scaled: Scaled, keys: Arrays | None) -> Start | None:
        if (path := self._source) is None or keys is None:
            return None
        try:
            with _opened(path) as arrays, np.errstate(over="ignore"):
                stored = StoredStart(arrays, scaled, keys)
                start = stored.start()
        except FileNotFoundError:
            logger.info("Starting cold: there is no start file %s yet.", path)
        except Exception as error:  # A damaged archive can raise almost anything.
            logger.warning("Starting cold, as the start file %s cannot be used: %s.", path, error)
        else:
            logger.info("Starting from %s, with %.0f%% of the variables.", path, 100 * stored.share)
            return start
        return None

    def checkpoints(self, keys: Arrays | None) -> Checkpoints:
        if (path := self._target) is None or keys is None:
            return Checkpoints()
        return Checkpoints(lambda scaled, start: self._write(path, to_arrays(start, scaled, keys)))

    def _write(self, path: Path, arrays: Arrays) -> None:
        contents: dict[str, Any] = {MARK: VERSION, **arrays}
        try:
            with _temporary_beside(path) as temporary:
                with temporary.open("wb") as file:
                    np.savez(file, **contents)
                temporary.replace(path)
        except OSError as error:
            if not self._has_warned:
                logger.warning("Solving on, but the start file %s was not written: %s", path, error)
            self._has_warned = True


def _as_path(name: str, value: Any) -> Path | None:
    """Follow symbolic links, so that a write replaces the file and not the link."""
    if value is not None and not isinstance(value, str | os.PathLike):
        raise ValueError(f"`{name}` must be a path, not {value!r}.")
    return Path(os.path.realpath(Path(value).expanduser())) if value else None


def _check_writable(path: Path) -> None:
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise OSError("it is read-only, or not a regular file")
        with _temporary_beside(path):
            pass
    except OSError as error:
        raise ValueError(
            f"`basis_fn` cannot be written to {path}: {error.strerror or error}."
        ) from None


@contextmanager
def _temporary_beside(path: Path) -> Iterator[Path]:
    """Unlike one from `tempfile`, this file has the usual permissions."""
    temporary = path.with_name(f".timedec-{uuid.uuid4().hex}.tmp")
    try:
        temporary.touch(exist_ok=False)
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def _opened(path: Path) -> Iterator[Arrays]:
    """Open the file only once, since another process may replace it at any time."""
    if path.exists() and not path.is_file():
        raise ValueError("it is not a regular file")
    with path.open("rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError("it is truncated, or was not written by pypsa_timedec")
        file.seek(0)
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            if MARK not in arrays:
                raise ValueError("it was not written by pypsa_timedec")
            if (version := int(arrays[MARK])) != VERSION:
                raise ValueError(f"it has format {version}, and this version reads {VERSION}")
            yield arrays
