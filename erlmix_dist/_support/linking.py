"""A numba pipeline for functions that only exist to be linked into others.

numba optimises each function and makes machine code of it, and then does both again inside every
caller. Leaving out the first round saves a quarter of a first run. That needs numba's private
methods, so releases that it has not been tried on compile in the usual way.
"""

from types import SimpleNamespace
from typing import Any

import numba
from numba.core import codegen, compiler

_TRIED_UP_TO = (0, 68)


def _pipeline() -> Any:
    class Unfinished(codegen.JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            """The caller's library does it."""

        def _finalize_final_module(self) -> None:
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

        @property
        def codegen(self) -> Any:
            """With no machine code, there is no place to store an environment in."""
            return SimpleNamespace(set_env=lambda name, environment: None)

    class Pipeline(compiler.Compiler):
        def define_pipelines(self) -> Any:
            state = self.state
            state.library = Unfinished(state.targetctx.codegen(), state.func_id.func_qualname)
            return super().define_pipelines()

    return Pipeline


# Options for `numba.njit`. There is no machine code to cache.
FOR_LINKING: dict[str, Any] = {"no_cpython_wrapper": True, "cache": False}
if tuple(numba.version_info.short) <= _TRIED_UP_TO:
    FOR_LINKING["pipeline_class"] = _pipeline()
