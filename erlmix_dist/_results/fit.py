"""The one result type of every fitter."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

from erlmix_dist._data.observations import Losses, Observations, as_observations, merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._distributions.erlang import ErlangFamily
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results import fit_file
from erlmix_dist._support.writing import replacing

if TYPE_CHECKING:
    import pandas as pd

Record = Mapping[str, Any]


def parameter_cost(criterion: str, n: float) -> float:
    """What one parameter adds to the criterion."""
    return math.log(n) if criterion == "bic" else 2.0


@dataclass(frozen=True, eq=False)
class Provenance:
    """How a fit was reached, for the bootstrap, the posterior, the plots and the warnings."""

    settings: Record  # the fitter's arguments, which repeat the fit
    path: tuple[Record, ...]
    profile: tuple[Record, ...]
    horizon: float  # the amount beyond which the data say too little
    open_ended: bool  # whether censoring hides a sizeable part of the tail

    @property
    def pareto(self) -> bool:
        """Whether the tail's sigma is tied to its xi."""
        return self.settings.get("tail") == "pareto"

    @property
    def theta_floor(self) -> float:
        """The least scale that the ties in the data allowed."""
        return self.settings.get("theta_floor", 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted distribution, with how it was reached. It cannot be changed.

    Attributes
    ----------
    dist : ErlangMixture or ErlangGPD
        The distribution of the data as observed: truncated to the widest window of any row.
    data : Observations or None
        None after `erlmix_dist.load`, until `with_data` gives them back.
    loglik, aic, bic : float
        From the exact likelihood, without the penalty.
    n, n_parameters : int
        The sample size and 2 * order + 1, plus a splice's own parameters.
    lam : float
        The iSCAD threshold at which the fit is a fixed point of the EM algorithm.
    converged : bool
    method, criterion : str
        The function that made the fit, and the criterion that it minimised.
    history : tuple of float
        The log-likelihood along the last run of EM.
    """

    dist: ErlangFamily
    data: Observations | None
    loglik: float
    n: int
    n_parameters: int
    lam: float
    converged: bool
    method: str
    criterion: str
    history: tuple[float, ...]
    _provenance: Provenance

    @property
    def order(self) -> int:
        """The number of Erlang components."""
        return self.dist.order

    @property
    def aic(self) -> float:
        """Akaike's criterion. Lower is better."""
        return -2 * self.loglik + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """Schwarz's criterion. Lower is better."""
        return -2 * self.loglik + math.log(self.n) * self.n_parameters

    @property
    def path(self) -> pd.DataFrame:
        """The candidates that were compared, or a published procedure's steps, one to a row."""
        return _frame(self._provenance.path)

    @property
    def profile(self) -> pd.DataFrame:
        """A splice's fit at each threshold tried, with its VaR and TVaR at 99.5%."""
        if not self._provenance.profile:
            raise AttributeError("Only a fit from em.fit_splice has a threshold profile.")
        return _frame(self._provenance.profile).drop(
            columns=["stages", "truncated_weights", "theta"]
        )

    def with_data(self, data: Losses) -> Fit:
        """A loaded fit with its data back, for plots, the bootstrap and the posterior.

        Plain values take the fit's own window. Data that do not give the saved likelihood are
        refused.
        """
        window = (
            (None, None) if isinstance(data, Observations) else (self.dist.lower, self.dist.upper)
        )
        data = as_observations(data, *window)
        loglik = data.loglik(self.dist)
        if data.n != self.n or not math.isclose(loglik, self.loglik, rel_tol=1e-9, abs_tol=1e-7):
            raise ValueError(
                f"These are not the data of this fit: they have n = {data.n:,} and log-likelihood "
                f"{loglik:.10g}, not {self.n:,} and {self.loglik:.10g}. Give the same values, "
                "bounds, censoring and counts."
            )
        return replace(self, data=data)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without its data, as JSON that `erlmix_dist.load` reads back exactly."""
        text = to_json(self)
        with replacing(path) as temporary:
            temporary.write_text(text, encoding="utf-8")

    def summary(self) -> str:
        """The fit as text to read or paste into a report."""
        dist, tail = self.dist, model_of(self.dist).tail
        kind = "Erlang-GPD splice" if tail else "Erlang mixture"
        window = f"{self.n:,} losses within [{dist.lower:,.10g}, {dist.upper:,.10g}]"
        lines = [
            f"{kind} of order {self.order}, from em.{self.method}",
            f"Data: {window if self.data is None else merged_rows(self.data).describe()}",
            f"Log-likelihood {self.loglik:,.2f}, AIC {self.aic:,.2f}, BIC {self.bic:,.2f} "
            f"({self.n_parameters} parameters)",
            f"theta {dist.theta:,.7g}, lam {self.lam:.3g}, "
            + ("converged" if self.converged else "DID NOT CONVERGE"),
        ]
        if tail:
            lines.append(
                f"Tail above {dist.threshold:,.7g}: tail_prob {dist.tail_prob:.4g}, "
                f"xi {dist.xi:.4g}, sigma {dist.sigma:,.6g}"
            )
        lines += ["", f"{'stage':>9} {'stage*theta':>13} {'weight':>11} {'truncated weight':>17}"]
        for stage, weight, share in zip(
            dist.stages, dist.weights, dist.truncated_weights, strict=True
        ):
            lines.append(f"{stage:>9} {stage * dist.theta:>13,.7g} {weight:>11.4g} {share:>17.4g}")
        if self.method in ("fit", "fit_splice") and len(self._provenance.path) > 1:
            near = [row for row in self._provenance.path if abs(row["order"] - self.order) <= 2]
            scores = ", ".join(f"{row['order']}: {row[self.criterion]:,.1f}" for row in near)
            lines += ["", f"{self.criterion.upper()} by order (see .path): {scores}"]
        if len(profile := self._provenance.profile) > 1:
            ends = {"lowest": profile[0], "highest": profile[-1]}
            edge = "".join(f" and the {name}" for name, row in ends.items() if row["chosen"])
            lines.append(f"The threshold is the best{edge} of {len(profile)} tried (see .profile).")
        return _Text("\n".join(lines))

    def __repr__(self) -> str:
        return str(self.summary())

    def _priceable(self) -> LossModel:
        return model_of(self.dist)

    def _caution(self, start: float, end: float) -> str | None:
        beyond = start > self._provenance.horizon or (
            self._provenance.open_ended and end > self._provenance.horizon
        )
        if model_of(self.dist).tail or not beyond:
            return None
        return (
            f"This rests on losses beyond the data, above {self._provenance.horizon:,.6g}. An "
            "Erlang mixture's tail is exponential there, and may understate the risk badly. "
            "em.fit_splice fits a heavy tail."
        )


class _Text(str):
    """Text that shows as it reads at an interactive prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return self[:]


def _frame(records: tuple[Record, ...]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame([dict(record) for record in records])


def require_fit(fit: Any, purpose: str) -> Observations:
    """The data of an argument that has to be a `Fit` with data."""
    if not isinstance(fit, Fit):
        raise TypeError(f"{purpose} needs a Fit, as em.fit returns, not {type(fit).__name__}.")
    if fit.data is None:
        raise ValueError(
            f"{purpose} needs the data, which a saved fit does not hold. "
            "Use fit.with_data(data) or erlmix_dist.load(path, data=data)."
        )
    return fit.data


def provenance(fit: Fit) -> Provenance:
    """How the fit was reached."""
    return fit._provenance


def recipe_of(fit: Fit) -> Fit:
    """Only what it takes to repeat the fit on other data, so that it is cheap to send."""
    return replace(fit, data=None, _provenance=replace(fit._provenance, path=(), profile=()))


_STATISTICS = ("loglik", "n", "n_parameters", "lam", "converged", "method", "criterion", "history")


def to_json(fit: Fit) -> str:
    """The text of a saved fit."""
    statistics = {name: getattr(fit, name) for name in _STATISTICS}
    return fit_file.dumps(fit.dist, statistics | vars(fit._provenance))


def from_json(text: str | bytes, name: str) -> Fit:
    """The fit that `to_json` wrote. `name` is for error messages."""

    def build(dist: ErlangFamily, content: Record) -> Fit:
        origin = Provenance(**{field.name: content[field.name] for field in fields(Provenance)})
        return Fit(dist, None, **{key: content[key] for key in _STATISTICS}, _provenance=origin)

    return fit_file.loads(text, name, build)
