"""Telling the user what is being compiled, since that makes a first call slow."""

import gc
import logging
from collections.abc import Callable

from numba.core import event

# What the kernels of a module, or of a folder, do for the user. The first match counts.
_PURPOSES = {
    "erlmix_dist._data": "summarising large data",
    "erlmix_dist.em._engine.tail": "fitting a tail",
    "erlmix_dist.em": "fitting a mixture",
    "erlmix_dist._kernels.linear": "totals of losses",
    "erlmix_dist._totals": "totals of losses",
    "erlmix_dist._kernels.terms": "PyMC models",
    "erlmix_dist._kernels.nodes": "posteriors",
    "erlmix_dist._kernels.curvature": "second derivatives in PyMC",
    "erlmix_dist.bayes": "PyMC models",
}
_USUAL_PURPOSE = "probabilities and risk measures"

_IF_SAVED = (
    "Each part compiles when it is first needed, in up to a minute, and is saved for later runs. "
    "`erlmix compile` does them ahead of time."
)
_IF_NOT_SAVED = (
    "There is no folder to save it in, so every run will do this, for up to a minute. "
    "Set NUMBA_CACHE_DIR to a folder that you can write to."
)


def purpose_of(module: str) -> str:
    """What the kernels in a module are for.

    Returns
    -------
    str
        A user's words, to follow "compiling code for".
    """
    for prefix, purpose in _PURPOSES.items():
        if module.startswith(prefix):
            return purpose
    return _USUAL_PURPOSE


class CompileWatcher(event.Listener):
    """Logs a line for each purpose that this process compiles kernels for.

    It also pauses the garbage collector meanwhile, which the compiler's many small objects would
    keep busy. numba reports nothing for a kernel that it loads from the cache, and compiles in one
    thread at a time.
    """

    def __init__(self) -> None:
        self._is_saved: dict[Callable[..., object], bool] = {}
        self._announced: set[str] = set()
        self._depth = 0  # compiling a kernel compiles those that it calls
        self._was_collecting = False

    def watch(self, function: Callable[..., object], *, is_saved: bool) -> None:
        """Add a kernel's Python function. Other packages' compilations are ignored."""
        self._is_saved[function] = is_saved

    def on_start(self, started: event.Event) -> None:
        function = started.data["dispatcher"].py_func
        if function not in self._is_saved:
            return
        if self._depth == 0:
            self._announce(function)
            self._was_collecting = gc.isenabled()
            gc.disable()
        self._depth += 1

    def on_end(self, ended: event.Event) -> None:
        if ended.data["dispatcher"].py_func not in self._is_saved:
            return
        self._depth -= 1
        if self._depth == 0 and self._was_collecting:
            gc.enable()

    def _announce(self, function: Callable[..., object]) -> None:
        purpose = purpose_of(function.__module__)
        if purpose in self._announced:
            return
        message = f"erlmix: compiling code for {purpose}."
        if not self._announced:
            explanation = _IF_SAVED if self._is_saved[function] else _IF_NOT_SAVED
            message += f" {explanation}"
        self._announced.add(purpose)
        logging.getLogger("erlmix_dist").warning(message)
