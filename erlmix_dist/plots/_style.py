"""Colours, axes and labels."""

from typing import Literal

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from erlmix_dist._support.types import Numbers

FIT_COLOUR = "#c4391d"
DATA_COLOUR = "#34495e"
BAND_COLOUR = "#2e86c1"

_SUFFIXES = ((1e9, "G"), (1e6, "M"), (1e3, "k"))
_LEAST_WITH_SUFFIX = 1e4  # smaller amounts are short enough in full
_BEYOND_SUFFIXES = 1e12

# A log axis has ticks at powers of 10. If its ends are within the first factor of each other, it
# has them at 2 and 5 times those too. Within the second, it has evenly spaced ones instead.
_SHORT_LOG_AXIS = 100
_NEARLY_LINEAR_AXIS = 5


def new_axes(
    ax: Axes | None,
    title: str,
    xlabel: str,
    ylabel: str,
    *,
    log_x: bool = False,
    log_y: bool = False,
) -> Axes:
    """`ax`, or the axes of a new figure, with labels, scales and a grid."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    if log_x:
        ax.set_xscale("log")
    if log_y:
        ax.set_yscale("log")
    ax.grid(alpha=0.2)
    return ax


def draw_dots(ax: Axes, x: Numbers, y: Numbers, label: str | None = None) -> None:
    """The data, as dots with no line between them."""
    ax.plot(x, y, marker="o", linestyle="none", markersize=3, color=DATA_COLOUR, label=label)


def finished(ax: Axes, *, amounts_on: Literal["x", "y", "both", "neither"] = "x") -> Axes:
    """Short labels on the axes that show amounts, and a legend if anything has a label."""
    if amounts_on in ("x", "both"):
        _label_amounts(ax.xaxis)
    if amounts_on in ("y", "both"):
        _label_amounts(ax.yaxis)
    labelled, _ = ax.get_legend_handles_labels()
    if labelled:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _label_amounts(axis: Axis) -> None:
    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        if high < _NEARLY_LINEAR_AXIS * low:
            axis.set_major_locator(MaxNLocator(5))
        elif high < _SHORT_LOG_AXIS * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        else:
            axis.set_major_locator(LogLocator(subs=(1,)))
        axis.set_minor_formatter(NullFormatter())
    axis.set_major_formatter(FuncFormatter(short_amount))


def short_amount(value: float, _tick_number: int | None = None) -> str:
    """Such as 2500, 25k or 2.5M. Matplotlib passes the second argument."""
    if _LEAST_WITH_SUFFIX <= abs(value) < _BEYOND_SUFFIXES:
        for size, suffix in _SUFFIXES:
            if abs(value) >= size:
                return f"{value / size:.6g}{suffix}"
    return f"{value:.6g}"


def literal_text(text: object) -> str:
    """A user's words, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")
