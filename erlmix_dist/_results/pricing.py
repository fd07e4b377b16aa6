"""Evaluating any model for the risk measures, and the warnings that go with the answers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from erlmix_dist._data.observations import Observations, merged_rows
from erlmix_dist._distributions.base import any_model_of
from erlmix_dist._model.foreign import Foreign
from erlmix_dist._model.interfaces import HasModel, inner_model
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._results.cautions import Reach, caution_of
from erlmix_dist._results.predictive import Predictive
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats, Numbers
from erlmix_dist._support.warnings import TailWarning, UndefinedWarning, warn


@dataclass(frozen=True)
class _Moved(Priceable):
    """A model under the `loc` and `scale` of a frozen SciPy distribution."""

    priced: Priceable
    loc: float
    scale: float

    def _back(self, x: Floats) -> Floats:
        return (x - self.loc) / self.scale

    def quantile(self, p: Floats, q: Floats) -> Floats:
        return self.loc + self.scale * self.priced.quantile(p, q)

    def logsf(self, x: Floats) -> Floats:
        return self.priced.logsf(self._back(x))

    def log_layer(self, attachment: Floats, top: Floats, power: int) -> Floats:
        inner = self.priced.log_layer(self._back(attachment), self._back(top), power)
        return inner + power * np.log(self.scale)

    def infinite_share(self, power: int) -> float:
        return self.priced.infinite_share(power)


def priceable_of(model: Any) -> Priceable:
    """What the risk measures evaluate, for anything that users may pass as a model."""
    if isinstance(model, Priceable):
        return model
    if isinstance(model, HasModel):
        return inner_model(model)
    if isinstance(getattr(model, "dist", None), HasModel) and hasattr(model, "kwds"):
        _, loc, scale = model.dist._parse_args(*model.args, **model.kwds)
        loc = checks.number("loc", loc)
        scale = checks.positive("scale", scale)
        if loc + scale * model.dist.a < 0:
            raise ValueError(f"loc={loc:g} makes losses negative, which risk measures exclude.")
        return _Moved(inner_model(model.dist), loc, scale)
    if (foreign := any_model_of(model)) is not None:
        return foreign
    if hasattr(model, "predict"):
        raise TypeError("A regression has a distribution for each row. Price its predict(rows).")
    raise TypeError(
        "model must be a distribution, a Fit, Observations, a Bootstrap or "
        f"a Posterior, not {type(model).__name__}. Wrap raw losses in Observations(losses)."
    )


def lower_of(model: Any) -> float:
    """The truncation point, below which the model says nothing."""
    if isinstance(model, Observations):
        return merged_rows(model).lower
    priced = priceable_of(model)
    if isinstance(priced, _Moved):
        lower = lower_of(priced.priced)
        return priced.loc + priced.scale * lower if lower else 0.0
    if isinstance(priced, Predictive):
        priced = priced.draws
    if not isinstance(priced, LossModel):
        return 0.0
    return float(min(priced.lower.max(), priced.mass_amounts.min(initial=np.inf)))


class Pricer:
    """Evaluates a model, and collects what the user should be told about the answers."""

    def __init__(self, model: Any) -> None:
        self.priced = priceable_of(model)
        self.caution = caution_of(model)
        self.reach = Reach()
        self.infinite_power = 0
        self.undefined = False

    def _note(self, amounts: Floats, top: Numbers, results: Floats) -> None:
        if amounts.size:
            self.reach.note(amounts, np.asarray(top))
        self.undefined |= bool(np.isnan(results).any())

    def value_at_risk(self, p: Floats, q: Floats | None = None) -> Floats:
        out = self.priced.quantile(p, 1 - p if q is None else q)
        self._note(out, 0.0, out)
        return out

    def survival(self, x: Floats) -> Floats:
        out = np.exp(self.priced.logsf(x))
        self._note(x, 0.0, out)
        return out

    def log_layer(self, attachment: Floats, top: Numbers, power: int = 1) -> Floats:
        out = self.priced.log_layer(attachment, np.asarray(top), power)
        self._note(attachment, top, out)
        if (out == np.inf).any():
            self.infinite_power = power
        return out

    def layer(self, attachment: Floats, top: Numbers, power: int = 1) -> Floats:
        return np.exp(self.log_layer(attachment, top, power))

    def tail_value_at_risk(self, p: Floats, var: Floats | None = None) -> Floats:
        var = self.value_at_risk(p) if var is None else var
        return var + self.layer(var, np.inf) / (1 - p)

    def report(self) -> None:
        """Give the warnings that the answers so far call for."""
        if self.undefined and (reason := self.priced.why_undefined()):
            warn(reason, UndefinedWarning)
        if self.infinite_power:
            warn(self._why_infinite(), TailWarning)
        if self.caution is not None and (message := self.caution(self.reach)):
            warn(message, TailWarning)
        table = self.priced
        if isinstance(table, SurvivalTable) and self.reach.start > table.x[-1] and table.beyond:
            warn(
                f"This total was computed up to {table.x[-1]:,.6g}, which has probability "
                f"{table.sf[-1]:.1g} above it. Figures beyond are extrapolated, and rough.",
                TailWarning,
            )

    def _why_infinite(self) -> str:
        power = self.infinite_power
        share = self.priced.infinite_share(power)
        cause = f"xi is at least {1 / power:.3g}"
        if isinstance(self.priced, Foreign):
            cause = "The tail is too heavy"
        elif share != 1:
            cause += f" in {share:.2%} of the draws (summarise by quantiles)"
        what = "the mean, TVaR and unlimited premiums are" if power == 1 else "this moment is"
        return f"{cause}, so {what} infinite. VaR and limited layers stay finite."
