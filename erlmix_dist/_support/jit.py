"""Compilation with numba, cached on disk wherever that is possible.

A kernel is a compiled function. Python calls those marked `@jit`, and they call those marked
`@inner()`. In both, dividing by zero gives inf or NaN, as in NumPy, and raises nothing.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.core.dispatcher import Dispatcher
from numba.extending import register_jitable

from erlmix_dist._support.compile_notices import CompileWatcher
from erlmix_dist._support.stamps import stamp
from erlmix_dist._support.types import Floats, Numbers, Records

Function = TypeVar("Function", bound=Callable[..., Any])

# LLVM's fast-math flags. Neither assumes that numbers are finite, as `fastmath=True` would.
_FUSE = {"contract"}  # a * b + c may be one instruction
_FUSE_AND_REORDER = {"contract", "reassoc"}  # and a sum may be taken in any order

_watcher = CompileWatcher()
event.register("numba:compile", _watcher)


def _stamp_name(function: Callable[..., object]) -> None:
    """The cache is filed by name, so a stamp in the name keeps stale machine code from loading."""
    function.__qualname__ += f"_{stamp(function.__module__)}"


def _entry_point(function: Function, fastmath: set[str] | bool) -> Function:
    _stamp_name(function)
    # An option that is left unset is inherited from whichever caller is compiled first. `inner`
    # explains `_nrt`.
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": fastmath,
        "forceinline": False,
        "_nrt": True,
    }
    try:
        kernel = numba.njit(function, cache=True, **options)
    except RuntimeError:  # no folder that the cache could be written to
        _watcher.watch(function, is_saved=False)
        return numba.njit(function, **options)
    _watcher.watch(function, is_saved=True)
    return kernel


def jit(function: Function) -> Function:
    """Compile a function that Python calls, with strict floating-point arithmetic.

    Returns
    -------
    callable
        The kernel, which compiles, or loads from the cache, at its first call.
    """
    return _entry_point(function, fastmath=False)


def jit_sums(function: Function) -> Function:
    """As `jit`, but sums may be reordered, so that loops use vector registers.

    Returns
    -------
    callable
        The kernel.
    """
    return _entry_point(function, fastmath=_FUSE_AND_REORDER)


def inner(
    *, allocates: bool = False, sums: bool = False, inline: bool = False
) -> Callable[[Function], Function]:
    """Let kernels call a function. It is compiled into them, and cached as a part of them.

    Parameters
    ----------
    allocates
        Whether it makes or returns an array. If not, it is spared counting references to arrays.
    sums
        Whether its sums may be reordered, so that its loops use vector registers.
    inline
        Whether to copy it into its callers, which their loops need to use vector registers.

    Returns
    -------
    callable
        A decorator. Called from Python, the decorated function runs uncompiled.
    """
    fastmath: set[str] | bool = False
    if sums:
        fastmath = _FUSE_AND_REORDER
    elif inline:
        fastmath = _FUSE

    def decorate(function: Function) -> Function:
        _stamp_name(function)
        # `_nrt` turns reference counting on or off. It is the one option here that numba does not
        # document. It changes only speed: counting slows the loops that pass arrays to a function.
        register = register_jitable(
            error_model="numpy", fastmath=fastmath, forceinline=inline, _nrt=allocates
        )
        return register(function)

    return decorate


@cache
def for_any_array(kernel: Dispatcher, *ndims: int) -> Dispatcher:
    """Compile a kernel once, for read-only arrays, which serves writable ones too.

    PyTensor mixes the two freely, and each mix would otherwise be compiled afresh. `ndims` has the
    number of dimensions of each argument, or 0 for one that is True or False.

    Returns
    -------
    Dispatcher
        The same kernel, which now refuses to compile for other types.
    """
    signature = []
    for ndim in ndims:
        if ndim == 0:
            signature.append(numba.boolean)
        else:
            signature.append(numba.types.Array(numba.float64, ndim, "C", readonly=True))
    kernel.compile(tuple(signature))
    kernel.disable_compile()
    return kernel


def kernel_array(values: Numbers) -> Floats:
    """The one array type that kernels are compiled for. Any other would compile them again.

    Returns
    -------
    ndarray
        Writable float64 in C order, with the shape of `values`. It is a copy only if need be.
    """
    array = np.asarray(values, np.float64, order="C")
    if not array.flags.writeable:
        return array.copy()
    return array


def record_type(*fields: str) -> np.dtype:
    """The type of a table whose columns are floats with these names.

    Returns
    -------
    dtype
        A structured type, whose fields kernels read as attributes.
    """
    return np.dtype([(field, np.float64) for field in fields], align=True)


def records(kind: np.dtype, size: int, **columns: Numbers) -> Records:
    """A table of a `record_type`.

    Returns
    -------
    ndarray of shape (size,)
        One record for each row. Columns that are not given are 0.
    """
    table = np.zeros(size, kind)
    for name, column in columns.items():
        table[name] = column
    return table
