"""The posterior of a GPD's xi and sigma, by quadrature.

xi runs over a grid. Given xi, the posterior of sigma is close to normal on a suitable log scale,
so Laplace's method integrates it out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.special import exprel, ndtri

from erlmix_dist._model.xi_prior import XiPrior
from erlmix_dist._support.types import Floats
from erlmix_dist.em._engine.tail import TailData

# The grid has points around the likelihood's maximum, in standard errors, and points around the
# prior's centre, in its scale. Both thin out with distance.
_AROUND_MAXIMUM = 2 * np.sinh(np.linspace(-2.1, 2.3, 33))
_AROUND_CENTRE = np.sinh(np.linspace(-4, 4, 21))
_LOWEST_XI = -0.99  # below -1 the likelihood is unbounded
_HIGHEST_XI = 10.0
_EVIDENCE_FOR_AN_END = 10.0  # in log-likelihood. With less, xi is taken to be at least 0.

# A vague normal prior on log sigma, around the typical excess. It matters only under right
# truncation, where the likelihood can stay flat as sigma grows.
_LOG_SIGMA_SD = 3.0

# For Newton's method, on the log scale of `_SigmaGivenXi`.
_DIFFERENCE = 1e-3  # the step of the central differences
_LONGEST_STEP = 1.0
_MOST_STEPS = 40
_TOLERANCE = 1e-4


class _SigmaGivenXi(NamedTuple):
    """For each xi, the normal posterior of the log of sigma's excess over its least value."""

    least: Floats  # with a smaller sigma, a negative xi would end the tail before the largest loss
    mode: Floats
    deviation: Floats
    log_evidence: Floats  # the likelihood of xi, with sigma integrated out

    def sigma(self, standard_normal: float = 0.0) -> float:
        """Of the first xi, this many standard deviations from the mode."""
        return float(self.least[0] + math.exp(self.mode[0] + standard_normal * self.deviation[0]))


def _sigma_given(rows: TailData, xis: Floats) -> _SigmaGivenXi:
    """By Newton's method, for all the xis at once.

    Unlike `TailData.fit_gpd`, this fixes xi and has a prior. It is not SciPy's because Laplace's
    method needs the curvature at each mode, which these steps leave behind, and because SciPy's
    minimisers are slower at it, whether they take the xis in turn or together.
    """
    least = np.maximum(-xis, 0.0) * rows.largest

    def log_posterior(log_room: Floats) -> Floats:
        log_sigmas = np.log(least + np.exp(log_room))
        log_prior = -(((log_sigmas - math.log(rows.typical)) / _LOG_SIGMA_SD) ** 2) / 2
        log_jacobian = log_room - log_sigmas
        return rows.logliks(xis, log_sigmas) + log_prior + log_jacobian

    median_over_sigma = math.log(2) * exprel(xis * math.log(2))
    mode = np.log(rows.typical / median_over_sigma)
    for _ in range(_MOST_STEPS):
        height = log_posterior(mode)
        above = log_posterior(mode + _DIFFERENCE)
        below = log_posterior(mode - _DIFFERENCE)
        with np.errstate(invalid="ignore"):
            slope = np.nan_to_num((above - below) / (2 * _DIFFERENCE))
            curvature = np.fmax((2 * height - above - below) / _DIFFERENCE**2, _LOG_SIGMA_SD**-2)
        step = np.clip(slope / curvature, -_LONGEST_STEP, _LONGEST_STEP)
        mode = mode + step
        if np.abs(step).max() < _TOLERANCE:
            break
    deviation = curvature**-0.5
    return _SigmaGivenXi(least, mode, deviation, height + np.log(deviation))


def _has_an_end(rows: TailData, xi: float) -> bool:
    """Whether the rows insist on their negative xi, which gives the losses a finite end."""
    if xi >= 0:
        return False
    with_end, without = _sigma_given(rows, np.array([max(xi, _LOWEST_XI), 0.0])).log_evidence
    return bool(with_end - without > _EVIDENCE_FOR_AN_END)


@dataclass(frozen=True, eq=False)
class TailPosterior:
    """The posterior density of xi on a grid, and the rows that give sigma for any xi."""

    rows: TailData
    xis: Floats
    density: Floats

    @classmethod
    def of(cls, rows: TailData, prior: XiPrior | None, xi: float, error: float) -> TailPosterior:
        """Return the posterior, on a grid around the most likely xi, given its standard error.

        With no prior, xi's is flat.
        """
        lowest = _LOWEST_XI if _has_an_end(rows, xi) else 0.0
        points = np.clip(xi, lowest, _HIGHEST_XI) + error * _AROUND_MAXIMUM
        if prior is not None:
            points = np.append(points, prior.centre + prior.scale * _AROUND_CENTRE)
        xis = np.unique(np.clip(points, lowest, _HIGHEST_XI))
        log_density = _sigma_given(rows, xis).log_evidence
        if prior is not None:
            log_density = log_density + prior.log_density(xis)
        density = np.exp(log_density - log_density.max())
        return cls(rows, xis, density / trapezoid(density, xis))

    @property
    def mean_xi(self) -> float:
        """The posterior mean. The mode would be too light, because the likelihood is skewed."""
        return float(trapezoid(self.xis * self.density, self.xis))

    def sigma_at(self, xi: float) -> float:
        """Return the most probable sigma given this xi, in the losses' units."""
        return _sigma_given(self.rows, np.array([xi])).sigma()

    @property
    def has_an_end(self) -> bool:
        """Whether xi may be negative."""
        return bool(self.xis[0] < 0)

    @property
    def density_at_zero(self) -> float:
        """The posterior density of xi at 0. It is high if the tail looks exponential."""
        return float(np.interp(0.0, self.xis, self.density, left=0.0))

    def at_levels(self, xi_level: float, sigma_level: float) -> tuple[float, float]:
        """Return this quantile of xi, and that quantile of sigma given it.

        Uniform random levels give a draw from the posterior.
        """
        cumulative = cumulative_trapezoid(self.density, self.xis, initial=0.0)
        xi = float(np.interp(xi_level, cumulative, self.xis))
        return xi, _sigma_given(self.rows, np.array([xi])).sigma(ndtri(sigma_level))
