"""The package's warnings, so that each kind can be filtered."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_MIN_REPLICATES = 50  # with fewer, each end of an interval rests on one or two of them

Withheld = list[tuple[str, type[Warning]]]
_withheld: ContextVar[Withheld | None] = ContextVar("withheld", default=None)
_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())


class ErlmixWarning(UserWarning):
    """Base class of every warning that the package gives."""


class ConvergenceWarning(ErlmixWarning):
    """A fit, a bootstrap or a sampler did not finish cleanly."""


class TailWarning(ErlmixWarning):
    """A value rests on the model's tail and not on data, or the tail makes it infinite."""


class TiesWarning(ErlmixWarning):
    """The data hold point masses, which no density describes."""


class UndefinedWarning(ErlmixWarning):
    """A value is NaN, because the data or the model cannot tell it."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first frame outside the package, which is the user's own line."""
    withheld = _withheld.get()
    if withheld is not None:  # inside `silence`
        withheld.append((message, category))
        return

    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("erlmix_dist."):
        frame = frame.f_back
        level += 1
    for heard in _listeners.get():
        heard.append(message)
    warnings.warn(message, category, stacklevel=level)


def warn_if_few(replicates: int) -> None:
    """Warn of a small bootstrap. The commands and the report show intervals from any number."""
    if replicates < _MIN_REPLICATES:
        warn("So few replicates give unreliable intervals. Use 200.", ConvergenceWarning)


@contextmanager
def silence() -> Iterator[Withheld]:
    """Collect the package's warnings in this thread. `catch_warnings` would affect every thread.

    Yields
    ------
    list of (message, category)
        It grows with each warning, none of which is shown.
    """
    withheld: Withheld = []
    token = _withheld.set(withheld)
    try:
        yield withheld
    finally:
        _withheld.reset(token)


@contextmanager
def overheard() -> Iterator[list[str]]:
    """Note the package's warnings in this thread, whatever the user's filters then do with them.

    Yields
    ------
    list of str
        It grows with each warning's message.
    """
    heard: list[str] = []
    token = _listeners.set((*_listeners.get(), heard))
    try:
        yield heard
    finally:
        _listeners.reset(token)
