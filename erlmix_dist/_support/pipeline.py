"""numba's compiler, less the work that it repeats, for a shorter first run.

It needs numba's private methods, so releases that it has not been tried on compile in the usual
way, to the same results.
"""

import copy
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from numba.core import codegen, compiler

_TRIED_UP_TO = (0, 68)
_signatures: dict[tuple[Any, ...], Any] = {}


def _is_basic(function: Any) -> bool:
    """Whether a function's meaning depends on its arguments' types alone, and on no option."""
    function = getattr(function, "typing_key", function)
    module = getattr(function, "__module__", None)
    return module in ("_operator", "math") or function is np.empty or function is np.zeros


def _remembering(context: Any) -> Any:
    """A copy of a typing context. The original searches all its overloads at every `+` or `[]`."""
    own, resolve = copy.copy(context), context.resolve_function_type

    def remembered(function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or not _is_basic(function):
            return resolve(function, arguments, keywords)
        if (key := (function, *arguments)) not in _signatures:
            _signatures[key] = resolve(function, arguments, keywords)
        return _signatures[key]

    own.resolve_function_type = remembered
    return own


def _pipeline() -> Any:
    from numba.core.untyped_passes import InlineClosureLikes

    class Unfinished(codegen.JITCodeLibrary):
        """For a function that is only linked into others, which optimise and assemble it anyway."""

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
            state.typingctx = _remembering(state.typingctx)
            if state.flags.no_cpython_wrapper:
                state.library = Unfinished(state.targetctx.codegen(), state.func_id.func_qualname)
            (manager,) = super().define_pipelines()
            # No kernel has a closure or a comprehension, and looking for them is slow.
            manager.passes = [step for step in manager.passes if step[0] is not InlineClosureLikes]
            return [manager]

    return Pipeline


PIPELINE = _pipeline() if tuple(numba.version_info.short) <= _TRIED_UP_TO else compiler.Compiler
