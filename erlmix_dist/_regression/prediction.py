"""The distributions of new rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from erlmix_dist._distributions.erlang import ErlangFamily, distribution_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.windows import in_windows
from erlmix_dist._regression.design import Design
from erlmix_dist._results.cautions import Reach, caution
from erlmix_dist._results.draws import Draws
from erlmix_dist._results.predictive import Predictive
from erlmix_dist._results.provenance import Provenance
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import SAME
from erlmix_dist._support.types import Floats, Numbers
from erlmix_dist._support.warnings import TailWarning, warn

MAX_DISTRIBUTIONS = 5_000_000  # rows times draws


@dataclass(frozen=True, eq=False)
class Predictor:
    """All that prediction needs, for one draw or many.

    `shapes` is Z. Its point masses are not scaled, and their probabilities are within `window`.
    """

    design: Design
    coefficients: Floats  # with shape (draws, terms)
    shapes: LossModel
    window: tuple[float, float]
    origin: Provenance  # whose horizon is in the unit of Z

    @classmethod
    def stack(cls, draws: list[Predictor]) -> Predictor:
        """One from several of the same design."""
        coefficients = np.vstack([draw.coefficients for draw in draws])
        shapes = LossModel.stack([draw.shapes for draw in draws])
        return replace(draws[0], coefficients=coefficients, shapes=shapes)

    def models(self, log_scales: Floats, lower: Numbers = None, upper: Numbers = None) -> LossModel:
        """For log scales of shape (draws, rows), in that order. Bounds have one for each row."""
        draws, rows = log_scales.shape
        if draws * rows > MAX_DISTRIBUTIONS:
            raise ValueError(
                f"{rows:,} rows of {draws:,} draws pass the limit of {MAX_DISTRIBUTIONS:,} "
                "distributions. Predict fewer rows at a time."
            )
        checks.refuse_rows(
            np.abs(log_scales).max(axis=0) > 300,
            lambda _: "The covariates give a scale that no loss could have",
        )
        each = self.shapes[np.repeat(np.arange(draws), rows)]
        scaled = replace(each, masses=None).rescaled(np.exp(log_scales).ravel())
        low, high = (
            np.tile(np.broadcast_to(own if given is None else given, rows), draws)
            for given, own in zip((lower, upper), self.window, strict=True)
        )
        if each.masses is None:
            return in_windows(scaled, low, high)
        if (low < self.window[0]).any() or (high > self.window[1]).any():
            raise ValueError(
                f"The point masses are only known within [{self.window[0]:,.10g}, "
                f"{self.window[1]:,.10g}], so the window cannot be wider."
            )
        return in_windows(replace(in_windows(scaled, *self.window), masses=each.masses), low, high)

    def predict(
        self, covariates: Any, offset: Any, lower: Any, upper: Any, labels: dict[str, np.ndarray]
    ) -> Prediction:
        """`labels` are the dimensions of the draws."""
        frame = self.design.frame(covariates)
        log_scales = self.coefficients @ self.design.matrix(frame).T
        log_scales += self.design.offsets(frame, offset)
        low, high = (_bound(*named, len(frame)) for named in (("lower", lower), ("upper", upper)))
        if (low is not None and low.min() < self.window[0] * (1 - SAME)) or (
            high is not None and high.max() > self.window[1] * (1 + SAME)
        ):
            warn(
                f"The data lie within [{self.window[0]:,.10g}, {self.window[1]:,.10g}]. Outside "
                "that, only the model's shape says how many losses there are.",
                TailWarning,
            )
        least, most = self.origin.settings.get("log_scales", (-np.inf, np.inf))
        middle = np.median(log_scales, axis=0) if len(log_scales) > 1 else log_scales[0]
        if (beyond := np.maximum(least - middle, middle - most)).max() > np.log(10):
            warn(
                f"The covariates of row {beyond.argmax()} give a scale that is over ten times "
                "beyond that of any row in the data. Check their units.",
                TailWarning,
            )
        usual = float(np.exp(np.median(log_scales)))
        origin = replace(self.origin, horizon=usual * self.origin.horizon)
        rows = {"row": frame.index.to_flat_index().to_numpy()} if len(frame) > 1 else {}
        return Prediction(self.models(log_scales, low, high), labels | rows, origin)


def _bound(name: str, values: Any, rows: int) -> Floats | None:
    if values is None:
        return None
    bound = checks.floats(name, values)
    if bound.shape not in ((), (rows,)):
        raise ValueError(f"{name} has shape {bound.shape}, but there are {rows:,} rows.")
    checks.refuse_rows(np.atleast_1d(~(bound >= 0)), lambda _: f"{name} is negative or missing")
    return bound


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Draws):
    """A distribution for each new row, or for each draw and row. Every `risk` function accepts it.

    `prediction[i]` is the row in position i, which `compound` and `treaty` take. The other methods
    are SciPy's, with a value for each row, and a leading axis for each dimension of any draws.
    """

    _model: LossModel
    _labels: dict[str, np.ndarray]
    _origin: Provenance
    _centre: Prediction | ErlangFamily | None = None

    def __len__(self) -> int:
        return self._sizes().get("row", 1)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{size:,} {name}s" for name, size in self._sizes().items())
        return f"<Prediction of {sizes}>"

    def __getitem__(self, row: int) -> Prediction | ErlangFamily:
        rows = len(self)
        labels = {name: own for name, own in self._labels.items() if name != "row"}
        model = self._model[np.arange(range(rows)[row], len(self._model), rows)]
        centre = self._centre[row] if isinstance(self._centre, Prediction) else self._centre
        return Prediction(model, labels, self._origin, centre).simplest()

    def simplest(self) -> Prediction | ErlangFamily:
        """An ordinary distribution if there is one row and no draws, and otherwise itself."""
        return self if self._labels else distribution_of(self._model)

    @cached_property
    def predictive(self) -> Predictive:
        """For one row: the distribution of its next loss, averaged over the draws."""
        self._require_one_row("predictive")
        return Predictive(self._model, self._caution)

    def _each_row(self, method: Callable[[Floats], Floats], name: str, values: ArrayLike) -> Floats:
        shape, given = tuple(self._sizes().values()), checks.floats(name, values)
        if given.shape not in ((), (len(self),)):
            raise ValueError(f"{name} has shape {given.shape}, but there are {len(self):,} rows.")
        checks.refuse_rows(np.atleast_1d(np.isnan(given)), lambda _: f"{name} is NaN (missing)")
        return method(np.broadcast_to(given, shape).reshape(-1, 1)).reshape(shape)

    def logpdf(self, x: ArrayLike) -> Floats:
        """The log density, but the log probability at a point mass."""
        return self._each_row(self._model.logpdf, "x", x)

    def pdf(self, x: ArrayLike) -> Floats:
        """The density, but the probability at a point mass."""
        return np.exp(self.logpdf(x))

    def cdf(self, x: ArrayLike) -> Floats:
        """P(X <= x)."""
        return np.exp(self._each_row(self._model.logcdf, "x", x))

    def sf(self, x: ArrayLike) -> Floats:
        """P(X > x)."""
        return np.exp(self._each_row(self._model.logsf, "x", x))

    def ppf(self, p: ArrayLike) -> Floats:
        """The quantile."""
        if not ((levels := checks.floats("p", p)) * (1 - levels) >= 0).all():
            raise ValueError("p must be between 0 and 1.")
        return self._each_row(lambda level: self._model.quantile(level, 1 - level), "p", p)

    def mean(self) -> Floats:
        """The mean, which may be inf."""
        return np.exp(self._each_row(lambda at: self._model.log_layer(at, np.inf, 1), "x", 0.0))

    def _priceable(self) -> LossModel:
        return self._model

    def _coords(self) -> dict[str, np.ndarray]:
        return self._labels

    def _estimate(self) -> Prediction | ErlangFamily | None:
        return self._centre

    def _caution(self, reach: Reach) -> str | None:
        return caution(self._model[0], self._origin, "fit_auto", reach)
