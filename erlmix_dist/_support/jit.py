"""Compilation with numba, cached on disk wherever that is possible."""

import gc
import logging
import os
import zlib
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

from erlmix_dist._support.pipeline import PIPELINE
from erlmix_dist._support.types import Floats, Numbers, Records

F = TypeVar("F", bound=Callable[..., Any])

_SUMS = {"reassoc", "contract"}
_stamps: dict[str, int] = {}


def _functions_near(function: Callable[..., Any]) -> list[Any]:
    kinds = (FunctionType, numba.core.dispatcher.Dispatcher)
    return [value for value in function.__globals__.values() if isinstance(value, kinds)]


def _stamp(function: Callable[..., Any]) -> int:
    """A checksum of the function's file and of every file whose compiled code that imports."""
    module = function.__module__
    if module not in _stamps:
        path = function.__code__.co_filename
        own = f"{os.path.getmtime(path)}" if os.path.exists(path) else path
        imported = {
            value.py_func.__module__
            for value in (getattr(own, "compiled", own) for own in _functions_near(function))
            if isinstance(value, numba.core.dispatcher.Dispatcher)
        }
        others = [_stamps[name] for name in sorted(imported)]
        _stamps[module] = zlib.crc32(f"{own}{others}".encode())
    return _stamps[module]


def _compile(function: F, **options: Any) -> F:
    # numba notices a change to a function's own file, but not to a file that it calls into.
    # The cache is filed by name, so a stamp in the name keeps stale machine code from loading.
    function.__qualname__ += f"_{_stamp(function):08x}"
    # Options that are left unset would be inherited from whichever caller is compiled first.
    options = {"cache": True, "fastmath": False, "forceinline": False, "_nrt": True, **options}
    options.update(error_model="numpy", no_cfunc_wrapper=True, no_rewrites=True)
    options["pipeline_class"] = PIPELINE
    try:
        return numba.njit(**options)(function)
    except RuntimeError:  # no folder that the cache could be written to
        return numba.njit(**options | {"cache": False})(function)


def jit(function: F) -> F:
    """Compile a function that Python calls, with strict floating-point arithmetic."""
    return _compile(function, nogil=True)


def jit_sums(function: F) -> F:
    """The same, but its sums may be reordered, so that its loops use vector registers."""
    return _compile(function, nogil=True, fastmath=_SUMS)


def inner(*, allocates: bool = False, sums: bool = False, inline: bool = False) -> Callable[[F], F]:
    """Compile a function for other compiled functions to call. From Python it stays plain Python.

    That spares the code that unpacks Python's objects, and unless it `allocates` or returns an
    array, the code that counts references.
    """

    def decorate(function: F) -> F:
        fastmath = _SUMS if sums else {"contract"} if inline else False
        options = {"_nrt": allocates, "forceinline": inline, "fastmath": fastmath}
        compiled = _compile(function, no_cpython_wrapper=True, cache=False, **options)
        vars(function).update(compiled=compiled, _numba_type_=numba.typeof(compiled))
        return function

    return decorate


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


class _Watcher(event.Listener):
    """Says once that a kernel is being compiled, and pauses the garbage collector meanwhile."""

    def __init__(self) -> None:
        self.announced, self.collecting = False, list[bool]()

    @staticmethod
    def _is_ours(seen: Any) -> bool:
        name = seen.data["dispatcher"].py_func.__qualname__
        return name.endswith(tuple(f"_{stamp:08x}" for stamp in _stamps.values()))

    def on_start(self, started: Any) -> None:
        if not self._is_ours(started):
            return
        if not self.announced:
            self.announced = True
            logging.getLogger("erlmix_dist").warning(
                "erlmix: compiling for this machine, which takes up to a minute and happens once"
            )
        self.collecting.append(gc.isenabled())
        gc.disable()

    def on_end(self, ended: Any) -> None:
        if self._is_ours(ended) and self.collecting.pop():
            gc.enable()


event.register("numba:compile", _Watcher())


def kernel_array(values: Numbers) -> Floats:
    """The one array type that kernels are compiled for. Any other would compile them again."""
    array = np.asarray(values, np.float64, order="C")
    return array if array.flags.writeable else array.copy()


def record_type(*fields: str) -> np.dtype:
    """The type of a table whose columns are floats with these names."""
    return np.dtype([(field, np.float64) for field in fields], align=True)


def records(kind: np.dtype, size: int, **columns: Numbers) -> Records:
    """A table of a `record_type`. Columns that are not given are 0."""
    table = np.zeros(size, kind)
    for name, column in columns.items():
        table[name] = column
    return table
