"""Compile functions with numba and cache them on disk. Only this module uses its private API."""

from __future__ import annotations

import contextlib
import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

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


class _Cache(FunctionCache):
    """numba's own cache misses changes to inlined kernels, and raises if a file is damaged."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _digest_of_sources()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception as error:
            logger.info("Compiling a kernel again, as its cache is unreadable: %r.", error)
            self._forget()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception as error:
            logger.info("A compiled kernel could not be cached for later runs: %r.", error)
            # The index is written first, and would now point to older code.
            self._forget()

    def _forget(self) -> None:
        with contextlib.suppress(OSError):
            Path(self._cache_file._index_path).unlink()


@cache
def _digest_of_sources() -> str:
    """Hash all files with kernels, which includes the constants and tuples that they use."""
    texts = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(text for text in texts if b"@kernel" in text)).hexdigest()
