"""A fitted regression, and draws of one."""

from __future__ import annotations

import math
import os
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from erlmix_dist._data.observations import (
    Losses,
    Observations,
    as_observations,
    describe,
)
from erlmix_dist._distributions.erlang import ErlangFamily, distribution_of
from erlmix_dist._regression import regression_file
from erlmix_dist._regression.credibility import level_table
from erlmix_dist._regression.estimates import predictor_at
from erlmix_dist._regression.fitting import Options, Solution, solve
from erlmix_dist._regression.prediction import Prediction
from erlmix_dist._regression.predictor import Predictor
from erlmix_dist._regression.rows import Rows
from erlmix_dist._regression.summary import odds_table, regression_view, summarise
from erlmix_dist._results.draws import DrawSet, interval_of, parameters_of
from erlmix_dist._results.fit import Text, is_same_loglik
from erlmix_dist._support import checks, html
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import silence
from erlmix_dist._support.writing import replacing

if TYPE_CHECKING:
    import xarray as xr

Covariates = Any  # a pandas or polars DataFrame, or a dict of columns
_USUAL_INTERVAL = 0.95
_MOST_IN_TAIL = 0.25  # the share of the rows, when a version 1 file is fitted again


def _table(names: tuple[str, ...], estimate: Floats, se: Floats, ends: Floats) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        relativity, lower, upper = np.exp([estimate, *ends])
    columns = {"estimate": estimate, "se": se, "relativity": relativity, "lower": lower}
    return pd.DataFrame(columns | {"upper": upper}, pd.Index(names, name="term"))


@dataclass(frozen=True, eq=False, repr=False)
class Regression:
    """A fit of loss = exp(x'b + offset) Z. It cannot be changed.

    Attributes
    ----------
    loglik, aic, bic, n, n_parameters, converged
        As for a `Fit`. A parameter that a penalty holds counts for less than 1.
    """

    loglik: float
    n: int
    n_parameters: int
    converged: bool
    _predictor: Predictor
    _covariance: Floats
    _mass_errors: Floats | None = None  # of the predictor's mass_effects
    _rows: Rows | None = None

    method = "fit_regression"

    @property
    def formula(self) -> str:
        """As it was given, and with a term for any factor of `credibility` that it lacked."""
        return self._predictor.design.formula

    @property
    def data(self) -> Observations | None:
        """None after `erlmix_dist.load`, until `with_data` gives them back."""
        return None if self._rows is None else self._rows.data

    @property
    def shape(self) -> ErlangFamily:
        """Z in the average row. Its median is 1, among the values that some row could show."""
        return distribution_of(replace(self._predictor.shapes, masses=None))

    @property
    def atoms(self) -> dict[float, float]:
        """The probability of each point mass, by its amount, in the average row."""
        return distribution_of(self._predictor.shapes).atoms

    @property
    def aic(self) -> float:
        """Akaike's criterion. Lower is better."""
        return -2 * self.loglik + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """Schwarz's criterion. Lower is better."""
        return -2 * self.loglik + math.log(self.n) * self.n_parameters

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the coefficients."""
        names = pd.Index(self._predictor.design.names, name="term")
        return pd.DataFrame(self._covariance, names, names, copy=True)

    @property
    def coefficients(self) -> pd.DataFrame:
        """`table()`, with its 95% intervals."""
        return self.table()

    def table(self, interval: float = 0.95) -> pd.DataFrame:
        """A row for each term: its `estimate` b and `se`, its `relativity` exp(b), and the `lower`
        and `upper` ends of the relativity's interval. If the data cannot identify the term, its
        `se` is inf, and its interval runs from 0 to inf."""
        estimate = self._predictor.coefficients[0]
        se = np.sqrt(np.diag(self._covariance))
        half = se * stats.norm.ppf((1 + checks.probability("interval", interval)) / 2)
        ends = np.array([estimate - half, estimate + half])
        return _table(self._predictor.design.names, estimate, se, ends)

    @property
    def credibility(self) -> pd.DataFrame:
        """A row for each level of each factor that has credibility. It is empty if none has.

        `losses` is the level's count, and `credibility` the weight that they get, from 0 to 1. Its
        `relativity` is to the typical level, with the `lower` and `upper` ends of a 95% interval.
        `spread` is the standard deviation of the log relativities in the factor's population.
        """
        predictor = self._predictor
        if predictor.level_sds is None:
            return pd.DataFrame()
        coefficients = predictor.coefficients[0]
        counts = predictor.origin.settings["level_counts"]
        tables = {}
        for number, factor in enumerate(predictor.design.pooled):
            sd = predictor.level_sds[0, number]
            table = level_table(factor, sd, coefficients, self._covariance, _USUAL_INTERVAL)
            table.insert(0, "losses", np.array(counts[number], int))
            tables[factor.column] = table
        return pd.concat(tables, names=["factor"])

    @property
    def residuals(self) -> Observations:
        """Each row's amounts and bounds over its scale: a sample of Z, without the point masses."""
        return self._predictor.residuals(rows_of(self, "residuals"))

    def predict(
        self,
        covariates: Covariates,
        *,
        offset: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> Prediction | ErlangFamily:
        """The distribution of a loss in each new row. One row gives an ordinary distribution.

        Parameters
        ----------
        covariates : DataFrame or dict
        offset : array, optional
            Needed if the fit's was given as numbers.
        lower, upper : float or array, optional
            The loss is given that it is within these, by default the data's widest window.

        Returns
        -------
        Prediction, or ErlangMixture or ErlangGPD for one row
            In the unit of the losses. Every `risk` function accepts it.
        """
        return self._predictor.predict(covariates, offset, lower, upper, {}).simplest()

    def with_data(
        self, data: Losses, covariates: Covariates, *, offset: ArrayLike | None = None
    ) -> Regression:
        """A loaded regression with its rows back. Rows that give another likelihood are refused."""
        predictor = self._predictor
        if not isinstance(data, Observations):
            data = as_observations(data, *predictor.window)
        rows = Rows.of(data, predictor.design, covariates, offset, predictor.shapes.mass_amounts)
        loglik = predictor.loglik(rows)
        if data.n != self.n or not is_same_loglik(loglik, self.loglik):
            raise ValueError(
                f"These are not the data of this regression: they have n = {data.n:,} and "
                f"log-likelihood {loglik:.10g}, not {self.n:,} and {self.loglik:.10g}."
            )
        return replace(self, _rows=rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it, without its rows, as JSON that `erlmix_dist.load` reads back exactly."""
        text = to_json(self)
        with replacing(path) as temporary:
            temporary.write_text(text, encoding="utf-8")

    def summary(self) -> str:
        """The regression as text to read or paste into a report."""
        return Text(summarise(self, self._predictor, self._described(), odds_of(self)))

    def _described(self) -> str:
        return f"{self.n:,} losses" if self._rows is None else describe(self._rows.data)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return regression_view(self, self._predictor, self._described(), odds_of(self))


class RegressionDraws(DrawSet):
    """What a regression's bootstrap and its posterior share."""

    regression: Regression

    @abstractmethod
    def _draws(self) -> Predictor: ...

    def _repr_html_(self) -> str:
        title = html.Heading(repr(self).strip("<>"))
        return html.view([title, html.table_of(self.coefficients)])

    @property
    def parameters(self) -> xr.Dataset:
        """The draws of `coefficients` and of Z, with the dimensions and labels of the prices."""
        draws = self._draws()
        labels = self._coords()
        values = draws.coefficients.reshape(*map(len, labels.values()), -1).copy()
        found = parameters_of(draws.shapes, labels).assign(coefficients=((*labels, "term"), values))
        if draws.level_sds is not None:
            factors = [factor.column for factor in draws.design.pooled]
            sds = np.broadcast_to(draws.level_sds, (len(draws.coefficients), len(factors)))
            found["spread"] = ((*labels, "factor"), sds.reshape(*values.shape[:-1], -1).copy())
            found = found.assign_coords(factor=factors)
        return found.assign_coords(term=list(draws.design.names))

    @property
    def coefficients(self) -> pd.DataFrame:
        """`table()`, with its 95% intervals."""
        return self.table()

    def table(self, interval: float = 0.95) -> pd.DataFrame:
        """As `Regression.table`, with the spread and the quantiles of the draws."""
        draws = self._draws()
        low, estimate, high = interval_of(draws.coefficients, interval)
        se = draws.coefficients.std(axis=0)
        if (fit := self._estimate()) is not None:
            estimate = fit._predictor.coefficients[0]
            # Refitting does not find what the data cannot identify.
            has_no_end = np.isinf(np.diag(fit._covariance))
            se[has_no_end] = high[has_no_end] = np.inf
            low[has_no_end] = -np.inf
        return _table(draws.design.names, estimate, se, np.array([low, high]))

    def predict(
        self,
        covariates: Covariates,
        *,
        offset: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> Prediction:
        """As `Regression.predict`, for each draw."""
        drawn = self._draws().predict(covariates, offset, lower, upper, self._coords())
        if (fit := self._estimate()) is None:
            return drawn
        with silence():
            centre = fit.predict(covariates, offset=offset, lower=lower, upper=upper)
        return replace(drawn, _centre=centre)


def predictor_of(regression: Regression) -> Predictor:
    """Its coefficients and its shape."""
    return regression._predictor


def odds_of(regression: Regression) -> pd.DataFrame | None:
    """The terms' effects on the likeliest point masses, as text. None if there are none."""
    return odds_table(regression._predictor, regression._mass_errors)


def rows_of(regression: Regression, purpose: str) -> Rows:
    """Its rows, which it must have."""
    if regression._rows is None:
        raise ValueError(
            f"{purpose} needs the rows, which a saved regression does not hold. "
            "Use regression.with_data(data, covariates)."
        )
    return regression._rows


def options_of(regression: Regression, rows: Rows) -> Options:
    """Those that repeat the fit. Version 1 of the file has none, so they come from its shape."""
    predictor = regression._predictor
    settings = predictor.origin.settings
    tail_share = settings.get("tail_share", 0.0)
    if "tail_share" not in settings and predictor.shapes.tail is not None:
        is_above = predictor.residuals(rows).left > predictor.shapes.tail.threshold[0]
        tail_share = min(np.average(is_above, weights=rows.counts[rows.continuous]), _MOST_IN_TAIL)
    return Options(settings.get("spread", False), predictor.origin.xi_prior, tail_share)


def solution_of(regression: Regression, purpose: str) -> Solution:
    """Its likelihood and its maximum, found again from its rows."""
    rows = rows_of(regression, purpose)
    return solve(rows, options_of(regression, rows))


def refitted(regression: Regression, counts: Floats) -> Predictor:
    """From other counts of its rows, such as a fold's. The tail keeps its share of them."""
    rows = rows_of(regression, "Cross-validation")
    again = rows.recounted(counts)
    again.check()
    return predictor_at(solve(again, options_of(regression, rows)))


_STATISTICS = ("loglik", "n", "n_parameters", "converged")


def to_json(regression: Regression) -> str:
    """The text of a saved regression."""
    statistics = {name: getattr(regression, name) for name in _STATISTICS}
    errors = {"covariance": regression._covariance, "mass_errors": regression._mass_errors}
    return regression_file.dumps(regression._predictor, statistics | errors)


def from_json(text: str | bytes, name: str) -> Regression:
    """The regression that `to_json` wrote. `name` is for error messages."""

    def build(predictor: Predictor, content: Any) -> Regression:
        mass_errors = content.get("mass_errors")
        return Regression(
            **{key: content[key] for key in _STATISTICS},
            _predictor=predictor,
            _covariance=np.array(content["covariance"]),
            _mass_errors=mass_errors and np.array(mass_errors),
        )

    return regression_file.loads(text, name, build)
