"""Z, the shape that all rows share, as a vector of free parameters.

The stages and the threshold are held. The tail starts at the body's own density there, so the
likelihood has no jump when a row's scale carries it across.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit, logsumexp

from erlmix_dist._kernels.term_blocks import NO_TABLE
from erlmix_dist._kernels.terms import LOG_TAIL, SIGMA, XI, log_terms
from erlmix_dist._model.logs import normalise, window_log_masses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.xi_prior import XiPrior
from erlmix_dist._support.jit import for_any_array
from erlmix_dist._support.types import Floats

SHARPNESS = 40.0  # xi is a softened max(v, 0): a finite end would make the likelihood irregular
RIDGE_SD = 3.0  # keeps each parameter that the data say nothing about near its start


class Terms(NamedTuple):
    """Log densities or log masses of Z, up to one constant, with their derivatives."""

    values: Floats
    in_log_scale: Floats  # when both ends are divided by a growing scale
    in_vector: Floats  # with shape (rows, parameters)


class AnyShape(Protocol):
    """What the likelihood needs. The usual curves offer it too."""

    @property
    def start(self) -> Floats:
        """The vector that a search starts from."""

    def terms(self, vector: Floats, left: Floats, right: Floats) -> Terms:
        """A row whose ends are equal is a density."""

    def penalty(self, vector: Floats) -> tuple[float, Floats, Floats]:
        """Its value, its gradient and its curvatures."""


@dataclass(frozen=True, eq=False)
class Shape:
    """The vector holds the log weights, the log scale or scales, and then v and log sigma."""

    stages: Floats
    scale_count: int
    threshold: float  # inf with no tail, and 0 with no body
    start: Floats
    xi_prior: XiPrior | None

    @classmethod
    def of(cls, model: LossModel, xi_prior: XiPrior | None) -> Shape:
        """Starting from a fit, which is continued down to 0 if it is truncated."""
        log_factors, (_, stages, scales) = model.continuous.log_factors[0], model.body
        stages, scales, threshold, tail = stages[0], scales[0], math.inf, []
        if model.tail is not None:
            threshold, _, xi, sigma = (float(field[0]) for field in model.tail)
            if threshold == model.lower[0]:  # a GPD alone: any body will do below it
                log_factors, stages, scales = np.zeros(1), np.ones(1), np.array([sigma / (1 + xi)])
            xi = max(xi, 1e-9)
            tail = [xi + math.log(-math.expm1(-SHARPNESS * xi)) / SHARPNESS, math.log(sigma)]
        scales = scales if np.ptp(scales) else scales[:1]
        start = np.r_[np.maximum(normalise(log_factors), -600), np.log(scales), tail]
        return cls(stages, scales.size, threshold, start, xi_prior if tail else None)

    @property
    def has_tail(self) -> bool:
        return self.threshold < math.inf

    @property
    def parameters(self) -> int:
        """Counted as for a `Fit`. Continuity takes the place of `tail_prob`."""
        if self.threshold == 0:
            return 2
        return 2 * self.stages.size + self.scale_count + 3 * self.has_tail

    def parts(self, vector: Floats) -> tuple[Floats, Floats, float, float]:
        """The log weights, each component's scale, xi and sigma."""
        order = self.stages.size
        scales = np.broadcast_to(np.exp(vector[order : order + self.scale_count]), order)
        if not self.has_tail:
            return vector[:order], scales, 0.0, 1.0
        xi = float(np.logaddexp(0.0, SHARPNESS * vector[-2])) / SHARPNESS
        return vector[:order], scales, xi, float(np.exp(vector[-1]))

    def _raw(
        self, vector: Floats, left: Floats, right: Floats, log_tail: float
    ) -> tuple[Terms, Floats]:
        """The terms for a given weight of the tail, and their slopes in that."""
        log_weights, scales, xi, sigma = self.parts(vector)
        rows = ([1.0, self.threshold, log_tail, xi, sigma], log_weights, 1 / scales, self.stages)
        tiled = (np.repeat(np.array([row]), left.size, axis=0) for row in rows)
        kernel = for_any_array(log_terms, 1, 1, 2, 2, 2, 2, 2, 1, 0)
        values, in_left, in_right, in_par, in_weights, in_rates = kernel(
            left, right, *tiled, NO_TABLE, np.ones(1), True
        )
        in_scales = -in_rates / scales
        columns = [in_weights, in_scales if self.scale_count > 1 else in_scales.sum(1)[:, None]]
        if self.has_tail:
            columns.append(in_par[:, [XI, SIGMA]] * [expit(SHARPNESS * vector[-2]), sigma])
        moved = left * in_left + np.where(right < np.inf, right, 0.0) * in_right
        return Terms(values, -moved, np.hstack(columns)), in_par[:, LOG_TAIL]

    def _log_tail(self, vector: Floats) -> tuple[float, Floats]:
        """The weight that makes the density continuous, and its gradient."""
        if not 0 < self.threshold < math.inf:
            return 0.0, np.zeros(vector.size)
        at = np.array([self.threshold])
        density = self._raw(vector, at, at, 0.0)[0]
        density.in_vector[0, -1] = 1.0
        return density.values[0] + vector[-1], density.in_vector[0]

    def terms(self, vector: Floats, left: Floats, right: Floats) -> Terms:
        log_tail, gradient = self._log_tail(vector)
        terms, in_log_tail = self._raw(vector, left, right, log_tail)
        if self.has_tail:
            terms.in_vector[:] += in_log_tail[:, None] * gradient
        return terms

    def penalty(self, vector: Floats) -> tuple[float, Floats, Floats]:
        curvatures = np.full(vector.size, RIDGE_SD**-2)
        gradient = curvatures * (vector - self.start)
        value = float(gradient @ (vector - self.start)) / 2
        if self.has_tail:
            curvatures[-2] += 1.0  # for the steps alone: below 0, v has no effect
        if self.xi_prior is not None:
            xi = self.parts(vector)[2]
            value -= self.xi_prior.log_density(xi)
            gradient[-2] -= self.xi_prior.slope(xi) * expit(SHARPNESS * vector[-2])
            curvatures[-2] += self.xi_prior.scale**-2
        return value, gradient, curvatures

    def model(self, vector: Floats) -> LossModel:
        """Z, from 0 up."""
        log_weights, scales, xi, sigma = self.parts(vector)
        if self.threshold == 0:
            return LossModel.build([0.0], [1.0], [sigma], 0.0, np.inf, (0.0, 1.0, xi, sigma))
        below = log_weights + window_log_masses(self.stages, scales, 0.0, self.threshold)
        # A share of exactly 1 would say that there is no body.
        share = min(expit(self._log_tail(vector)[0] - logsumexp(below)), 1 - 1e-15)
        tail = (self.threshold, share, xi, sigma) if self.has_tail else None
        return LossModel.build(normalise(below), self.stages, scales, 0.0, np.inf, tail)
