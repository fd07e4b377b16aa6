"""The package's warnings, so that each kind can be filtered."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_silent = ContextVar("silent", default=False)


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
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("erlmix_dist."):
        frame, level = frame.f_back, level + 1
    if not _silent.get():
        warnings.warn(message, category, stacklevel=level)


@contextmanager
def silence() -> Iterator[None]:
    """No warnings from the package in this thread. `catch_warnings` would affect every thread."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)
