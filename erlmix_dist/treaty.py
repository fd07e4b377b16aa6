"""A year under a tower of excess-of-loss layers, and the yearly rate of losses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from erlmix_dist._data.observations import Observations, merged_rows
from erlmix_dist._distributions.base import any_model_of
from erlmix_dist._distributions.total import Total
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._results.draws import Draws, coords_of, estimate_of, labelled, with_intervals
from erlmix_dist._results.fit import require_fit
from erlmix_dist._results.pricing import Pricer, lower_of
from erlmix_dist._support import checks, html
from erlmix_dist._support.amounts import SAME
from erlmix_dist._support.progress import track
from erlmix_dist._support.types import SciPyDistribution
from erlmix_dist._support.warnings import TailWarning, warn
from erlmix_dist._totals.counts import Count
from erlmix_dist._totals.layers import FIGURES, Layer, tower_of
from erlmix_dist._totals.over_draws import Tables, Totals, counts_for, model_in, models_in
from erlmix_dist._totals.sums import RTOL, RTOL_OF_DRAWS, Summand, accuracy, caution_on_total
from erlmix_dist._totals.tower import Effort, TowerYear

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

__all__ = ["Annual", "Layer", "annual", "yearly_rate"]

_YEARS, _YEARS_OF_A_DRAW = 2**19, 2**13


class Annual:
    """What `annual` returns. Each part is computed when it is first used.

    `gross`, `ceded` and `net` are SciPy distributions, or for draws a total for each. Every `risk`
    function prices them, and their `error` is their relative accuracy. They hold losses only,
    without premiums.
    """

    def __init__(
        self, source: Any, centre: TowerYear | None, each: Sequence[TowerYear], progress: bool
    ) -> None:
        self._source, self._centre, self._each, self._progress = source, centre, each, progress
        self._first = centre or each[0]

    @property
    def layers(self) -> tuple[Layer, ...]:
        """In the order given."""
        return tuple(self._first.tower)

    def __repr__(self) -> str:
        draws = f", over {len(self._each)} draws" * bool(self._each)
        return f"<A year under {'; '.join(map(str, self.layers))}{draws}: see .table()>"

    def _repr_html_(self) -> str:
        draws = f", with 90% intervals from {len(self._each)} draws" * bool(self._each)
        return html.view(
            [html.Heading(f"A year of each layer{draws}"), html.table_of(self.table())]
        )

    def _tracked(self, label: str) -> Any:
        return track(self._each, len(self._each), label, self._progress)

    def _part(self, compute: Callable[[TowerYear], SurvivalTable]) -> Total | Totals:
        if not self._each:
            return Total(compute(self._first))
        tables = Tables([compute(year) for year in self._tracked(compute.__name__.capitalize())])
        centre = None if self._centre is None else Total(compute(self._centre))
        return Totals(tables, coords_of(self._source), centre)

    @cached_property
    def gross(self) -> Total | Totals:
        """The year's losses before the treaty."""
        return self._cautioned(self._part(TowerYear.gross))

    @cached_property
    def ceded(self) -> Total | Totals:
        """What all the layers pay in the year."""
        return self._part(TowerYear.ceded)

    @cached_property
    def net(self) -> Total | Totals:
        """What the cedant keeps."""
        net = self._part(TowerYear.net)
        return net if any(layer.limit == np.inf for layer in self.layers) else self._cautioned(net)

    def _cautioned(self, part: Total | Totals) -> Total | Totals:
        total = models_in(part)[0] if isinstance(part, Totals) else inner_model(part)
        caution_on_total(self._source, self._first.count, self._first.model, total)
        return part

    def table(self, *, interval: float = 0.9) -> pd.DataFrame:
        """A row for each layer, with figures for what it pays in a year.

        `expected_loss` and `sd` are its mean and standard deviation. `p_attach` is the chance that
        it pays anything, and `p_exhaust` that it pays all of its `annual_limit`. `premium` is the
        pure premium at the start of the year: with the expected reinstatement premiums, it equals
        the expected loss. Draws add intervals, as in `risk.table`.
        `attrs["error"]` is the relative accuracy.
        """
        import pandas as pd

        checks.probability("interval", interval)
        columns = (
            {} if self._centre is None else dict(zip(FIGURES, self._centre.figures.T, strict=True))
        )
        if self._each:
            draws = np.array([year.figures.T for year in self._tracked("Layers")])
            columns = with_intervals(
                dict(zip(FIGURES, draws.swapaxes(0, 1), strict=True)), columns, interval
            )
        frame = pd.DataFrame(columns, pd.Index(list(map(str, self.layers)), name="layer"))
        years = self._each or [self._first]
        frame.attrs["error"] = max(total.error for year in years for total in year.in_layers)
        return frame


def annual(
    count: SciPyDistribution,
    model: Summand | Draws,
    layers: Layer | Sequence[Layer],
    *,
    rtol: float | None = None,
    progress: bool = True,
) -> Annual:
    """Price a year of losses under excess-of-loss layers that do not overlap.

    Parameters
    ----------
    count : a SciPy distribution on the whole numbers from 0
        The year's number of the losses that `model` describes: for a truncated fit, those above
        its `lower`. See `yearly_rate`.
    model : distribution, Fit, Bootstrap or Posterior
    layers : Layer, or a list of them
    rtol : float, optional
        The relative error to reach on grids: 1e-4 by default, and 2e-3 for each of many draws.
        Where annual terms tie the net or a tower's total to several sums, it is simulated.
    progress : bool
        Over draws, show a progress bar on standard error, if that is a terminal or a notebook.

    Examples
    --------
    >>> from scipy import stats
    >>> layer = Layer(100, 100, reinstatements=[1.0])
    >>> year = annual(stats.poisson(0.5), stats.pareto(1.2, scale=100), layer)
    >>> print(year.table()[["expected_loss", "premium"]].round(2))
                expected_loss  premium
    layer
    100 xs 100          31.94    24.98
    """
    tower, each = tower_of(layers), []
    if isinstance(model, Draws):
        (counts, own_count), own = counts_for(count, model), any_model_of(estimate_of(model))
        effort = Effort(accuracy(rtol, RTOL_OF_DRAWS), _YEARS_OF_A_DRAW)
        each = [
            TowerYear(*pair, tower, effort) for pair in zip(counts, models_in(model), strict=True)
        ]
    else:
        own_count, own = Count(count), model_in("model", model)
    effort = Effort(accuracy(rtol, RTOL), _YEARS)
    centre = None if own is None else TowerYear(own_count, own, tower, effort)
    _caution_on_layers(model, tower)
    return Annual(model, centre, each, progress)


def _caution_on_layers(model: Any, tower: Sequence[Layer]) -> None:
    pricer = Pricer(model)
    starts = np.array([layer.attachment for layer in tower])
    widths = np.array([min(x.limit, x.aggregate_deductible + x.annual_limit) for x in tower])
    if pricer.caution is not None or np.isinf(widths).any():
        pricer.layer(starts, starts + widths)
        pricer.report()
    if starts.min() < (lower := lower_of(model)) * (1 - SAME):
        warn(
            f"A layer attaches at {starts.min():,.10g}, but the model and its count only describe "
            f"losses from {lower:,.10g} up. What smaller losses pay into it is left out.",
            TailWarning,
        )


def yearly_rate(
    model: Summand | Draws,
    years: float,
    *,
    above: float | None = None,
    data: Observations | None = None,
) -> float | xr.DataArray:
    """The expected number of losses a year, allowing for those that the rows' windows hid.

    Each recorded loss stands for 1 / P(its own window) losses (Horvitz and Thompson 1952). So if
    deductibles or reporting thresholds differ by row, as they do after trending, this is more than
    the number of rows over `years`.

    Parameters
    ----------
    model : Fit, Bootstrap or Posterior, or a distribution together with `data`
    years : float
        How many years the data cover, in units of next year's exposure.
    above : float, optional
        Count only losses above this. By default it counts all that the model describes, which is
        what `annual` and `compound` need.
    data : Observations, optional
        By default, those of the fit.

    Returns
    -------
    A number, or a `DataArray` with one for each draw, which `scipy.stats.poisson` takes.

    Examples
    --------
    >>> from scipy import stats
    >>> data = Observations([150, 300, 250, 900], lower=[100, 100, 200, 200])
    >>> yearly_rate(stats.pareto(1, scale=100), 2, data=data)
    3.0
    """
    years, pricer = checks.positive("years", years), Pricer(model)
    if data is None:
        data = require_fit(
            getattr(model, "fit", None) if isinstance(model, Draws) else model,
            "yearly_rate, without data=,",
        )
    elif not isinstance(data, Observations):
        raise TypeError(f"data must be Observations, not {type(data).__name__}.")
    priced = inner_model(model) if isinstance(model, Draws) else model_in("model", model)
    rate = merged_rows(data).complete_size(priced)[:, None] / years
    if (rate * years >= 1e100).any():
        raise ValueError("The model gives no probability to the window of some row of the data.")
    if above is not None:
        level = np.array([checks.amount("above", above)])
        if level[0] < (lower := lower_of(model)) * (1 - SAME):
            raise ValueError(
                f"above is {above:,.10g}, but the model says nothing below {lower:,.10g}."
            )
        rate = rate * pricer.survival(level)
        pricer.report()
    return labelled(model, "yearly_rate", rate, {}) if isinstance(model, Draws) else rate.item()
