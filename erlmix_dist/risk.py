"""Risk measures and premiums, in closed form.

Every function takes a `model` and broadcasts over its other arguments.

========================================  ====================================================
A distribution or a `Fit`                 NumPy values; by quadrature for SciPy's own
`Observations`                            NumPy values, from the Kaplan-Meier or Turnbull
                                          estimate; NaN, with a warning, where data cannot tell
A `Posterior` or a `Bootstrap`            an `xarray.DataArray` with a value for each draw
========================================  ====================================================

A truncated model describes a loss given that it is in the window, and so do its risk measures.
`p` is a confidence level such as 0.99, never an exceedance probability.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from erlmix_dist._data.observations import Observations
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._results.draws import Draws, interval_of
from erlmix_dist._results.fit import Fit
from erlmix_dist._results.pricing import Pricer
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats, Numbers, SciPyDistribution, Values
from erlmix_dist._support.warnings import UndefinedWarning, warn

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

__all__ = [
    "layer_premium",
    "limited_mean",
    "mean_excess",
    "stop_loss",
    "table",
    "tail_value_at_risk",
    "value_at_risk",
]

Model = Fit | Observations | Priceable | SciPyDistribution


@overload
def value_at_risk(model: Model, p: ArrayLike) -> Values: ...
@overload
def value_at_risk(model: Draws, p: ArrayLike) -> xr.DataArray: ...
def value_at_risk(model: Draws | Model, p: ArrayLike) -> xr.DataArray | Values:
    """VaR: the least x with P(X <= x) >= p."""
    return _measure(model, "VaR", Pricer.value_at_risk, p=_levels(p))


@overload
def tail_value_at_risk(model: Model, p: ArrayLike) -> Values: ...
@overload
def tail_value_at_risk(model: Draws, p: ArrayLike) -> xr.DataArray: ...
def tail_value_at_risk(model: Draws | Model, p: ArrayLike) -> xr.DataArray | Values:
    """TVaR: VaR + E[(X - VaR)+] / (1 - p), the mean of the worst 1 - p of outcomes.

    This is E[X | X > VaR] unless VaR falls on a point mass (Yin, Lin and Yuan 2016, 2.11).
    """
    return _measure(model, "TVaR", Pricer.tail_value_at_risk, p=_levels(p))


@overload
def stop_loss(model: Model, retention: ArrayLike, *, moment: int = 1) -> Values: ...
@overload
def stop_loss(model: Draws, retention: ArrayLike, *, moment: int = 1) -> xr.DataArray: ...
def stop_loss(
    model: Draws | Model, retention: ArrayLike, *, moment: int = 1
) -> xr.DataArray | Values:
    """E[(X - retention)+ ** moment]: by default, the stop-loss premium."""
    power = checks.whole("moment", moment)

    def compute(pricer: Pricer, retention: Floats) -> Floats:
        return pricer.layer(retention, np.inf, power)

    return _measure(model, "stop_loss", compute, retention=_amounts("retention", retention))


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
    """
    power = checks.whole("moment", moment)

    def compute(pricer: Pricer, attachment: Floats, limit: Floats) -> Floats:
        return pricer.layer(attachment, attachment + limit, power)

    checks.same_index(attachment=attachment, limit=limit)
    layer = {"attachment": _amounts("attachment", attachment), "limit": _amounts("limit", limit)}
    return _measure(model, "layer_premium", compute, **layer)


@overload
def limited_mean(model: Model, limit: ArrayLike) -> Values: ...
@overload
def limited_mean(model: Draws, limit: ArrayLike) -> xr.DataArray: ...
def limited_mean(model: Draws | Model, limit: ArrayLike) -> xr.DataArray | Values:
    """E[min(X, limit)]."""

    def compute(pricer: Pricer, limit: Floats) -> Floats:
        return pricer.layer(np.zeros_like(limit), limit)

    return _measure(model, "limited_mean", compute, limit=_amounts("limit", limit))


@overload
def mean_excess(model: Model, retention: ArrayLike) -> Values: ...
@overload
def mean_excess(model: Draws, retention: ArrayLike) -> xr.DataArray: ...
def mean_excess(model: Draws | Model, retention: ArrayLike) -> xr.DataArray | Values:
    """E[X - retention | X > retention]. It is NaN, with a warning, where no loss is that large."""

    def compute(pricer: Pricer, retention: Floats) -> Floats:
        log_premium, log_survival = (
            pricer.log_layer(retention, np.inf),
            pricer.priced.logsf(retention),
        )
        if (log_survival == -np.inf).any():
            warn("The mean excess is NaN where no loss exceeds the retention.", UndefinedWarning)
        with np.errstate(invalid="ignore"):
            return np.exp(log_premium - log_survival)

    return _measure(model, "mean_excess", compute, retention=_amounts("retention", retention))


def table(
    model: Draws | Model, p: ArrayLike = (0.9, 0.95, 0.99, 0.995), *, interval: float = 0.9
) -> pd.DataFrame:
    """VaR and TVaR, with a row for each level.

    A `Posterior` gives medians and a `Bootstrap` gives its fit's own values, each with the
    columns `VaR_lower`, `VaR_upper`, `TVaR_lower` and `TVaR_upper` of a central `interval`. Where
    some draws have no finite mean, `infinite_share` is their share. They are never dropped.
    """
    import pandas as pd

    levels = np.ravel(_levels(p))
    pricer = Pricer(model)
    var = pricer.value_at_risk(levels)
    measures = {"VaR": var, "TVaR": pricer.tail_value_at_risk(levels, var)}
    columns = {name: values[0] for name, values in measures.items()}
    if isinstance(model, Draws):
        columns = {}
        estimate = model._estimate()
        for name, values in measures.items():
            low, columns[name], high = interval_of(values, interval)
            if estimate is not None:
                measure = Pricer.value_at_risk if name == "VaR" else Pricer.tail_value_at_risk
                columns[name] = measure(Pricer(estimate), levels)[0]
            columns[f"{name}_lower"], columns[f"{name}_upper"] = low, high
        if pricer.priced.infinite_share(1):
            columns["infinite_share"] = np.full(levels.size, pricer.priced.infinite_share(1))
    pricer.report()
    return pd.DataFrame(columns, index=pd.Index(levels, name="p"))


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


def _measure(model: Any, name: str, compute: Callable[..., Floats], **arguments: Floats) -> Any:
    pricer = Pricer(model)
    try:
        arrays = dict(zip(arguments, np.broadcast_arrays(*arguments.values()), strict=True))
    except ValueError:
        shapes = " and ".join(f"{key} {array.shape}" for key, array in arguments.items())
        raise ValueError(f"The shapes of {shapes} do not broadcast.") from None
    values = compute(pricer, *(array.ravel() for array in arrays.values()))
    pricer.report()
    if isinstance(model, Draws):
        return model._label(name, values, arrays)
    return values.reshape(next(iter(arrays.values())).shape)[()]
