"""A year under a tower of excess-of-loss layers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from erlmix_dist._distributions.base import any_model_of
from erlmix_dist._distributions.total import Total
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._results.draws import Draws, coords_of, estimate_of, with_intervals
from erlmix_dist._results.predictive import Predictive
from erlmix_dist._results.pricing import Pricer, lower_of
from erlmix_dist._support import checks, html
from erlmix_dist._support.amounts import SAME
from erlmix_dist._support.progress import track
from erlmix_dist._support.types import Floats, SciPyDistribution, Seed
from erlmix_dist._support.warnings import TailWarning, warn
from erlmix_dist._totals.counts import Count
from erlmix_dist._totals.draw_counts import counts_for
from erlmix_dist._totals.layers import FIGURES, Layer, tower_of
from erlmix_dist._totals.over_draws import Tables, Totals, model_in, models_in
from erlmix_dist._totals.sums import RTOL, RTOL_OF_DRAWS, Summand, accuracy, caution_on_total
from erlmix_dist._totals.tower import Effort, TowerYear
from erlmix_dist._totals.year_sample import sample_years

if TYPE_CHECKING:
    import pandas as pd

# How many years are simulated where grids cannot serve. Sobol' points need a power of 2.
_YEARS = 2**19
_YEARS_OF_A_DRAW = 2**13


class Annual:
    """What `annual` returns. Each part is computed when it is first used.

    `gross`, `ceded` and `net` are SciPy distributions, or for draws a total for each. Every `risk`
    function prices them, and their `error` is their relative accuracy. They hold losses only,
    without premiums.
    """

    def __init__(
        self,
        source: Summand | Draws,
        point_estimate: TowerYear | None,
        draws: Sequence[TowerYear],
        progress: bool,
    ) -> None:
        self._source = source  # the model as the user passed it
        self._point_estimate = point_estimate  # None if the draws' medians are to serve
        self._draws = draws  # empty for a single model
        self._progress = progress
        self._representative = point_estimate or draws[0]
        self._paid: dict[Layer, Priceable] = {}

    @property
    def layers(self) -> tuple[Layer, ...]:
        """The layers that are priced.

        Returns
        -------
        tuple of Layer
            In the order given.
        """
        return tuple(self._representative.tower)

    def __repr__(self) -> str:
        description = "; ".join(map(str, self.layers))
        if self._draws:
            description += f", over {len(self._draws)} draws"
        return f"<A year under {description}: see .table()>"

    def _repr_html_(self) -> str:
        heading = "A year of each layer"
        if self._draws:
            heading += f", with 90% intervals from {len(self._draws)} draws"
        return html.view([html.Heading(heading), html.table_of(self.table())])

    @cached_property
    def gross(self) -> Total | Totals:
        """The year's losses before the treaty.

        Returns
        -------
        SciPy distribution, or Totals
            In the units of the losses. Draws give a total for each.
        """
        gross = self._part(TowerYear.gross, "Gross")
        self._caution_on(gross)
        return gross

    @cached_property
    def ceded(self) -> Total | Totals:
        """What all the layers pay in the year.

        Returns
        -------
        SciPy distribution, or Totals
            As for `gross`.
        """
        return self._part(TowerYear.ceded, "Ceded")

    @cached_property
    def net(self) -> Total | Totals:
        """What the cedant keeps.

        Returns
        -------
        SciPy distribution, or Totals
            As for `gross`.
        """
        net = self._part(TowerYear.net, "Net")
        if all(layer.limit < np.inf for layer in self.layers):
            self._caution_on(net)
        return net

    def table(self, *, interval: float = 0.9) -> pd.DataFrame:
        """A row for each layer, with figures for what it pays in a year.

        `expected_loss` and `sd` are its mean and standard deviation. `p_attach` is the chance that
        it pays anything, and `p_exhaust` that it pays all of its `annual_limit`. `premium` is the
        pure premium at the start of the year: with the expected reinstatement premiums, it equals
        the expected loss. Draws add intervals, as in `risk.table`.

        Returns
        -------
        DataFrame
            A row for each layer, in the order given, and those five columns. The chances are from
            0 to 1, and the rest are in the units of the losses. Draws add a `_lower` and an
            `_upper` column to each. `attrs["error"]` is the relative accuracy.
        """
        import pandas as pd

        checks.probability("interval", interval)
        columns: dict[str, Floats] = {}
        if self._point_estimate is not None:
            columns = dict(zip(FIGURES, self._point_estimate.figures.T, strict=True))
        if self._draws:
            # With shape (draws, layers, figures).
            figures = np.array([year.figures for year in self._tracked_draws("Layers")])
            drawn = {name: figures[:, :, i] for i, name in enumerate(FIGURES)}
            columns = with_intervals(drawn, columns, interval)
        index = pd.Index([str(layer) for layer in self.layers], name="layer")
        frame = pd.DataFrame(columns, index)
        years = self._draws or [self._representative]
        frame.attrs["error"] = max(total.error for year in years for total in year.in_layers)
        return frame

    def sample(self, years: int, rng: Seed = None) -> pd.DataFrame:
        """Independent, equally likely years, as for a capital model.

        With draws, each year first takes one of them, so the years follow `.predictive`.

        Returns
        -------
        DataFrame
            A row for each year. Its columns are `gross`, then what each layer pays after its annual
            terms, under the layer's name, and then `net`. They hold losses only, without premiums.
        """
        import pandas as pd

        size = checks.whole("years", years)
        models = self._draws or [self._representative]
        totals = sample_years(models, size, np.random.default_rng(rng))
        net = np.maximum(totals[:, 0] - totals[:, 1:].sum(axis=1), 0.0)
        frame = pd.DataFrame(totals, columns=["gross", *map(str, self.layers)])
        return frame.assign(net=net).rename_axis("year")

    def _tracked_draws(self, label: str) -> Iterable[TowerYear]:
        """The draws, behind a progress bar with this label."""
        return track(self._draws, len(self._draws), label, self._progress)

    def _part(self, compute: Callable[[TowerYear], SurvivalTable], label: str) -> Total | Totals:
        """The gross, ceded or net total, of the one model or of every draw."""
        if not isinstance(self._source, Draws):
            return Total(compute(self._representative))
        tables = Tables([compute(year) for year in self._tracked_draws(label)])
        point_estimate = None
        if self._point_estimate is not None:
            point_estimate = Total(compute(self._point_estimate))
        return Totals(tables, coords_of(self._source), point_estimate)

    def _caution_on(self, part: Total | Totals) -> None:
        """Warn if a bad year rests on one loss beyond the data. The first draw stands for all."""
        total = models_in(part)[0] if isinstance(part, Totals) else inner_model(part)
        year = self._representative
        caution_on_total(self._source, year.count, year.model, total)


def paid_by(year: Annual, layer: Layer) -> Priceable:
    """The distribution of what one of its layers pays next year, averaged over any draws."""
    if layer not in year.layers:
        raise ValueError(f"The model was not priced for {layer} with these terms: it is {year}.")
    if layer not in year._paid:
        if year._draws:
            tables = [draw.paid_by(layer) for draw in year._tracked_draws(str(layer))]
            year._paid[layer] = Predictive(Tables(tables))
        else:
            year._paid[layer] = year._representative.paid_by(layer)
    return year._paid[layer]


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
        its `lower`. With one from `fit_count`, each draw gets a rate of its own, so that the
        intervals allow for what is not known of the count.
    model : distribution, Fit, Bootstrap or Posterior
    layers : Layer, or a list of them
    rtol : float, optional
        The relative error to reach on grids: 1e-4 by default, and 2e-3 for each of many draws.
        Where annual terms tie the net or a tower's total to several sums, it is simulated.
    progress : bool
        Over draws, show a progress bar on standard error, if that is a terminal or a notebook.

    Returns
    -------
    Annual
        Its `table()` prices each layer. Its `gross`, `ceded` and `net` are the distributions of
        the year's totals, in the units of the losses.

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
    tower = tower_of(layers)
    draws = []
    if isinstance(model, Draws):
        counts, estimated_count = counts_for(count, model)
        estimated_model = any_model_of(estimate_of(model))
        shared_effort = Effort(accuracy(rtol, RTOL_OF_DRAWS), _YEARS_OF_A_DRAW)
        for drawn_count, drawn_model in zip(counts, models_in(model), strict=True):
            draws.append(TowerYear(drawn_count, drawn_model, tower, shared_effort))
    else:
        estimated_count = Count(count)
        estimated_model = model_in("model", model)
    point_estimate = None
    if estimated_model is not None:
        effort = Effort(accuracy(rtol, RTOL), _YEARS)
        point_estimate = TowerYear(estimated_count, estimated_model, tower, effort)
    _caution_on_layers(model, tower)
    return Annual(model, point_estimate, draws, progress)


def _caution_on_layers(model: Summand | Draws, tower: Sequence[Layer]) -> None:
    """Warn of layers that lie beyond the data, have no finite mean, or start below the model."""
    pricer = Pricer(model)
    starts = np.array([layer.attachment for layer in tower])
    # How much of one loss can matter to each layer.
    widths = np.array(
        [min(layer.limit, layer.aggregate_deductible + layer.annual_limit) for layer in tower]
    )
    if pricer.caution is not None or np.isinf(widths).any():
        pricer.layer(starts, starts + widths)  # only for the warnings that it collects
        pricer.report()
    lower = lower_of(model)
    if starts.min() < lower * (1 - SAME):
        warn(
            f"A layer attaches at {starts.min():,.10g}, but the model and its count only describe "
            f"losses from {lower:,.10g} up. What smaller losses pay into it is left out.",
            TailWarning,
        )
