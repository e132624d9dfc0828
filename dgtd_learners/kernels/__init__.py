"""Compiled inner loops. They check nothing and allocate nothing; their callers do both."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., object])

# With no allocation there is nothing to reference-count, and the counting would cost more than
# a whole step of a small problem.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def _sources_digest() -> str:
    """A digest of every source file of this package; empty if they are not on disk."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("[!.]*.py"))]
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:12] if sources else ""


_DIGEST = _sources_digest()


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and cache it on disk where that is possible and safe.

    numba watches only a kernel's own file, and not those that it inlines. But it names the cache
    file after the function, so a digest in that name makes any edit or upgrade start afresh.
    """
    function.__qualname__ += f"_{_DIGEST}"
    compiled: Function = numba.njit(function, nogil=True, **_OPTIONS)
    if _DIGEST and _sources_digest() == _DIGEST:  # else this process may hold a mix of versions
        with suppress(RuntimeError):  # no folder is writable
            compiled = numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    return compiled


def inlined(function: Function) -> Function:
    """Let kernels use `function`, which becomes part of them."""
    register_jitable(forceinline=True, **_OPTIONS)(function)
    return function
