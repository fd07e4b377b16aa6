"""What a search tried. `Fit.path`, `Fit.profile` and a saved file are views of these."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from erlmix_dist._model.logs import log, normalise
from erlmix_dist._model.loss_model import LossModel

Record = Mapping[str, Any]  # one row of a table, or the settings of a fitter


class TrialBody(NamedTuple):
    """An Erlang mixture, as a table shows it."""

    theta: float | tuple[float, ...]
    stages: tuple[int, ...]
    truncated_weights: tuple[float, ...]

    @classmethod
    def of(cls, model: LossModel) -> TrialBody:
        log_shares, stages, scales = (values[0] for values in model.body)
        theta = tuple(scales.tolist()) if model.separate else float(scales[0])
        return cls(theta, tuple(stages.astype(int).tolist()), tuple(np.exp(log_shares).tolist()))

    @classmethod
    def from_row(cls, row: Record) -> TrialBody:
        return cls(*(row[name] for name in cls._fields))

    @property
    def order(self) -> int:
        return len(self.stages)

    def model(self, lower: float, upper: float, tail: TrialTail | None = None) -> LossModel:
        log_shares = normalise(log(self.truncated_weights))
        return LossModel.build(log_shares, self.stages, self.theta, lower, upper, tail)


class TrialTail(NamedTuple):
    """A GPD tail, with its fields in the order that `LossModel.build` takes."""

    threshold: float
    tail_prob: float
    xi: float
    sigma: float


@dataclass(frozen=True)
class MixtureTrial:
    """One of the mixtures that a search compared, or one step of a published procedure."""

    body: TrialBody
    loglik: float
    aic: float
    bic: float
    chosen: bool = False
    penalty: float | None = None  # on narrow components, where scales are separate
    mixture_aic: float | None = None  # before a tail was joined to it
    labels: Record = field(default_factory=dict)  # such as the number of the step

    def with_score(self, loglik: float, parameters: float, n: float) -> MixtureTrial:
        """With the criteria for another log-likelihood and number of parameters."""
        aic = -2 * loglik + 2 * parameters
        bic = -2 * loglik + math.log(n) * parameters
        return replace(self, loglik=loglik, aic=aic, bic=bic)

    @property
    def parameters(self) -> float:
        return self.aic / 2 + self.loglik

    def score(self, criterion: str) -> float:
        """Its AIC or its BIC."""
        return self.bic if criterion == "bic" else self.aic

    def penalised_score(self, criterion: str) -> float:
        """What the search minimised."""
        return self.score(criterion) + 2 * (self.penalty or 0.0)

    def row(self) -> Record:
        row = {**self.labels, "order": self.body.order, "loglik": self.loglik}
        row |= {"aic": self.aic, "bic": self.bic, **self.body._asdict()}
        if self.penalty is not None:
            row["penalty"] = self.penalty
        row["chosen"] = self.chosen
        if self.mixture_aic is not None:
            row["mixture_aic"] = self.mixture_aic
        return row

    @classmethod
    def from_row(cls, row: Record) -> MixtureTrial:
        names = ("loglik", "aic", "bic", "chosen", "penalty", "mixture_aic")
        known = {*names, "order", *TrialBody._fields}
        labels = {name: value for name, value in row.items() if name not in known}
        scores = {name: row[name] for name in names if name in row}
        return cls(TrialBody.from_row(row), labels=labels, **scores)


@dataclass(frozen=True)
class ScannedThreshold:
    """A whole splice at one threshold, with its criterion and its prices at 99.5%."""

    body: TrialBody
    tail: TrialTail
    exceedances: int
    criterion: float
    value_at_risk: float
    tail_value_at_risk: float
    chosen: bool

    def row(self) -> Record:
        return {
            "threshold": self.tail.threshold,
            "exceedances": self.exceedances,
            "order": self.body.order,
            "xi": self.tail.xi,
            "sigma": self.tail.sigma,
            "tail_prob": self.tail.tail_prob,
            "criterion": self.criterion,
            "VaR": self.value_at_risk,
            "TVaR": self.tail_value_at_risk,
            "chosen": self.chosen,
            **self.body._asdict(),
        }

    @classmethod
    def from_row(cls, row: Record) -> ScannedThreshold:
        return cls(
            body=TrialBody.from_row(row),
            tail=TrialTail(*(row[name] for name in TrialTail._fields)),
            exceedances=row["exceedances"],
            criterion=row["criterion"],
            value_at_risk=row["VaR"],
            tail_value_at_risk=row["TVaR"],
            chosen=row["chosen"],
        )


@dataclass(frozen=True)
class TailEstimate:
    """The GPD above one threshold. `fit_auto` adds the rest of the splice there."""

    threshold: float
    exceedances: int
    xi: float
    xi_se: float
    sigma: float
    chosen: bool
    tail_prob: float | None = None
    body: TrialBody | None = None

    def row(self) -> Record:
        names = ("threshold", "exceedances", "xi", "xi_se", "sigma", "chosen")
        row = {name: getattr(self, name) for name in names}
        if self.body is not None:
            row |= {"tail_prob": self.tail_prob, **self.body._asdict()}
        return row

    @classmethod
    def from_row(cls, row: Record) -> TailEstimate:
        body = TrialBody.from_row(row) if "stages" in row else None
        return cls(body=body, **{k: v for k, v in row.items() if k not in TrialBody._fields})
