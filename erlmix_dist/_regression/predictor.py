"""From a regression's parameters to the distribution of each row, for one draw or many."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from erlmix_dist._data.logliks import rowwise_loglik
from erlmix_dist._data.observations import Observations, restore, with_years
from erlmix_dist._model.logs import normalise
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.windows import in_windows
from erlmix_dist._regression.design import Design
from erlmix_dist._regression.mixtures import Grid
from erlmix_dist._regression.prediction import Prediction
from erlmix_dist._regression.rows import Rows
from erlmix_dist._results.provenance import Provenance
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import SAME
from erlmix_dist._support.types import Floats, Numbers
from erlmix_dist._support.warnings import TailWarning, warn

MAX_DISTRIBUTIONS = 5_000_000  # rows times draws
_LARGEST_LOG_SCALE = 300.0
_FAR_BEYOND = np.log(10)
_ROWS_AT_ONCE = 20_000


class Spread(NamedTuple):
    """How the terms change the shape. All but the grid have a first axis of draws."""

    grid: Grid
    log_weights: Floats  # of the average row
    tilts: Floats  # with shape (draws, terms, tilts)
    shifts: Floats  # what takes the coefficients, which allow for the tilts, to the grid's scale

    def shapes(self, matrix: Floats, xi: Floats) -> tuple[LossModel, Floats]:
        """For each draw and row: a shape, and the log of the scale that makes it that row's Z."""
        grid = self.grid
        log_weights = self.log_weights[:, None] + matrix @ self.tilts @ grid.features
        shapes = grid.models(log_weights.reshape(-1, grid.size), np.repeat(xi, len(matrix)))
        return shapes, self.shifts @ matrix.T


@dataclass(frozen=True, eq=False)
class Predictor:
    """All that prediction needs.

    `shapes` is Z in the average row. Its point masses are not scaled, and their probabilities are
    within `window`.
    """

    design: Design
    coefficients: Floats  # with shape (draws, terms)
    shapes: LossModel
    window: tuple[float, float]
    origin: Provenance  # whose horizon is in the unit of Z
    spread: Spread | None = None
    mass_effects: Floats | None = None  # on the log odds, with shape (draws, terms, masses)
    level_sds: Floats | None = None  # of the pooled factors, with shape (draws or 1, factors)

    def log_scales(self, rows: Rows) -> Floats:
        """x'b + offset, under the first draw."""
        return rows.matrix @ self.coefficients[0] + rows.offset

    def _row_shapes(self, matrix: Floats, log_scales: Floats) -> LossModel:
        """The losses off the point masses, from 0 up, by draw and then by row."""
        if self.spread is None:
            draw_of_each = np.repeat(np.arange(len(self.shapes)), len(matrix))
            shapes = replace(self.shapes, masses=None)[draw_of_each]
            return shapes.rescaled(np.exp(log_scales).ravel())
        tail = self.shapes.tail
        xi = np.zeros(len(self.shapes)) if tail is None else tail.xi
        shapes, log_shifts = self.spread.shapes(matrix, xi)
        return shapes.rescaled(np.exp(log_scales + log_shifts).ravel())

    def _with_masses(self, model: LossModel, matrix: Floats) -> LossModel:
        assert self.shapes.masses is not None
        usual = np.hstack([self.shapes.masses.log_probabilities, self.shapes.log_rest])
        logs = np.repeat(usual[:, None], len(matrix), axis=1)
        if self.mass_effects is not None:
            logs[..., :-1] += matrix @ self.mass_effects
            logs = normalise(logs)
        logs = logs.reshape(len(model), -1)
        return model.with_masses(self.shapes.mass_amounts, logs[:, :-1], logs[:, -1:])

    def models(
        self, matrix: Floats, offset: Floats, lower: Numbers = None, upper: Numbers = None
    ) -> LossModel:
        """By draw and then by row. The bounds are single numbers, or have one for each row."""
        draws = len(self.coefficients)
        rows = len(matrix)
        if draws * rows > MAX_DISTRIBUTIONS:
            raise ValueError(
                f"{rows:,} rows of {draws:,} draws pass the limit of {MAX_DISTRIBUTIONS:,} "
                "distributions. Predict fewer rows at a time."
            )
        log_scales = self.coefficients @ matrix.T + offset
        checks.refuse_rows(
            np.abs(log_scales).max(axis=0) > _LARGEST_LOG_SCALE,
            lambda _: "The covariates give a scale that no loss could have",
        )
        lowest, highest = self.window
        low = np.tile(np.broadcast_to(lowest if lower is None else lower, rows), draws)
        high = np.tile(np.broadcast_to(highest if upper is None else upper, rows), draws)
        model = self._row_shapes(matrix, log_scales)
        if self.shapes.masses is not None:
            if (low < lowest).any() or (high > highest).any():
                raise ValueError(
                    f"The point masses are only known within [{lowest:,.10g}, {highest:,.10g}], "
                    "so the window cannot be wider."
                )
            model = self._with_masses(in_windows(model, lowest, highest), matrix)
        return in_windows(model, low, high)

    def predict(
        self, covariates: Any, offset: Any, lower: Any, upper: Any, labels: dict[str, np.ndarray]
    ) -> Prediction:
        """`labels` are the dimensions of the draws."""
        frame = self.design.frame(covariates)
        matrix = self.design.matrix(frame)
        offsets = self.design.offsets(frame, offset)
        low = _bound("lower", lower, len(frame))
        high = _bound("upper", upper, len(frame))
        log_scales = matrix @ self.coefficients.mean(axis=0) + offsets
        self._warn_of_window(low, high)
        self._warn_of_covariates(matrix, log_scales)
        if labels and self.level_sds is not None:
            offsets = offsets + self._new_level_effects(frame, self.level_sds)
        model = self.models(matrix, offsets, low, high)
        if len(frame) > 1:
            labels = {**labels, "row": frame.index.to_flat_index().to_numpy()}
        return Prediction(model, labels, self.origin, self.origin.horizon * np.exp(log_scales))

    def _new_level_effects(self, frame: pd.DataFrame, level_sds: Floats) -> Floats:
        """A draw from the population for each unseen level, with shape (draws, rows)."""
        effects = np.zeros((len(self.coefficients), len(frame)))
        for number, factor in enumerate(self.design.pooled):
            is_new = factor.is_new(frame)
            level_of_row, new_levels = pd.factorize(frame[factor.column][is_new].astype(str))
            # The known levels' mean misses the population's too.
            sds = level_sds[:, number] * np.sqrt(1 + 1 / len(factor.levels))
            for position, level in enumerate(new_levels):
                # Seeded by its name, so that a level has the same draws in every call.
                rng = np.random.default_rng([number, *level.encode(errors="replace")])
                rows = np.flatnonzero(is_new)[level_of_row == position]
                effects[:, rows] += (sds * rng.standard_normal(len(effects)))[:, None]
        return effects

    def _warn_of_window(self, low: Floats | None, high: Floats | None) -> None:
        lowest, highest = self.window
        is_below = low is not None and low.min() < lowest * (1 - SAME)
        is_above = high is not None and high.max() > highest * (1 + SAME)
        if is_below or is_above:
            warn(
                f"The data lie within [{lowest:,.10g}, {highest:,.10g}]. Outside that, only the "
                "model's shape says how many losses there are.",
                TailWarning,
            )

    def _warn_of_covariates(self, matrix: Floats, log_scales: Floats) -> None:
        least, most = self.origin.settings.get("log_scales", (-np.inf, np.inf))
        beyond = np.maximum(least - log_scales, log_scales - most)
        if beyond.max() > _FAR_BEYOND:
            warn(
                f"The covariates of row {beyond.argmax()} give a scale that is over ten times "
                "beyond that of any row in the data. Check their units.",
                TailWarning,
            )
        elif self.spread is not None and "tilts" in self.origin.settings:
            least, most = np.array(self.origin.settings["tilts"])
            tilts = matrix @ self.spread.tilts.mean(axis=0)
            beyond = np.maximum(least - tilts, tilts - most).max(axis=1)
            if beyond.max() > max(np.max(most - least), 1.0):
                warn(
                    f"The covariates of row {beyond.argmax()} give a shape far beyond that of any "
                    "row in the data. Compare its price with that from spread=False.",
                    TailWarning,
                )

    def loglik(self, rows: Rows) -> float:
        """Of any rows with its design, from the distributions that it predicts for them."""
        return sum(
            rowwise_loglik(rows.data, self.models(rows.matrix[some], rows.offset[some]), some)
            for some in in_batches(len(rows.data))
        )

    def residuals(self, rows: Rows) -> Observations:
        """The continuous rows as a sample of the average row's Z.

        If rows differ in shape, each amount becomes the one with the same probability below it.
        """
        residuals = rows.residuals(self.log_scales(rows))
        if self.spread is None:
            return residuals
        matrix = rows.matrix[rows.continuous]
        ends = (residuals.left, residuals.right, residuals.lower, residuals.upper)
        left, right, lower, upper = (np.array(end) for end in ends)
        is_exact = left == right
        right[is_exact] = np.inf  # which spares matching it twice
        for some in in_batches(len(matrix)):
            shapes = self._row_shapes(matrix[some], np.zeros((1, len(matrix[some]))))
            for amounts in (left, right, lower, upper):
                amounts[some] = _matching(amounts[some], shapes, self.shapes)
        matched = restore(left, np.where(is_exact, left, right), lower, upper, residuals.counts)
        return with_years(matched, residuals.years)


def _matching(amounts: Floats, shapes: LossModel, usual: LossModel) -> Floats:
    """The amounts under `usual` that stand where each row's stand under its own shape."""
    is_inside = (amounts > 0) & (amounts < np.inf)
    if not is_inside.any():
        return amounts
    tiny = np.finfo(float).tiny
    below = np.exp(shapes.log_between(0.0, amounts[:, None])[is_inside, 0]) + tiny
    above = np.exp(shapes.log_between(amounts[:, None], np.inf)[is_inside, 0]) + tiny
    matched = amounts.copy()
    matched[is_inside] = usual.continuous.quantile(below, above)[0]
    return matched


def in_batches(rows: int) -> Sequence[slice]:
    """A distribution for every row at once could take too much memory."""
    return [slice(first, first + _ROWS_AT_ONCE) for first in range(0, rows, _ROWS_AT_ONCE)]


def _bound(name: str, values: Any, rows: int) -> Floats | None:
    if values is None:
        return None
    bound = checks.floats(name, values)
    if bound.shape not in ((), (rows,)):
        raise ValueError(f"{name} has shape {bound.shape}, but there are {rows:,} rows.")
    checks.refuse_rows(np.atleast_1d(~(bound >= 0)), lambda _: f"{name} is negative or missing")
    return bound
