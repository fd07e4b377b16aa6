"""The package's warnings, so that each kind can be filtered."""

import os
import sys
import warnings
from types import FrameType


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
    while frame is not None and _is_internal(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _is_internal(frame: FrameType) -> bool:
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    return package == "erlmix_dist" or os.path.basename(frame.f_code.co_filename) == "contextlib.py"
