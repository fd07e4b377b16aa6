"""The one result type of every fitter."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import TYPE_CHECKING, ParamSpec

from erlmix_dist._data.bound_heaps import find_bound_heaps
from erlmix_dist._data.observations import (
    Losses,
    Observations,
    as_observations,
    as_printed,
    describe,
)
from erlmix_dist._distributions.base import model_of
from erlmix_dist._distributions.erlang import ErlangFamily
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results import fit_file
from erlmix_dist._results.cautions import Reach, caution
from erlmix_dist._results.procedures import BY_NAME
from erlmix_dist._results.provenance import Provenance
from erlmix_dist._results.summary import summarise
from erlmix_dist._results.trials import Record, TrialBody
from erlmix_dist._results.views import fit_view
from erlmix_dist._support.warnings import ErlmixWarning, overheard, warn
from erlmix_dist._support.writing import replacing

if TYPE_CHECKING:
    import pandas as pd


P = ParamSpec("P")
_AIC_COST = 2.0
# A log-likelihood that is worked out again agrees this closely with the saved one.
_RELATIVE_ERROR = 1e-9
_ABSOLUTE_ERROR = 1e-7


def parameter_cost(criterion: str, n: float) -> float:
    """What one parameter adds to the criterion."""
    return math.log(n) if criterion == "bic" else _AIC_COST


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
        The sample size, and 2 * order + 1, or 3 * order with separate scales, plus the tail's
        parameters and one for each point mass.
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
        return _frame(self._provenance.path.rows())

    @property
    def profile(self) -> pd.DataFrame:
        """A splice at each threshold tried: the whole fit's criterion, VaR and TVaR at 99.5%, or
        for a stable threshold the tail's own xi with its standard error."""
        if not self._provenance.profile:
            raise AttributeError("Only a fit with a threshold has a threshold profile.")
        table = _frame(self._provenance.profile.rows())
        return table.drop(columns=list(TrialBody._fields), errors="ignore")

    def with_data(self, data: Losses) -> Fit:
        """A loaded fit with its data back, for plots, the bootstrap and the posterior.

        Bare values take the fit's own window. Data that do not give the saved likelihood are
        refused.

        Returns
        -------
        Fit
            A copy, whose `data` are set.
        """
        if not isinstance(data, Observations):
            data = as_observations(data, self.dist.lower, self.dist.upper)
        if self._was_fitted_to(data):
            return replace(self, data=data)
        with_gaps = as_printed(data)
        if with_gaps is not None and self._was_fitted_to(with_gaps):
            warn(
                "This fit was made with the gaps between its bands left open, which distorts "
                "it, and it keeps them so. Fit the data again.",
                ErlmixWarning,
            )
            return replace(self, data=with_gaps)
        raise ValueError(
            f"These are not the data of this fit: they have n = {data.n:,} and log-likelihood "
            f"{data.loglik(self.dist):.10g}, not {self.n:,} and {self.loglik:.10g}. Give the same "
            "values, bounds, censoring and counts."
        )

    def _was_fitted_to(self, data: Observations) -> bool:
        return is_same_loglik(data.loglik(self.dist), self.loglik) and data.n == self.n

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without its data, as JSON that `erlmix_dist.load` reads back exactly."""
        text = to_json(self)
        with replacing(path) as temporary:
            temporary.write_text(text, encoding="utf-8")

    def summary(self) -> str:
        """The fit as text to read or paste into a report."""
        return Text(summarise(self, self._provenance, describe_data(self)))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return fit_view(self, self._provenance, describe_data(self))

    def _priceable(self) -> LossModel:
        return model_of(self.dist)

    def _caution(self, reach: Reach) -> str | None:
        return caution(model_of(self.dist), self._provenance, reach)


def is_same_loglik(loglik: float, saved: float) -> bool:
    """Whether data that give the first are those that gave the second."""
    return math.isclose(loglik, saved, rel_tol=_RELATIVE_ERROR, abs_tol=_ABSOLUTE_ERROR)


def is_same_fit(fit: Fit, other: Fit | None) -> bool:
    """Whether they are one fit, although either may have been saved and loaded."""
    if other is None:
        return False
    return (fit.method, fit.n, fit.loglik) == (other.method, other.n, other.loglik)


class Text(str):
    """Text that shows as it reads at an interactive prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return self[:]


def _frame(records: list[Record]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame([dict(record) for record in records])


def require_fit(fit: object, purpose: str) -> Observations:
    """The data of an argument that has to be a `Fit` with data."""
    if not isinstance(fit, Fit):
        raise TypeError(f"{purpose} needs a Fit, as em.fit returns, not {type(fit).__name__}.")
    if fit.data is None:
        raise ValueError(
            f"{purpose} needs the data, which a saved fit does not hold. "
            "Use fit.with_data(data) or erlmix_dist.load(path, data=data)."
        )
    return fit.data


def modelled_rows(fit: Fit) -> Observations:
    """The data that the fit's search saw, which are all but a heap on the rows' own bounds."""
    data = require_fit(fit, "Working from a fit's rows")
    heaps = find_bound_heaps(data) if fit._provenance.allows_separate_scales else None
    return data if heaps is None else heaps.others(model_of(fit.dist).mass_amounts)


def provenance(fit: Fit) -> Provenance:
    """How the fit was reached."""
    return fit._provenance


def describe_data(fit: Fit) -> str:
    """One line, whether or not the fit still has them."""
    if fit.data is None:
        return f"{fit.n:,} losses within [{fit.dist.lower:,.10g}, {fit.dist.upper:,.10g}]"
    return describe(fit.data)


def keeps_warnings(fitter: Callable[P, Fit]) -> Callable[P, Fit]:
    """A public fitter whose result holds the warnings that it gave, for a report."""

    @wraps(fitter)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> Fit:
        with overheard() as heard:
            fit = fitter(*arguments, **options)
        return replace(fit, _provenance=replace(fit._provenance, warnings=tuple(heard)))

    return wrapper


_STATISTICS = ("loglik", "n", "n_parameters", "lam", "converged", "method", "criterion", "history")


def _format_version(fit: Fit) -> int:
    """The oldest that can hold the fit, so that older installs open it."""
    if fit._provenance.has_own_view:
        return 3
    if fit.dist.atoms or model_of(fit.dist).separate:
        return 2
    return 1


def to_json(fit: Fit) -> str:
    """The text of a saved fit."""
    statistics = {name: getattr(fit, name) for name in _STATISTICS}
    content = {**statistics, **fit._provenance.saved()}
    return fit_file.dumps(fit.dist, content, fit_file.FIT, _format_version(fit))


def from_json(text: str | bytes, name: str) -> Fit:
    """The fit that `to_json` wrote. `name` is for error messages."""

    def build(dist: ErlangFamily, content: Record) -> Fit:
        origin = Provenance.from_saved(content, BY_NAME[content["method"]])
        return Fit(dist, None, **{key: content[key] for key in _STATISTICS}, _provenance=origin)

    return fit_file.loads(text, name, build)
