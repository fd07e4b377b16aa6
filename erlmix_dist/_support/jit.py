"""Compilation with numba, cached on disk wherever that is possible."""

import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

from erlmix_dist._support.types import Floats, Numbers, Records

F = TypeVar("F", bound=Callable[..., Any])

_stamps: dict[str, int] = {}


def _stamp(function: Callable[..., Any]) -> int:
    """A checksum of the function's file and of every file whose compiled code that imports."""
    module = function.__module__
    if module not in _stamps:
        path = function.__code__.co_filename
        own = f"{os.path.getmtime(path)}" if os.path.exists(path) else path
        imported = {
            value.py_func.__module__
            for value in function.__globals__.values()
            if isinstance(value, numba.core.dispatcher.Dispatcher)
        }
        others = [_stamps[name] for name in sorted(imported)]
        _stamps[module] = zlib.crc32(f"{own}{others}".encode())
    return _stamps[module]


def _compile(function: F, **options: Any) -> F:
    # numba notices a change to a function's own file, but not to a file that it calls into.
    # The cache is filed by name, so a stamp in the name keeps stale machine code from loading.
    function.__qualname__ += f"_{_stamp(function):08x}"
    options.update(error_model="numpy", nogil=True, no_cfunc_wrapper=True)
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder that the cache could be written to
        return numba.njit(**options)(function)


def jit(function: F) -> F:
    """Compile a function with strict floating-point arithmetic."""
    return _compile(function)


def jit_sums(function: F) -> F:
    """Compile a function whose sums may be reordered, so that its loops use vector registers."""
    return _compile(function, fastmath={"reassoc", "contract"})


def jit_inline(function: F) -> F:
    """Compile a small function into the loops that call it."""
    return _compile(function, fastmath={"contract"}, forceinline=True)


@cache
def for_any_array(kernel: Any, *ndims: int) -> Any:
    """The kernel, compiled once for read-only arrays, which serves writable ones too.

    PyTensor mixes the two freely, and each mix would otherwise be compiled afresh. An argument of
    0 dimensions is a flag.
    """
    arrays = [numba.types.Array(numba.float64, ndim, "C", readonly=True) for ndim in ndims]
    kernel.compile(tuple(array if array.ndim else numba.boolean for array in arrays))
    kernel.disable_compile()
    return kernel


@contextmanager
def announcing_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if a kernel has to be compiled, because the cache does not hold it."""

    class Listener(event.Listener):
        announced = False

        def on_start(self, started: Any) -> None:
            ours = started.data["dispatcher"].py_func.__qualname__.endswith(
                tuple(f"_{stamp:08x}" for stamp in _stamps.values())
            )
            if ours and not self.announced:
                self.announced = True
                announce()

        def on_end(self, ended: Any) -> None:
            """The end needs no announcement."""

    with event.install_listener("numba:compile", Listener()):
        yield


def plain(values: Numbers) -> Floats:
    """The one array type that kernels are compiled for. Any other would compile them again."""
    return np.require(values, np.float64, ("C", "W", "E"))


def record_type(*fields: str) -> np.dtype:
    """The type of a table whose columns are floats with these names."""
    return np.dtype([(field, np.float64) for field in fields], align=True)


def records(kind: np.dtype, size: int, **columns: Numbers) -> Records:
    """A table of a `record_type`. Columns that are not given are 0."""
    table = np.zeros(size, kind)
    for name, column in columns.items():
        table[name] = column
    return table
