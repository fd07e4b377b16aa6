"""Risk measures and premiums, in closed form.

Every function takes a `model` and broadcasts over its other arguments.

========================================  ====================================================
A distribution or a `Fit`                 NumPy values
`Observations`                            NumPy values, from the Kaplan-Meier or Turnbull
                                          estimate; NaN, with a warning, where data cannot tell
A `Posterior` or a `Bootstrap`            an `xarray.DataArray` with a value for each draw
========================================  ====================================================

A truncated model describes a loss given that it is in the window, and so do its risk measures.
`p` is a confidence level such as 0.99, never an exceedance probability.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from erlmix_dist import _checks
from erlmix_dist._draws import Draws, interval_of
from erlmix_dist._empirical import Empirical
from erlmix_dist._law import Priceable
from erlmix_dist._types import Floats, Numbers
from erlmix_dist._warnings import TailWarning, UndefinedWarning, warn

if TYPE_CHECKING:
    import pandas as pd

__all__ = [
    "layer_premium",
    "limited_mean",
    "mean_excess",
    "stop_loss",
    "table",
    "tail_value_at_risk",
    "value_at_risk",
]


def value_at_risk(model: Any, p: Numbers) -> Any:
    """VaR: the least x with P(X <= x) >= p."""
    return _measure(model, "VaR", _value_at_risk, p=_levels(p))


def tail_value_at_risk(model: Any, p: Numbers) -> Any:
    """TVaR: VaR + E[(X - VaR)+] / (1 - p), the mean of the worst 1 - p of outcomes.

    This is E[X | X > VaR] unless VaR falls on a point mass (Yin, Lin and Yuan 2016, 2.11).
    """
    return _measure(model, "TVaR", _tail_value_at_risk, p=_levels(p))


def stop_loss(model: Any, retention: Numbers, *, moment: int = 1) -> Any:
    """E[(X - retention)+ ** moment]: by default, the stop-loss premium."""
    power = _checks.whole("moment", moment)

    def compute(pricer: _Pricer, retention: Floats) -> Floats:
        return pricer.layer(retention, np.inf, power)

    return _measure(model, "stop_loss", compute, retention=_amounts("retention", retention))


def layer_premium(model: Any, attachment: Numbers, limit: Numbers, *, moment: int = 1) -> Any:
    """E[min((X - attachment)+, limit) ** moment]. `limit` is the layer's width, and may be inf.

    The layer's variance is `layer_premium(..., moment=2) - layer_premium(...) ** 2`.
    """
    power = _checks.whole("moment", moment)

    def compute(pricer: _Pricer, attachment: Floats, limit: Floats) -> Floats:
        return pricer.layer(attachment, attachment + limit, power)

    layer = {"attachment": _amounts("attachment", attachment), "limit": _amounts("limit", limit)}
    return _measure(model, "layer_premium", compute, **layer)


def limited_mean(model: Any, limit: Numbers) -> Any:
    """E[min(X, limit)]."""

    def compute(pricer: _Pricer, limit: Floats) -> Floats:
        return pricer.layer(np.zeros_like(limit), limit)

    return _measure(model, "limited_mean", compute, limit=_amounts("limit", limit))


def mean_excess(model: Any, retention: Numbers) -> Any:
    """E[X - retention | X > retention]. It is NaN, with a warning, where no loss is that large."""

    def compute(pricer: _Pricer, retention: Floats) -> Floats:
        log_premium, log_survival = pricer.log_layer(retention, np.inf), pricer.law.logsf(retention)
        if (log_survival == -np.inf).any():
            warn("The mean excess is NaN where no loss exceeds the retention.", UndefinedWarning)
        with np.errstate(invalid="ignore"):
            return np.exp(log_premium - log_survival)

    return _measure(model, "mean_excess", compute, retention=_amounts("retention", retention))


def table(
    model: Any, p: Numbers = (0.9, 0.95, 0.99, 0.995), *, interval: float = 0.9
) -> pd.DataFrame:
    """VaR and TVaR, with a row for each level.

    A `Posterior` gives medians and a `Bootstrap` gives its fit's own values, each with the
    columns `VaR_lower`, `VaR_upper`, `TVaR_lower` and `TVaR_upper` of a central `interval`. Where
    some draws have no finite mean, `infinite_share` is their share. They are never dropped.
    """
    import pandas as pd

    levels = np.ravel(_levels(p))
    pricer = _Pricer(model)
    var = _value_at_risk(pricer, levels)
    measures = {"VaR": var, "TVaR": _tail_value_at_risk(pricer, levels, var)}
    columns = {name: values[0] for name, values in measures.items()}
    if isinstance(model, Draws):
        columns = {}
        estimate = model._estimate()
        for name, values in measures.items():
            low, columns[name], high = interval_of(values, interval)
            if estimate is not None:
                measure = _value_at_risk if name == "VaR" else _tail_value_at_risk
                columns[name] = measure(_Pricer(estimate), levels)[0]
            columns[f"{name}_lower"], columns[f"{name}_upper"] = low, high
        if pricer.law.infinite_share(1):
            columns["infinite_share"] = np.full(levels.size, pricer.law.infinite_share(1))
    pricer.report()
    return pd.DataFrame(columns, index=pd.Index(levels, name="p"))


def _levels(p: Numbers) -> Floats:
    levels = _checks.floats("p", p)
    bad = ~((levels > 0) & (levels < 1))
    if bad.any():
        raise ValueError(
            "p must be a confidence level strictly between 0 and 1, such as 0.99, "
            f"not {levels[bad][0]:g}."
        )
    return levels


def _amounts(name: str, values: Numbers) -> Floats:
    amounts = _checks.floats(name, values)
    bad = ~(amounts >= 0)
    if bad.any():
        raise ValueError(f"{name} must be an amount of at least 0, not {amounts[bad][0]:g}.")
    return amounts


@dataclass(frozen=True)
class _Moved(Priceable):
    """A law under the `loc` and `scale` of a frozen SciPy distribution."""

    law: Priceable
    loc: float
    scale: float

    def _back(self, x: Floats) -> Floats:
        return (x - self.loc) / self.scale

    def quantile(self, p: Floats, q: Floats) -> Floats:
        return self.loc + self.scale * self.law.quantile(p, q)

    def logsf(self, x: Floats) -> Floats:
        return self.law.logsf(self._back(x))

    def log_layer(self, attachment: Floats, top: Floats, power: int) -> Floats:
        inner = self.law.log_layer(self._back(attachment), self._back(top), power)
        return inner + power * np.log(self.scale)

    def infinite_share(self, power: int) -> float:
        return self.law.infinite_share(power)


def _law_of(model: Any) -> Priceable:
    if hasattr(model, "_priceable"):
        return model._priceable()
    if hasattr(getattr(model, "dist", None), "_priceable") and hasattr(model, "kwds"):
        _, loc, scale = model.dist._parse_args(*model.args, **model.kwds)
        loc, scale = _checks.number("loc", loc), _checks.positive("scale", scale)
        if loc + scale * model.dist.a < 0:
            raise ValueError(f"loc={loc:g} makes losses negative, which risk measures exclude.")
        return _Moved(model.dist._priceable(), loc, scale)
    raise TypeError(
        "model must be one of this package's distributions, a Fit, Observations, a Bootstrap or "
        f"a Posterior, not {type(model).__name__}. Wrap raw losses in Observations(losses)."
    )


class _Pricer:
    """Evaluates a model, and collects what the user should be told about the answers.

    A model has `_priceable()`. If it also has `_caution(start, end)`, that gives a warning's text
    for a stretch of amounts beyond its data, or None.
    """

    def __init__(self, model: Any) -> None:
        self.law = _law_of(model)
        self.caution = getattr(model, "_caution", None)
        self.start = self.end = 0.0
        self.infinite_power = 0
        self.undefined = False

    def _note(self, amounts: Floats, top: Numbers, results: Floats) -> None:
        if self.caution is not None and amounts.size:
            typical = np.median(np.atleast_2d(amounts), axis=0)
            self.start = typical.max(initial=self.start, where=np.isfinite(typical))
            self.end = np.max(top, initial=self.end)
        self.undefined |= bool(np.isnan(results).any())

    def quantile(self, p: Floats) -> Floats:
        out = self.law.quantile(p, 1 - p)
        self._note(out, 0.0, out)
        return out

    def log_layer(self, attachment: Floats, top: Numbers, power: int = 1) -> Floats:
        out = self.law.log_layer(attachment, np.asarray(top), power)
        self._note(attachment, top, out)
        if (out == np.inf).any():
            self.infinite_power = power
        return out

    def layer(self, attachment: Floats, top: Numbers, power: int = 1) -> Floats:
        return np.exp(self.log_layer(attachment, top, power))

    def report(self) -> None:
        if self.undefined and isinstance(self.law, Empirical):
            warn(f"Some empirical values are NaN: {self.law.reason}.", UndefinedWarning)
        if self.infinite_power:
            share, power = self.law.infinite_share(self.infinite_power), self.infinite_power
            where = "" if share == 1 else f" in {share:.2%} of the draws (summarise by quantiles)"
            what = "the mean, TVaR and unlimited premiums are" if power == 1 else "this moment is"
            warn(
                f"xi is at least {1 / power:.3g}{where}, so {what} infinite. "
                "VaR and limited layers stay finite.",
                TailWarning,
            )
        if self.caution is not None and (message := self.caution(self.start, self.end)):
            warn(message, TailWarning)


def _value_at_risk(pricer: _Pricer, p: Floats) -> Floats:
    return pricer.quantile(p)


def _tail_value_at_risk(pricer: _Pricer, p: Floats, var: Floats | None = None) -> Floats:
    var = pricer.quantile(p) if var is None else var
    return var + pricer.layer(var, np.inf) / (1 - p)


def _measure(model: Any, name: str, compute: Callable[..., Floats], **arguments: Floats) -> Any:
    pricer = _Pricer(model)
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
