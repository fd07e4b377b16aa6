"""The report's first picture: the tail with its band, the claims, and the layers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter

from erlmix_dist._data.observations import Observations
from erlmix_dist._distributions.erlang import ErlangFamily
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._results.draws import Draws, estimate_of, interval_of
from erlmix_dist._support.types import Floats
from erlmix_dist._totals.layers import Layer
from erlmix_dist.plots._points import cells_to_draw, estimate_to_plot
from erlmix_dist.plots._style import (
    BAND_COLOUR,
    FIT_COLOUR,
    draw_dots,
    finished,
    literal_text,
    new_axes,
    short_amount,
)
from erlmix_dist.plots._subject import Subject

_INTERVAL = 0.9
_POINTS = 150
_START = 0.3  # the share of the losses above the left edge, unless a layer starts sooner
_MARGIN = 1.3  # the factor by which the axis passes the layers and the largest loss
_BELOW_RAREST = 4  # the factor by which it passes the smallest probability of interest
_MOST_BELOW_DATA = 1000  # however remote a layer is
_LAYER_SHADES = ("#f3ead7", "#e6dcc3")


def priced_tail(
    dist: ErlangFamily,
    data: Observations | None,
    draws: Draws | None,
    layers: Sequence[Layer],
    unit: str | None,
    ax: Axes,
) -> Axes:
    """On log axes, with the probability of a larger loss as "1 in n"."""
    subject = Subject.of(dist, None)
    xlabel = "claim" if unit is None else f"claim, in {literal_text(unit)}"
    ax = new_axes(ax, "", xlabel, "chance of a larger claim", log_x=True, log_y=True)
    size = subject.n if data is None else data.n
    largest = dist.isf(1 / (size + 1)) if data is None else data.left[data.counts > 0].max()
    low, high = _range(dist, layers, largest)
    amounts = np.geomspace(low, high, _POINTS)

    curve = subject.sf(amounts)
    if draws is not None:
        lowest, median, highest = interval_of(np.exp(inner_model(draws).logsf(amounts)), _INTERVAL)
        band: dict[str, Any] = {"color": BAND_COLOUR, "alpha": 0.25, "linewidth": 0}
        ax.fill_between(amounts, lowest, highest, label="90% interval", zorder=1.5, **band)
        curve = median if estimate_of(draws) is None else curve
    if data is not None:
        _draw_claims(ax, data)
    ax.plot(amounts, curve, color=FIT_COLOUR, label="model")
    _mark_layers(ax, layers, low, high)

    rarest = np.clip(curve[-1], 1 / (size * _MOST_BELOW_DATA), 1 / size)
    ax.set(xlim=(low, high), ylim=(rarest / _BELOW_RAREST, 1))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda p, _: f"1 in {short_amount(1 / p)}"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    finished(ax)
    ax.legend(frameon=False, fontsize="small", loc="lower left")
    return ax


def _range(dist: ErlangFamily, layers: Sequence[Layer], largest: float) -> tuple[float, float]:
    ends: Floats = np.array(
        [[layer.attachment, layer.attachment + layer.limit] for layer in layers]
    )
    ends = ends[(ends > 0) & (ends < np.inf)]
    start = dist.isf(_START * dist.sf(dist.lower))
    low = max(min(start, ends.min(initial=np.inf) / _MARGIN), dist.lower)
    return low, _MARGIN * ends.max(initial=max(largest, low))


def _draw_claims(ax: Axes, data: Observations) -> None:
    """Each at the middle of its step in the data's own estimate, if they have one."""
    try:
        estimate = estimate_to_plot(data)
    except ValueError:
        return
    cells = cells_to_draw(estimate)
    above = (estimate.above[cells] + estimate.above[cells + 1]) / 2
    draw_dots(ax, (estimate.left[cells] + estimate.right[cells]) / 2, above, label="claims")


def _mark_layers(ax: Axes, layers: Sequence[Layer], low: float, high: float) -> None:
    for number, layer in enumerate(sorted(layers, key=lambda layer: layer.attachment)):
        start, end = np.clip([layer.attachment, layer.attachment + layer.limit], low, high)
        ax.axvspan(start, end, color=_LAYER_SHADES[number % 2], linewidth=0, zorder=0)
        limit = "unlimited" if layer.limit == np.inf else short_amount(layer.limit)
        ax.annotate(
            f"{limit} xs {short_amount(layer.attachment)}",
            (np.sqrt(start * end), 0.98),
            xycoords=("data", "axes fraction"),
            rotation=90,
            ha="center",
            va="top",
            fontsize="small",
        )
