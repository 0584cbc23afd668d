"""Compile functions with numba and cache them on disk. Only this module uses its private API."""

from __future__ import annotations

import contextlib
import hashlib
import logging
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile

logger = logging.getLogger("pypsa_timedec")

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS: dict[str, Any] = {
    "nogil": True,
    # No kernel allocates, and counting references to slices would outweigh the arithmetic.
    "_nrt": False,
    "no_cfunc_wrapper": True,
    # A call passes each array field by field, which takes longer than a short loop.
    "forceinline": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
}


def kernel(function: Function) -> Function:
    """Compile at the first call, and keep the result on disk if some folder can be written."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError(
            "The interior-point method needs numba's compiler, which NUMBA_DISABLE_JIT turns off. "
            "Unset that variable, or solve this model with PyPSA's own `n.optimize()`."
        )
    compiled = numba.njit(**OPTIONS)(function)
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


class _NamedFiles(IndexDataCacheFile):
    """numba numbers its files, so two first runs at once can write different kernels to one."""

    def save(self, key: Any, data: Any) -> None:
        name = self._name(key)
        self._save_data(name, data)
        # Files of other sources would pile up with each upgrade.
        for path in Path(self._cache_path).glob(self._index_name.replace(".nbi", ".*.nbc")):
            if _digest_of_sources() not in path.name:
                path.unlink(missing_ok=True)

    def load(self, key: Any) -> Any:
        with contextlib.suppress(FileNotFoundError):
            return self._load_data(self._name(key))
        return None

    def _name(self, key: Any) -> str:
        digest = hashlib.sha256(repr((key, self._version)).encode()).hexdigest()[:16]
        return str(self._index_name).replace(".nbi", f".{_digest_of_sources()}-{digest}.nbc")


class _PlainProbe:
    """numba tries a folder with `tempfile`, which on Windows never gives up in a read-only one."""

    get_cache_path: Callable[[], str]

    def ensure_cache_path(self) -> None:
        probe = Path(self.get_cache_path(), f"probe-{uuid.uuid4().hex}")
        probe.parent.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()


class _Locating(CompileResultCacheImpl):
    _locator_classes: list[type[object]] = [  # noqa: RUF012
        type(locator.__name__, (_PlainProbe, locator), {})
        for locator in CompileResultCacheImpl._locator_classes
    ]


class _Cache(FunctionCache):
    """numba's own cache misses changes to inlined kernels, and raises if a file is damaged."""

    _impl_class = _Locating

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _NamedFiles

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception as error:
            logger.info("Compiling a kernel again, as its cache is unreadable: %r.", error)
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception as error:
            logger.info("A compiled kernel could not be cached for later runs: %r.", error)


@cache
def _digest_of_sources() -> str:
    """Hash all files with kernels, and those from which they may import a constant or a tuple."""
    root = Path(__file__).parent
    texts = {path.relative_to(root): path.read_bytes() for path in sorted(root.rglob("*.py"))}
    kernels = b"".join(text for text in texts.values() if b"@kernel" in text)
    imported = (
        text
        for path, text in texts.items()
        if f".{'.'.join(path.with_suffix('').parts)} import".encode() in kernels
    )
    return hashlib.sha256(kernels + b"".join(imported)).hexdigest()[:12]
