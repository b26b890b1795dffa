"""How kernels are compiled and cached."""

from collections.abc import Callable
from functools import partial
from hashlib import blake2b
from pathlib import Path
from typing import Any, cast

import numba

# Numba's cache notices an edit only in a kernel's own file, so the names of cached kernels carry a digest of them all.
_DIGEST = blake2b(
    b"".join(p.read_bytes() for p in sorted(Path(__file__).parent.glob("*.py"))), digest_size=4
).hexdigest()

# Kernels allocate nothing, so they do without reference counting, which would dominate calls made once per link.
_jit = partial(
    cast(Callable[..., Any], numba.njit),
    nogil=True,
    error_model="numpy",
    fastmath={"contract"},
    _nrt=False,
    no_cfunc_wrapper=True,
)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that Python calls. It is compiled on first use and cached on disk, if any folder is writable."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return _jit(cache=True)(function)
    except RuntimeError:
        return _jit()(function)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only kernels call."""
    return _jit(no_cpython_wrapper=True, forceinline=True)(function)


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    """An operation that emits its own instructions. Kernels call it without the first argument."""
    return numba.extending.intrinsic(function)
