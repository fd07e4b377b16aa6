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
from functools import partial
from typing import TYPE_CHECKING, Any, overload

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
from erlmix_dist._support.types import Floats, Numbers, SciPyDistribution, Values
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

_MAX_VALUES = 50_000_000
Model = Fit | Observations | Priceable | SciPyDistribution


@overload
def value_at_risk(model: Model, p: ArrayLike) -> Values: ...
@overload
def value_at_risk(model: Draws, p: ArrayLike) -> xr.DataArray: ...
def value_at_risk(model: Draws | Model, p: ArrayLike) -> xr.DataArray | Values:
    """VaR: the least x with P(X <= x) >= p.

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

    Examples
    --------
    >>> from scipy import stats
    >>> print(round(mean_excess(stats.expon(scale=500), 2000), 6))
    500.0
    """

    def compute(pricer: Pricer, retention: Floats) -> Floats:
        log_premium, log_survival = (
            pricer.log_layer(retention, np.inf),
            pricer.priced.logsf(retention),
        )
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
    if isinstance(model, Draws) and (share := inner_model(model).infinite_share(1)):
        frame["infinite_share"] = share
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

    Examples
    --------
    >>> from scipy import stats
    >>> print(round(return_level(stats.pareto(2), 200, rate=50), 6))
    100.0
    """
    rates, periods = _rates(model, rate), checks.floats("years", years)
    if (bad := ~((periods * rates.min() > 1) & (periods < np.inf))).any():
        raise ValueError(
            f"years must be finite and above 1 / rate ({1 / rates.min():.4g}), the mean time "
            f"between any two losses, not {periods[bad][0]:g}."
        )

    def compute(pricer: Pricer, years: Floats) -> Floats:
        share = 1 / ((rates if rates.size > 1 else rates[0]) * years)
        return pricer.value_at_risk(1 - share, share)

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

    lower, tops = lower_of(model), np.ravel(_amounts("limits", limits))
    starts = np.ravel(_amounts("deductibles", lower if deductibles is None else deductibles))
    if tops.size == 0 or starts.size == 0:
        raise ValueError("limits and deductibles each need at least one amount.")
    base = tops.min() if base_limit is None else checks.number("base_limit", base_limit)
    if starts.min() < lower * (1 - SAME):
        raise ValueError(
            f"A deductible is {starts.min():,.10g}, but the model says nothing below {lower:,.10g}."
        )
    if not starts.max() < min(tops.min(), base):
        raise ValueError(
            f"Every limit must be above every deductible, but {min(tops.min(), base):,.10g} is not "
            f"above {starts.max():,.10g}. A limit caps the loss, not the payment."
        )
    index = pd.MultiIndex.from_product([starts, tops], names=["deductible", "limit"])
    starts, tops = np.repeat(starts, tops.size), np.tile(tops, starts.size)

    def compute(pricer: Pricer) -> dict[str, Floats]:
        payment, floor = pricer.layer(starts, tops), np.full(starts.size, lower)
        with np.errstate(invalid="ignore", divide="ignore"):
            factor = payment / pricer.layer(starts, np.full(starts.size, base))
            credit = pricer.layer(floor, np.maximum(starts, lower)) / pricer.layer(floor, tops)
        factor = np.where(tops == base, 1.0, factor)
        return {"payment": payment, "limit_factor": factor, "deductible_credit": credit}

    return _frame(model, compute, interval, index)


def _frame(
    model: Draws | Model,
    compute: Callable[[Pricer], dict[str, Floats]],
    interval: float,
    index: pd.Index,
) -> pd.DataFrame:
    """A table, with intervals if there are draws, and repeated for any rows of a regression."""
    import pandas as pd

    pricer = Pricer(model)
    if rows := rows_in(model):
        pairs = pd.DataFrame(dict([rows])).merge(index.to_frame(index=False), how="cross")
        index = pd.MultiIndex.from_frame(pairs)
    columns = {name: values.reshape(-1, len(index)) for name, values in compute(pricer).items()}
    if isinstance(model, Draws) and "draw" in coords_of(model):
        own = {} if (estimate := estimate_of(model)) is None else compute(Pricer(estimate))
        columns = with_intervals(columns, own, interval)
    pricer.report()
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def _rates(model: Draws | Model, rate: Numbers) -> Floats:
    """With shape (draws, 1), or (1, 1)."""
    rates = checks.floats("rate", rate)
    shape = tuple(sizes_of(model).values()) if isinstance(model, Draws) else ()
    if rates.shape not in ((), shape):
        raise ValueError(
            f"rate must be one number, or one for each draw, not of shape {rates.shape}."
        )
    for end in (rates.min(), rates.max()):
        checks.positive("rate", end)
    return rates.reshape(-1, 1)


def _levels(p: Numbers) -> Floats:
    levels = checks.floats("p", p)
    bad = ~((levels > 0) & (levels < 1))
    if bad.any():
        raise ValueError(
            "p must be a confidence level strictly between 0 and 1, such as 0.99, "
            f"not {levels[bad][0]:g}."
        )
    return levels


def _amounts(name: str, values: Numbers) -> Floats:
    amounts = checks.floats(name, values)
    bad = ~(amounts >= 0)
    if bad.any():
        raise ValueError(f"{name} must be an amount of at least 0, not {amounts[bad][0]:g}.")
    return amounts


def _by_row(name: str, given: Any, rows: tuple[str, np.ndarray] | None) -> bool:
    """Whether this argument has a value for each row of a regression."""
    if rows is None or type(given).__name__ != "Series":
        return False
    own = given.index.to_flat_index() if hasattr(given, "index") else rows[1][: len(given)]
    if len(given) != len(rows[1]) or not np.array_equal(own, rows[1]):
        raise ValueError(
            f"{name} is a Series, and so has a value for each row, but its length or its index is "
            "not that of the rows."
        )
    return True


def _measure(model: Any, name: str, compute: Callable[..., Floats], **given: Any) -> Any:
    """`compute` at the arguments, which are checked by their names."""
    check: dict[str, Callable[..., Floats]] = {
        "p": _levels,
        "years": partial(checks.floats, "years"),
    }
    arguments = {key: check.get(key, partial(_amounts, key))(given[key]) for key in given}
    pricer, rows = Pricer(model), rows_in(model)
    by_row = {
        key: np.tile(arguments.pop(key), len(inner_model(model)) // len(given[key]))[:, None]
        for key in given
        if _by_row(key, given[key], rows)
    }
    try:
        arrays = dict(zip(arguments, np.broadcast_arrays(*arguments.values()), strict=True))
    except ValueError:
        shapes = " and ".join(f"{key} {array.shape}" for key, array in arguments.items())
        raise ValueError(f"The shapes of {shapes} do not broadcast.") from None
    points = max((array.size for array in arrays.values()), default=1)
    if rows and points * len(inner_model(model)) > _MAX_VALUES:
        raise ValueError(
            f"Each row would be priced at all {points:,} amounts, which passes the limit of "
            f"{_MAX_VALUES:,} values. For one amount for each row, pass a pandas Series."
        )
    values = compute(pricer, **by_row, **{key: array.ravel() for key, array in arrays.items()})
    pricer.report()
    if isinstance(model, Draws):
        return labelled(model, name, values, arrays)
    return values.reshape(next(iter(arrays.values())).shape)[()]
