"""Colours, axes and labels."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

FIT, DATA, BAND = "#c4391d", "#34495e", "#2e86c1"
DOTS: dict[str, Any] = {"marker": "o", "linestyle": "none", "markersize": 3, "color": DATA}


def new_axes(ax: Axes | None, title: str, xlabel: str, ylabel: str, logs: str = "") -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.set(**{f"{axis}scale": "log" for axis in logs})
    ax.grid(alpha=0.2)
    return ax


def short_amount(value: float, _: Any = None) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if max(size, 1e4) <= abs(value) < 1e12:
            return f"{value / size:.6g}{suffix}"
    return f"{value:.6g}"


def finished(ax: Axes, amounts: str = "x") -> Axes:
    """Short labels on the axes that show amounts, and a legend if anything has a label."""
    for axis in (getattr(ax, f"{name}axis") for name in amounts):
        if axis.get_scale() == "log":
            low, high = axis.get_view_interval()
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
            if high < 5 * low:
                axis.set_major_locator(MaxNLocator(5))
            axis.set_minor_formatter(NullFormatter())
        axis.set_major_formatter(FuncFormatter(short_amount))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax


def literal_text(text: Any) -> str:
    """A user's own words, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")
