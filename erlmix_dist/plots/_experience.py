"""The plot of a layer's past years against its model."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from erlmix_dist import treaty
from erlmix_dist._data.observations import Observations
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._results.draws import Draws
from erlmix_dist._results.fit import Fit
from erlmix_dist._support import checks
from erlmix_dist._support.by_year import ByYear
from erlmix_dist._support.types import Floats, Ints
from erlmix_dist.plots._style import BAND_COLOUR, DATA_COLOUR, FIT_COLOUR, finished, new_axes
from erlmix_dist.treaty._annual import paid_by
from erlmix_dist.treaty._experience import next_year_under

_ROOM_FOR_LEGEND = 1.35  # the axis runs this factor past the highest amount


def experience(
    claims: Observations | Fit,
    layer: treaty.Layer,
    ax: Axes | None = None,
    *,
    exposure: ByYear | None = None,
    next_exposure: float | None = None,
    model: treaty.Annual | Fit | Draws | None = None,
    interval: float = 0.9,
) -> Axes:
    """What one layer would have paid in each year, against the band that the model gives a year.

    The arguments are those of `treaty.experience`. A year that has a range is drawn to its least,
    with a line up to its most.

    Returns
    -------
    matplotlib.axes.Axes
        With the year on x, and on y the amount paid at next year's level.

    Examples
    --------
    >>> claims = Observations([150, 400, 90, 260], years=[2021, 2021, 2022, 2024])
    >>> experience(claims, treaty.Layer(100, 200)).get_title()
    '200 xs 100'
    """
    if not isinstance(layer, treaty.Layer):
        raise TypeError(f"layer must be one treaty.Layer, not {type(layer).__name__}.")
    interval = checks.probability("interval", interval)
    table = treaty.experience(claims, layer, exposure=exposure, next_exposure=next_exposure)
    table = table[str(layer)]
    year = next_year_under(model, [layer], exposure, next_exposure)

    ax = new_axes(ax, str(layer), "", "paid, at next year's level")
    if year is not None:
        _draw_model(ax, paid_by(year, layer), interval)
    years = table.index.to_numpy()
    least = table.get("paid_lower", table.paid).to_numpy()
    most = table.get("paid_upper", table.paid).to_numpy()
    ax.bar(years, least, color=DATA_COLOUR, width=0.6, zorder=2)
    burning_cost = table.get("burning_cost_lower", table.burning_cost).iloc[-1]
    label = "burning cost" if (least == most).all() else "burning cost, at least"
    ax.axhline(burning_cost, color=DATA_COLOUR, linestyle="--", linewidth=1, label=label)
    _draw_ranges(ax, years, least, most)
    ax.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True))
    ax.set_ylim(0, ax.get_ylim()[1] * _ROOM_FOR_LEGEND)
    return finished(ax, amounts_on="y")


def _draw_model(ax: Axes, paid: Priceable, interval: float) -> None:
    levels = np.array([1 - interval, 1 + interval]) / 2
    low, high = paid.quantile(levels, 1 - levels)[0]
    label = f"{interval:.0%} of modelled years"
    ax.axhspan(low, high, color=BAND_COLOUR, alpha=0.2, linewidth=0, label=label)
    mean = np.exp(paid.log_layer(np.zeros(1), np.array([np.inf]), 1)).item()
    if mean < np.inf:
        ax.axhline(mean, color=FIT_COLOUR, label="modelled mean", zorder=3)


def _draw_ranges(ax: Axes, years: Ints, least: Floats, most: Floats) -> None:
    """One with no upper end is marked by an arrowhead on its bar."""
    is_endless = most == np.inf
    is_bounded = (least < most) & ~is_endless
    if is_bounded.any():
        ax.vlines(years[is_bounded], least[is_bounded], most[is_bounded], color=DATA_COLOUR)
        ax.plot(years[is_bounded], most[is_bounded], "_", color=DATA_COLOUR, label="at most")
    if is_endless.any():
        ax.plot(years[is_endless], least[is_endless], "^", color=FIT_COLOUR, label="or more")
