"""The distributions of new rows, as users hold them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from erlmix_dist._distributions.base import with_caution
from erlmix_dist._distributions.erlang import ErlangFamily, distribution_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.cautions import Reach, caution
from erlmix_dist._results.draws import Draws
from erlmix_dist._results.predictive import Predictive
from erlmix_dist._results.provenance import Provenance
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Draws):
    """A distribution for each new row, or for each draw and row. Every `risk` function accepts it.

    `prediction[i]` is the row in position i, which `compound` and `treaty` take. The other methods
    are SciPy's, with a value for each row, and a leading axis for each dimension of any draws.
    """

    _model: LossModel
    _labels: dict[str, np.ndarray]
    _origin: Provenance
    _horizons: Floats  # for each row, the amount beyond which the data say too little
    _centre: Prediction | ErlangFamily | None = None

    def __len__(self) -> int:
        return self._sizes().get("row", 1)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{size:,} {name}s" for name, size in self._sizes().items())
        return f"<Prediction of {sizes}>"

    def __getitem__(self, row: int) -> Prediction | ErlangFamily:
        rows = len(self)
        labels = {name: values for name, values in self._labels.items() if name != "row"}
        model = self._model[np.arange(range(rows)[row], len(self._model), rows)]
        centre = self._centre[row] if isinstance(self._centre, Prediction) else self._centre
        return Prediction(model, labels, self._origin, self._horizons[[row]], centre).simplest()

    def sel(self, **label: object) -> Prediction | ErlangFamily:
        """The row with this label in the index of the covariates: `prediction.sel(row="north")`."""
        _, position = self._row_position(label)
        return self[position]

    def simplest(self) -> Prediction | ErlangFamily:
        """An ordinary distribution if there is one row and no draws, and otherwise itself."""
        if self._labels:
            return self
        return with_caution(distribution_of(self._model), self._caution_for(row=0))

    @cached_property
    def predictive(self) -> Predictive:
        """For one row: the distribution of its next loss, averaged over the draws."""
        self._require_one_row("predictive")
        return Predictive(self._model, self._caution)

    def _each_row(self, method: Callable[[Floats], Floats], name: str, values: ArrayLike) -> Floats:
        shape = tuple(self._sizes().values())
        given = checks.floats(name, values)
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
        levels = checks.floats("p", p)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError("p must be between 0 and 1.")
        return self._each_row(lambda level: self._model.quantile(level, 1 - level), "p", p)

    def mean(self) -> Floats:
        """The mean, which may be inf."""
        return np.exp(self._each_row(lambda at: self._model.log_layer(at, np.inf, 1), "x", 0.0))

    def _priceable(self) -> LossModel:
        return self._model

    def _row_models(self) -> LossModel | None:
        return self._model if list(self._labels) == ["row"] else None

    def _coords(self) -> dict[str, np.ndarray]:
        return self._labels

    def _estimate(self) -> Prediction | ErlangFamily | None:
        return self._centre

    def _caution(self, reach: Reach) -> str | None:
        """That of the row whose prices reach furthest beyond its data."""
        starts = self._typical_by_row(reach.start if reach.starts is None else reach.starts)
        tops = self._typical_by_row(reach.top if reach.tops is None else reach.tops)
        furthest = np.maximum(starts, tops)
        for row in (np.argmax(furthest / self._horizons), np.argmax(furthest)):
            its_reach = Reach(starts[row], tops[row], reach.unlimited)
            if message := self._caution_for(int(row))(its_reach):
                return message
        return None

    def _typical_by_row(self, amounts: Floats | float) -> Floats:
        by_draw = np.broadcast_to(amounts, len(self._model)).reshape(-1, len(self))
        return np.median(by_draw, axis=0)

    def _caution_for(self, row: int) -> Callable[[Reach], str | None]:
        origin = replace(self._origin, horizon=self._horizons[row])
        return partial(caution, self._model[row], origin)
