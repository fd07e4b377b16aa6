"""What each layer would have paid in past years."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from erlmix_dist._data.observations import Observations
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._results.draws import Draws
from erlmix_dist._results.fit import Fit, require_fit
from erlmix_dist._support.amounts import SAME
from erlmix_dist._support.by_year import ByYear, list_years
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import ErlmixWarning, warn
from erlmix_dist._totals.hidden_losses import sums_by
from erlmix_dist._totals.layers import Layer, part_in, recovery, tower_of
from erlmix_dist.treaty._annual import Annual, annual, paid_by
from erlmix_dist.treaty._count import fit_count
from erlmix_dist.treaty._exposure import Exposure, exposure_of_claims, years_of_claims

if TYPE_CHECKING:
    import pandas as pd

_JUST_BELOW = 1 - 1e-6  # an amount times this lies below any point mass on it


class _Range(NamedTuple):
    """The least and the most that a figure can be in each year, given what is known of the rows."""

    least: Floats
    most: Floats


def experience(
    claims: Observations | Fit,
    layers: Layer | Sequence[Layer],
    *,
    exposure: ByYear | None = None,
    next_exposure: float | None = None,
    model: Annual | Fit | Draws | None = None,
) -> pd.DataFrame:
    """What each layer would have paid in each past year, at next year's level.

    A year's total in the layer is scaled to next year's exposure, and the annual terms are applied
    to that. The amounts are used as they are, so trend them when you read them.

    Parameters
    ----------
    claims : Observations with years, or a Fit of them
    layers : Layer, or a list of them
    exposure, next_exposure
        As for `fit_count`.
    model : optional
        What `annual` returned for these layers. Or a fit or its draws, whose count is then fitted.

    Returns
    -------
    DataFrame
        A row for each year, and the column `count`. Under each layer's name are `paid`;
        `burning_cost`, the mean of `paid` so far, weighted by exposure, whose last row is that of
        all the years; and with a model `percentile`, from 0 to 1, which counts half of any tie.
        If some rows are censored or banded, each figure also has a `_lower` and an `_upper`
        column, and is NaN where those differ.

    Examples
    --------
    >>> claims = Observations([150, 400, 90, 260], years=[2021, 2021, 2022, 2024])
    >>> print(experience(claims, Layer(100, 200))["200 xs 100"].round(1))
           paid  burning_cost
    year
    2021  250.0         250.0
    2022    0.0         125.0
    2023    0.0          83.3
    2024  160.0         102.5
    """
    import pandas as pd

    tower = tower_of(layers)
    data = _claims_in(claims)
    cover = exposure_of_claims(data, "treaty.experience", exposure, next_exposure)
    year = next_year_under(model, tower, exposure, next_exposure)
    kept = cover.past > 0
    has_ranges = bool((data.left != data.right).any())

    counts = _sum_by_year(data, cover, np.ones(len(data)))[kept]
    columns: dict[tuple[str, str], np.ndarray] = {("count", ""): counts.round().astype(np.int64)}
    for layer in tower:
        _warn_of_hidden_losses(data, layer)
        paid = _Range(*(_paid(data, ends, cover, layer) for ends in (data.left, data.right)))
        figures = {
            "paid": paid,
            "burning_cost": _Range(*(_mean_so_far(end, cover.past[kept]) for end in paid)),
        }
        if year is not None:
            distribution = paid_by(year, layer)
            figures["percentile"] = _Range(*(_percentiles(distribution, end) for end in paid))
        for name, (least, most) in figures.items():
            columns[str(layer), name] = np.where(least == most, least, np.nan)
            if has_ranges:
                columns[str(layer), f"{name}_lower"] = least
                columns[str(layer), f"{name}_upper"] = most
    return pd.DataFrame(columns, pd.Index(cover.years[kept], name="year"))


def next_year_under(
    model: Annual | Fit | Draws | None,
    tower: Sequence[Layer],
    exposure: ByYear | None,
    next_exposure: float | None,
) -> Annual | None:
    """The priced year that the user passed, or that follows from their fit."""
    if model is None or isinstance(model, Annual):
        return model
    if not isinstance(model, Fit | Draws):
        raise TypeError(
            "model must be what treaty.annual returns, or a fit or its draws, "
            f"not {type(model).__name__}."
        )
    return annual(fit_count(model, exposure=exposure, next_exposure=next_exposure), model, tower)


def _claims_in(claims: Observations | Fit) -> Observations:
    if isinstance(claims, Fit):
        return require_fit(claims, "treaty.experience")
    if not isinstance(claims, Observations):
        raise TypeError(f"claims must be Observations or a Fit, not {type(claims).__name__}.")
    return claims


def _sum_by_year(data: Observations, cover: Exposure, values: Floats) -> Floats:
    """Of a value for each row, times its count."""
    year_of_row = years_of_claims(data, "treaty.experience") - cover.years[0]
    weighted = data.counts * np.where(data.counts > 0, values, 0.0)
    return sums_by(year_of_row, weighted, cover.years.size)


def _paid(data: Observations, amounts: Floats, cover: Exposure, layer: Layer) -> Floats:
    """In each year that is kept, if the rows had these amounts."""
    kept = cover.past > 0
    in_layer = _sum_by_year(data, cover, part_in(layer, amounts))[kept]
    return recovery(layer, in_layer * cover.next_year / cover.past[kept])


def _mean_so_far(paid: Floats, exposures: Floats) -> Floats:
    return np.cumsum(paid * exposures) / np.cumsum(exposures)


def _percentiles(distribution: Priceable, amounts: Floats) -> Floats:
    above = np.exp(distribution.logsf(amounts)[0])
    at_or_above = np.where(amounts > 0, np.exp(distribution.logsf(amounts * _JUST_BELOW)[0]), 1.0)
    return 1 - (above + at_or_above) / 2


def _warn_of_hidden_losses(data: Observations, layer: Layer) -> None:
    """A window that does not cover a layer hid losses that would have reached it."""
    is_blind = (data.lower > layer.attachment * (1 + SAME)) | (data.upper < np.inf)
    if is_blind.any():
        years = np.unique(years_of_claims(data, "treaty.experience")[is_blind])
        warn(
            f"In {list_years(years)}, some losses that would reach {layer} went unrecorded, "
            "outside their rows' bounds. Those years understate what it would have paid.",
            ErlmixWarning,
        )
