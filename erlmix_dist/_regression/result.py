"""A fitted regression, and draws of one."""

from __future__ import annotations

import math
import os
from abc import ABC, abstractmethod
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
    rowwise_loglik,
)
from erlmix_dist._distributions.erlang import ErlangFamily, distribution_of
from erlmix_dist._regression import regression_file
from erlmix_dist._regression.prediction import Prediction, Predictor
from erlmix_dist._regression.rows import Rows
from erlmix_dist._regression.summary import regression_view, summarise
from erlmix_dist._results.draws import interval_of, parameters_of
from erlmix_dist._results.fit import Text
from erlmix_dist._support import checks, html
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import silence
from erlmix_dist._support.writing import replacing

if TYPE_CHECKING:
    import xarray as xr

Covariates = Any  # a pandas or polars DataFrame, or a dict of columns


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
        As for a `Fit`.
    """

    loglik: float
    n: int
    n_parameters: int
    converged: bool
    _predictor: Predictor
    _covariance: Floats
    _rows: Rows | None = None

    method = "fit_regression"

    @property
    def formula(self) -> str:
        """As it was given."""
        return self._predictor.design.formula

    @property
    def data(self) -> Observations | None:
        """None after `erlmix_dist.load`, until `with_data` gives them back."""
        return None if self._rows is None else self._rows.data

    @property
    def shape(self) -> ErlangFamily:
        """The distribution of Z. Its median is 1, among the values that some row could show."""
        return distribution_of(replace(self._predictor.shapes, masses=None))

    @property
    def atoms(self) -> dict[float, float]:
        """The probability of each point mass, by its amount. They are the same for every row."""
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
        and `upper` ends of the relativity's interval."""
        estimate, se = self._predictor.coefficients[0], np.sqrt(np.diag(self._covariance))
        half = se * stats.norm.ppf((1 + checks.probability("interval", interval)) / 2)
        ends = np.array([estimate - half, estimate + half])
        return _table(self._predictor.design.names, estimate, se, ends)

    @property
    def residuals(self) -> Observations:
        """Each row's amounts and bounds over its scale: a sample of Z, without the point masses."""
        rows = rows_of(self, "residuals")
        return rows.residuals(log_scales_of(self, rows))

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
        """
        return self._predictor.predict(covariates, offset, lower, upper, {}).simplest()

    def with_data(
        self, data: Losses, covariates: Covariates, *, offset: ArrayLike | None = None
    ) -> Regression:
        """A loaded regression with its rows back. Rows that give another likelihood are refused."""
        predictor = self._predictor
        data = data if isinstance(data, Observations) else as_observations(data, *predictor.window)
        rows = Rows.of(data, predictor.design, covariates, offset, predictor.shapes.places)
        loglik = loglik_under(predictor, rows)
        if data.n != self.n or not math.isclose(loglik, self.loglik, rel_tol=1e-9, abs_tol=1e-7):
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
        return Text(summarise(self, self._predictor, self._described()))

    def _described(self) -> str:
        return f"{self.n:,} losses" if self._rows is None else describe(self._rows.data)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return regression_view(self, self._predictor, self._described())


class RegressionDraws(ABC):
    """What a regression's bootstrap and its posterior share."""

    regression: Regression

    @abstractmethod
    def _draws(self) -> Predictor: ...

    @abstractmethod
    def _coords(self) -> dict[str, np.ndarray]:
        """The dimensions that index the draws, with their labels."""

    def _repr_html_(self) -> str:
        title = html.Heading(repr(self).strip("<>"))
        return html.view([title, html.table_of(self.coefficients)])

    def _estimate(self) -> Regression | None:
        """What gives point estimates, or None to use the draws' median."""
        return None

    @property
    def parameters(self) -> xr.Dataset:
        """The draws of `coefficients` and of Z, with the dimensions and labels of the prices."""
        draws, labels = self._draws(), self._coords()
        values = draws.coefficients.reshape(*map(len, labels.values()), -1).copy()
        found = parameters_of(draws.shapes, labels).assign(coefficients=((*labels, "term"), values))
        return found.assign_coords(term=list(draws.design.names))

    @property
    def coefficients(self) -> pd.DataFrame:
        """`table()`, with its 95% intervals."""
        return self.table()

    def table(self, interval: float = 0.95) -> pd.DataFrame:
        """As `Regression.table`, with the spread and the quantiles of the draws."""
        draws, own = self._draws(), self._estimate()
        low, median, high = interval_of(draws.coefficients, interval)
        estimate = median if own is None else own._predictor.coefficients[0]
        return _table(
            draws.design.names, estimate, draws.coefficients.std(axis=0), np.array([low, high])
        )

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
        if (own := self._estimate()) is None:
            return drawn
        with silence():
            centre = own.predict(covariates, offset=offset, lower=lower, upper=upper)
        return replace(drawn, _centre=centre)


def predictor_of(regression: Regression) -> Predictor:
    """Its coefficients and its shape."""
    return regression._predictor


def rows_of(regression: Regression, purpose: str) -> Rows:
    """Its rows, which it must have."""
    if regression._rows is None:
        raise ValueError(
            f"{purpose} needs the rows, which a saved regression does not hold. "
            "Use regression.with_data(data, covariates)."
        )
    return regression._rows


def log_scales_of(regression: Regression, rows: Rows) -> Floats:
    """x'b + offset."""
    return rows.matrix @ regression._predictor.coefficients[0] + rows.offset


def loglik_under(predictor: Predictor, rows: Rows) -> float:
    """Of any rows with its design, from the distributions that it predicts for them."""
    log_scales, total = predictor.coefficients @ rows.matrix.T + rows.offset, 0.0
    for first in range(0, len(rows.data), 100_000):
        block = slice(first, first + 100_000)
        total += rowwise_loglik(rows.data, predictor.models(log_scales[:, block]), block)
    return total


_STATISTICS = ("loglik", "n", "n_parameters", "converged")


def to_json(regression: Regression) -> str:
    """The text of a saved regression."""
    statistics = {name: getattr(regression, name) for name in _STATISTICS}
    return regression_file.dumps(regression._predictor, regression._covariance, statistics)


def from_json(text: str | bytes, name: str) -> Regression:
    """The regression that `to_json` wrote. `name` is for error messages."""

    def build(predictor: Predictor, covariance: Floats, content: Any) -> Regression:
        statistics = {key: content[key] for key in _STATISTICS}
        return Regression(**statistics, _predictor=predictor, _covariance=covariance)

    return regression_file.loads(text, name, build)
