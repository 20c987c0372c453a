"""Numba decorators whose cache survives a read-only install and ranks that start at once."""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba

# Reordering and fused multiply-adds, but no promise that values are finite.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "error_model": "numpy",
}
_locked = False


@contextmanager
def _exclusive(folder: str) -> Iterator[None]:
    """Hold a lock on the cache folder.

    Numba numbers a function's cached signatures in order of arrival, so two processes that store
    different ones at once can pair one's index with the other's machine code.
    """
    global _locked
    if _locked:
        yield
        return
    handle = None
    with suppress(OSError):  # Some cluster file systems have no locks.
        handle = os.open(folder, os.O_RDONLY)
        fcntl.flock(handle, fcntl.LOCK_EX)
    _locked = True
    try:
        yield
    finally:
        _locked = False
        if handle is not None:
            os.close(handle)


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function on first use and keep the machine code on disk where that is possible."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the package nor the home folder is writable.
        return numba.njit(**_OPTIONS)(function)
    compile_signature = compiled.compile

    def compile_alone(signature: Any) -> Any:
        # The first kernel has Numba load its own tables, which ranks should not do in turn.
        compiled.typingctx.refresh()
        compiled.targetctx.refresh()
        with _exclusive(compiled.stats.cache_path):
            return compile_signature(signature)

    compiled.compile = compile_alone
    return compiled


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Mark a helper of a kernel, which is compiled into its caller."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
