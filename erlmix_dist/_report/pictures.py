"""A plot as a picture for the page."""

import base64
import io
from collections.abc import Callable

from matplotlib import style
from matplotlib.figure import Figure

_INCHES = (4.8, 3.5)
_DPI = 150


def picture(plot: Callable[..., object], inches: tuple[float, float] = _INCHES) -> str:
    """A PNG in base 64 of what `plot(ax=...)` draws.

    It is a raster, because a vector drawing's points would list the claims.
    """
    file = io.BytesIO()
    with style.context("default"):
        canvas = Figure(figsize=inches, layout="constrained")
        plot(ax=canvas.subplots())
        canvas.savefig(file, format="png", dpi=_DPI, metadata={"Software": None})
    return base64.b64encode(file.getvalue()).decode()
