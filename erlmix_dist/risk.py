"""Risk measures and premiums.

Every function takes a `model` and broadcasts over its other arguments.

========================================  ====================================================
A distribution or a `Fit`                 NumPy values; by quadrature for SciPy's own
`Observations`                            NumPy values, from the Kaplan-Meier or Turnbull
                                          estimate; NaN, with a warning, where data cannot tell
A `Posterior` or a `Bootstrap`            an `xarray.DataArray` with a value for each draw
A regression's `predict(rows)`            the same, with a value for each row
========================================  ====================================================

A truncated model describes a loss given that it is in the window, and so do its risk measures.
`p` is a confidence level such as 0.99, never an exceedance probability. For a regression's rows,
an amount that is a pandas or polars Series has one value for each row.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, overload

import numpy as np
from numpy.typing import ArrayLike

from erlmix_dist._data.observations import Observations
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._results.draws import (
    Draws,
    coords_of,
    estimate_of,
    labelled,
    rows_in,
    sizes_of,
    with_intervals,
)
from erlmix_dist._results.fit import Fit
from erlmix_dist._results.pricing import Pricer, lower_of
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import SAME
from erlmix_dist._support.types import Floats, SciPyDistribution, Values
from erlmix_dist._support.warnings import UndefinedWarning, warn

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

__all__ = [
    "layer_premium",
    "limit_factors",
    "limited_mean",
    "mean_excess",
    "return_level",
    "return_period",
    "stop_loss",
    "table",
    "tail_value_at_risk",
    "value_at_risk",
]

_MAX_VALUES = 50_000_000  # that one call may compute for a regression's rows: 400 MB of results

Model = Fit | Observations | Priceable | SciPyDistribution


@overload
def value_at_risk(model: Model, p: ArrayLike) -> Values: ...
@overload
def value_at_risk(model: Draws, p: ArrayLike) -> xr.DataArray: ...
def value_at_risk(model: Draws | Model, p: ArrayLike) -> xr.DataArray | Values:
    """VaR: the least x with P(X <= x) >= p.

    Returns
    -------
    float, ndarray or DataArray
        Amounts in the units of the losses, in the shape of `p`. Draws and a regression's rows add
        their dimensions in front.

    Examples
    --------
    >>> from scipy import stats
    >>> print(round(value_at_risk(stats.pareto(2), 0.99), 6))
    10.0
    """
    return _measure(model, "VaR", Pricer.value_at_risk, p=p)


@overload
def tail_value_at_risk(model: Model, p: ArrayLike) -> Values: ...
@overload
def tail_value_at_risk(model: Draws, p: ArrayLike) -> xr.DataArray: ...
def tail_value_at_risk(model: Draws | Model, p: ArrayLike) -> xr.DataArray | Values:
    """TVaR: VaR + E[(X - VaR)+] / (1 - p), the mean of the worst 1 - p of outcomes.

    This is E[X | X > VaR] unless VaR falls on a point mass (Yin, Lin and Yuan 2016, 2.11).

    Returns
    -------
    float, ndarray or DataArray
        Amounts in the units of the losses, or inf if the mean is infinite, in the shape of `p`.
        Draws and a regression's rows add their dimensions in front.

    Examples
    --------
    >>> from scipy import stats
    >>> print(round(tail_value_at_risk(stats.pareto(2), 0.99), 6))
    20.0
    """
    return _measure(model, "TVaR", Pricer.tail_value_at_risk, p=p)


@overload
def stop_loss(model: Model, retention: ArrayLike, *, moment: int = 1) -> Values: ...
@overload
def stop_loss(model: Draws, retention: ArrayLike, *, moment: int = 1) -> xr.DataArray: ...
def stop_loss(
    model: Draws | Model, retention: ArrayLike, *, moment: int = 1
) -> xr.DataArray | Values:
    """E[(X - retention)+ ** moment]: by default, the stop-loss premium.

    Returns
    -------
    float, ndarray or DataArray
        Values in the units of the losses to the power `moment`, in the shape of `retention`. Draws
        and a regression's rows add their dimensions in front.

    Examples
    --------
    >>> from scipy import stats
    >>> print(round(stop_loss(stats.pareto(2), 10), 6))
    0.1
    """
    power = checks.whole("moment", moment)

    def compute(pricer: Pricer, retention: Floats) -> Floats:
        return pricer.layer(retention, np.inf, power)

    return _measure(model, "stop_loss", compute, retention=retention)


@overload
def layer_premium(
    model: Model, attachment: ArrayLike, limit: ArrayLike, *, moment: int = 1
) -> Values: ...
@overload
def layer_premium(
    model: Draws, attachment: ArrayLike, limit: ArrayLike, *, moment: int = 1
) -> xr.DataArray: ...
def layer_premium(
    model: Draws | Model, attachment: ArrayLike, limit: ArrayLike, *, moment: int = 1
) -> xr.DataArray | Values:
    """E[min((X - attachment)+, limit) ** moment]. `limit` is the layer's width, and may be inf.

    The layer's variance is `layer_premium(..., moment=2) - layer_premium(...) ** 2`.

    Returns
    -------
    float, ndarray or DataArray
        Values in the units of the losses to the power `moment`, in the shape of `attachment` and
        `limit` broadcast together. Draws and a regression's rows add their dimensions in front.

    Examples
    --------
    >>> from scipy import stats
    >>> print(round(layer_premium(stats.pareto(2), attachment=10, limit=10), 6))
    0.05
    """
    power = checks.whole("moment", moment)

    def compute(pricer: Pricer, attachment: Floats, limit: Floats) -> Floats:
        return pricer.layer(attachment, attachment + limit, power)

    checks.same_index(attachment=attachment, limit=limit)
    return _measure(model, "layer_premium", compute, attachment=attachment, limit=limit)


@overload
def limited_mean(model: Model, limit: ArrayLike) -> Values: ...
@overload
def limited_mean(model: Draws, limit: ArrayLike) -> xr.DataArray: ...
def limited_mean(model: Draws | Model, limit: ArrayLike) -> xr.DataArray | Values:
    """E[min(X, limit)].

    Returns
    -------
    float, ndarray or DataArray
        Amounts in the units of the losses, in the shape of `limit`. Draws and a regression's rows
        add their dimensions in front.

    Examples
    --------
    >>> from scipy import stats
    >>> print(round(limited_mean(stats.pareto(2), 10), 6))
    1.9
    """

    def compute(pricer: Pricer, limit: Floats) -> Floats:
        return pricer.layer(np.zeros_like(limit), limit)

    return _measure(model, "limited_mean", compute, limit=limit)


@overload
def mean_excess(model: Model, retention: ArrayLike) -> Values: ...
@overload
def mean_excess(model: Draws, retention: ArrayLike) -> xr.DataArray: ...
def mean_excess(model: Draws | Model, retention: ArrayLike) -> xr.DataArray | Values:
    """E[X - retention | X > retention]. It is NaN, with a warning, where no loss is that large.

    Returns
    -------
    float, ndarray or DataArray
        Amounts in the units of the losses, in the shape of `retention`. Draws and a regression's
        rows add their dimensions in front.

    Examples
    --------
    >>> from scipy import stats
    >>> print(round(mean_excess(stats.expon(scale=500), 2000), 6))
    500.0
    """

    def compute(pricer: Pricer, retention: Floats) -> Floats:
        log_premium = pricer.log_layer(retention, np.inf)
        log_survival = pricer.priced.logsf(retention)
        if (log_survival == -np.inf).any():
            warn("The mean excess is NaN where no loss exceeds the retention.", UndefinedWarning)
        with np.errstate(invalid="ignore"):
            return np.exp(log_premium - log_survival)

    return _measure(model, "mean_excess", compute, retention=retention)


def table(
    model: Draws | Model, p: ArrayLike = (0.9, 0.95, 0.99, 0.995), *, interval: float = 0.9
) -> pd.DataFrame:
    """VaR and TVaR, with a row for each level.

    A `Posterior` gives medians and a `Bootstrap` gives its fit's own values, each with the
    columns `VaR_lower`, `VaR_upper`, `TVaR_lower` and `TVaR_upper` of a central `interval`. Where
    some draws have no finite mean, `infinite_share` is their share. They are never dropped.

    Returns
    -------
    DataFrame
        The columns `VaR` and `TVaR`, in the units of the losses, and any intervals. The index is
        `p`, after the row for a regression.

    Examples
    --------
    >>> from scipy import stats
    >>> print(table(stats.pareto(2), [0.99, 0.9999]).round(2))
              VaR   TVaR
    p
    0.9900   10.0   20.0
    0.9999  100.0  200.0
    """
    import pandas as pd

    levels = np.ravel(_levels(p))

    def compute(pricer: Pricer) -> dict[str, Floats]:
        var = pricer.value_at_risk(levels)
        return {"VaR": var, "TVaR": pricer.tail_value_at_risk(levels, var)}

    frame = _frame(model, compute, interval, pd.Index(levels, name="p"))
    if isinstance(model, Draws):
        infinite_share = inner_model(model).infinite_share(1)
        if infinite_share:
            frame["infinite_share"] = infinite_share
    return frame


@overload
def return_period(model: Model, amount: ArrayLike, *, rate: ArrayLike) -> Values: ...
@overload
def return_period(model: Draws, amount: ArrayLike, *, rate: ArrayLike) -> xr.DataArray: ...
def return_period(
    model: Draws | Model, amount: ArrayLike, *, rate: ArrayLike
) -> xr.DataArray | Values:
    """The mean number of years between losses above `amount`: 1 / (rate P(X > amount)).

    `rate` is the yearly number of all the losses that the model describes, as from
    `treaty.yearly_rate`: one number, or one for each draw.

    Returns
    -------
    float, ndarray or DataArray
        Years, or inf where no loss is that large, in the shape of `amount`. Draws and a
        regression's rows add their dimensions in front.

    Examples
    --------
    >>> from scipy import stats
    >>> print(round(return_period(stats.pareto(2), 100, rate=50), 6))
    200.0
    """
    rates = _rates(model, rate)

    def compute(pricer: Pricer, amount: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / (rates * pricer.survival(amount))

    return _measure(model, "return_period", compute, amount=amount)


@overload
def return_level(model: Model, years: ArrayLike, *, rate: ArrayLike) -> Values: ...
@overload
def return_level(model: Draws, years: ArrayLike, *, rate: ArrayLike) -> xr.DataArray: ...
def return_level(
    model: Draws | Model, years: ArrayLike, *, rate: ArrayLike
) -> xr.DataArray | Values:
    """The loss that is passed once in `years`, on average. `rate` is as for `return_period`.

    Returns
    -------
    float, ndarray or DataArray
        Amounts in the units of the losses, in the shape of `years`. Draws and a regression's rows
        add their dimensions in front.

    Examples
    --------
    >>> from scipy import stats
    >>> print(round(return_level(stats.pareto(2), 200, rate=50), 6))
    100.0
    """
    rates = _rates(model, rate)
    periods = checks.floats("years", years)
    bad = ~((periods * rates.min() > 1) & (periods < np.inf))
    if bad.any():
        raise ValueError(
            f"years must be finite and above 1 / rate ({1 / rates.min():.4g}), the mean time "
            f"between any two losses, not {periods[bad][0]:g}."
        )
    if rates.size == 1:
        rates = rates[0]  # so that all the draws share one row of levels

    def compute(pricer: Pricer, years: Floats) -> Floats:
        chance_above = 1 / (rates * years)
        return pricer.value_at_risk(1 - chance_above, chance_above)

    return _measure(model, "return_level", compute, years=years)


def limit_factors(
    model: Draws | Model,
    limits: ArrayLike,
    deductibles: ArrayLike | None = None,
    *,
    base_limit: float | None = None,
    interval: float = 0.9,
) -> pd.DataFrame:
    """Increased-limit factors and deductible credits, with a row for each deductible and limit.

    A limit caps the loss, so the policy pays (min(X, limit) - deductible)+, and `payment` is the
    mean of that. `limit_factor` is its ratio to the payment under `base_limit`, by default the
    lowest limit. `deductible_credit` is the share that the deductible saves, against none. For a
    truncated model "none" is its `lower`, since it says nothing below. Draws add intervals.

    Returns
    -------
    DataFrame
        The columns `payment`, in the units of the losses, and the ratios `limit_factor` and
        `deductible_credit`. Draws add a `_lower` and an `_upper` column to each. The index is
        (`deductible`, `limit`), after the row for a regression.

    Examples
    --------
    >>> from scipy import stats
    >>> print(limit_factors(stats.lomax(2, scale=1000), [1000, 9000], [0, 250]).round(2))
                       payment  limit_factor  deductible_credit
    deductible limit
    0.0        1000.0    500.0          1.00               0.00
               9000.0    900.0          1.80               0.00
    250.0      1000.0    300.0          1.00               0.40
               9000.0    700.0          2.33               0.22
    """
    import pandas as pd

    lower = lower_of(model)
    limits = np.ravel(_amounts("limits", limits))
    if deductibles is None:
        deductibles = lower
    deductibles = np.ravel(_amounts("deductibles", deductibles))
    if limits.size == 0 or deductibles.size == 0:
        raise ValueError("limits and deductibles each need at least one amount.")
    base = limits.min() if base_limit is None else checks.number("base_limit", base_limit)
    _check_deductibles(deductibles, lower, lowest_limit=min(limits.min(), base))

    # These have an entry for each row of the table.
    index = pd.MultiIndex.from_product([deductibles, limits], names=["deductible", "limit"])
    row_deductibles = np.repeat(deductibles, limits.size)
    row_limits = np.tile(limits, deductibles.size)
    row_bases = np.full(len(index), base)
    row_lowers = np.full(len(index), lower)

    def compute(pricer: Pricer) -> dict[str, Floats]:
        payment = pricer.layer(row_deductibles, row_limits)
        with np.errstate(invalid="ignore", divide="ignore"):
            factor = payment / pricer.layer(row_deductibles, row_bases)
            saved = pricer.layer(row_lowers, np.maximum(row_deductibles, lower))
            credit = saved / pricer.layer(row_lowers, row_limits)
        factor = np.where(row_limits == base, 1.0, factor)
        return {"payment": payment, "limit_factor": factor, "deductible_credit": credit}

    return _frame(model, compute, interval, index)


def _check_deductibles(deductibles: Floats, lower: float, lowest_limit: float) -> None:
    """Refuse any that are below the model's `lower`, or that leave a limit nothing to pay."""
    if deductibles.min() < lower * (1 - SAME):
        raise ValueError(
            f"A deductible is {deductibles.min():,.10g}, but the model says nothing below "
            f"{lower:,.10g}."
        )
    if not deductibles.max() < lowest_limit:
        raise ValueError(
            f"Every limit must be above every deductible, but {lowest_limit:,.10g} is not "
            f"above {deductibles.max():,.10g}. A limit caps the loss, not the payment."
        )


def _frame(
    model: Draws | Model,
    compute: Callable[[Pricer], dict[str, Floats]],
    interval: float,
    index: pd.Index,
) -> pd.DataFrame:
    """A table, with intervals if there are draws, and repeated for any rows of a regression."""
    import pandas as pd

    pricer = Pricer(model)
    rows = rows_in(model)
    if rows is not None:
        dimension, labels = rows
        pairs = pd.DataFrame({dimension: labels}).merge(index.to_frame(index=False), how="cross")
        index = pd.MultiIndex.from_frame(pairs)
    columns = {name: values.reshape(-1, len(index)) for name, values in compute(pricer).items()}
    if isinstance(model, Draws) and "draw" in coords_of(model):
        estimate = estimate_of(model)
        estimated_columns = {}
        if estimate is not None:
            estimated_columns = compute(Pricer(estimate))
        columns = with_intervals(columns, estimated_columns, interval)
    pricer.report()
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def _rates(model: Draws | Model, rate: ArrayLike) -> Floats:
    """The user's yearly `rate`, checked, with shape (draws, 1) or (1, 1)."""
    rates = checks.floats("rate", rate)
    allowed_shapes: list[tuple[int, ...]] = [()]
    if isinstance(model, Draws):
        allowed_shapes.append(tuple(sizes_of(model).values()))
    if rates.shape not in allowed_shapes:
        raise ValueError(
            f"rate must be one number, or one for each draw, not of shape {rates.shape}."
        )
    checks.positive("rate", rates.min())
    checks.positive("rate", rates.max())
    return rates.reshape(-1, 1)


def _levels(p: ArrayLike) -> Floats:
    """The user's confidence levels, checked."""
    levels = checks.floats("p", p)
    bad = ~((levels > 0) & (levels < 1))
    if bad.any():
        raise ValueError(
            "p must be a confidence level strictly between 0 and 1, such as 0.99, "
            f"not {levels[bad][0]:g}."
        )
    return levels


def _amounts(name: str, values: ArrayLike) -> Floats:
    """The user's amounts, checked. They may be inf."""
    amounts = checks.floats(name, values)
    bad = ~(amounts >= 0)
    if bad.any():
        raise ValueError(f"{name} must be an amount of at least 0, not {amounts[bad][0]:g}.")
    return amounts


def _measure(
    model: Draws | Model, name: str, compute: Callable[..., Floats], **given: ArrayLike
) -> xr.DataArray | Values:
    """Check the arguments, evaluate a measure at them, and give the result their shape.

    `compute` takes a `Pricer` and the arguments by keyword. Each is flat, or is a column if it has
    a value for each row of a regression. It returns an array of shape (draws, points).
    """
    arguments = {key: _checked_argument(key, value) for key, value in given.items()}
    pricer = Pricer(model)
    by_row = {}
    if isinstance(model, Draws):
        by_row = _arguments_by_row(model, given, arguments)
    shared = _broadcast({key: array for key, array in arguments.items() if key not in by_row})
    if isinstance(model, Draws):
        _check_result_size(model, shared)

    flat = {key: array.ravel() for key, array in shared.items()}
    values = compute(pricer, **by_row, **flat)
    pricer.report()
    if isinstance(model, Draws):
        return labelled(model, name, values, shared)
    shape = next(iter(shared.values())).shape
    return values.reshape(shape)[()]  # which makes a scalar of an array with no dimensions


def _checked_argument(name: str, values: ArrayLike) -> Floats:
    """An argument's name says what it must be. All but `p` and `years` are amounts."""
    if name == "p":
        return _levels(values)
    if name == "years":
        return checks.floats(name, values)
    return _amounts(name, values)


def _arguments_by_row(
    model: Draws, given: dict[str, ArrayLike], checked: dict[str, Floats]
) -> dict[str, Floats]:
    """Those that were given as a Series for a regression's rows, with shape (draws * rows, 1)."""
    rows = rows_in(model)
    if rows is None:
        return {}
    _, labels = rows
    by_row = {}
    for name, values in given.items():
        if type(values).__name__ != "Series":  # of pandas or of polars, without importing either
            continue
        index = getattr(values, "index", None)  # polars has none
        is_aligned = index is None or np.array_equal(index.to_flat_index(), labels)
        if len(checked[name]) != len(labels) or not is_aligned:
            raise ValueError(
                f"{name} is a Series, and so has a value for each row, but its length or its index "
                "is not that of the rows."
            )
        draws = len(inner_model(model)) // len(labels)
        by_row[name] = np.tile(checked[name], draws)[:, None]
    return by_row


def _broadcast(arguments: dict[str, Floats]) -> dict[str, Floats]:
    """The arguments in one shape, or a refusal that names them."""
    try:
        return dict(zip(arguments, np.broadcast_arrays(*arguments.values()), strict=True))
    except ValueError:
        shapes = " and ".join(f"{key} {array.shape}" for key, array in arguments.items())
        raise ValueError(f"The shapes of {shapes} do not broadcast.") from None


def _check_result_size(model: Draws, arguments: dict[str, Floats]) -> None:
    """Refuse to price every row of a regression at very many amounts, as is seldom meant."""
    points = max((array.size for array in arguments.values()), default=1)
    if rows_in(model) is not None and points * len(inner_model(model)) > _MAX_VALUES:
        raise ValueError(
            f"Each row would be priced at all {points:,} amounts, which passes the limit of "
            f"{_MAX_VALUES:,} values. For one amount for each row, pass a pandas Series."
        )
