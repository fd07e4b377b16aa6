"""Maximum likelihood for a GPD or Pareto tail, under any censoring and truncation.

Amounts here are excesses over the threshold.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from erlmix_dist._kernels.gamma import log_add
from erlmix_dist._kernels.gpd import gpd_log_density, gpd_log_mass
from erlmix_dist._support.jit import inner, jit, record_type
from erlmix_dist._support.types import Floats, Records

XI_MIN = -1.0  # below it the likelihood is unbounded
XI_MAX = 50.0  # only right truncation lets xi run away upwards

# An interval, or with a negative count a window. `body` is its mass below the threshold, on a scale
# where the tail weighs 1.
TAIL_SPAN = record_type("start", "width", "count", "body")

# A start must survive being lowered by this much in xi, and this share of sigma, or else its end
# point is too near the largest excess. It then gets the xi below, which has no end point.
_START_MARGIN = 0.01
_SAFE_XI = 0.1

# For Newton's method, in xi and log sigma.
_DIFFERENCE = 1e-4  # the step of the central differences
_MOST_STEPS = 40
_TOLERANCE = 1e-8  # twice the gain in log-likelihood that is still in sight
_SHORTEST_LENGTH = 1e-6  # as a share of a full step
# Where the surface is not concave, the curvature's diagonal is raised until it is: by this multiple
# of the negative eigenvalue, and this share of the diagonal's own size.
_SHIFT_BY_EIGENVALUE = 1.5
_SHIFT_BY_DIAGONAL = 0.1

# For a maximum on or near a boundary.
_NEARLY_UNIFORM = -0.97  # below this xi, the uniform tail (xi = -1) is tried before any search
_JUST_BEYOND = 1 + 1e-9  # the uniform tail ends at this multiple of the largest excess
_SIMPLEX_SIZE = 0.1
_SIMPLEX_OPTIONS = {"xatol": 1e-6, "fatol": 1e-8, "maxiter": 1000}
_LARGEST_LOG_GROWTH = 100  # of sigma, so that it cannot overflow

_INFORMATION_DIFFERENCE = 1e-3  # the step of the central differences in `TailData.information`
_LEAST_PARETO_LOG_XI = -20
_PARETO_TOLERANCE = 1e-8  # in log xi
_WORST_LOGLIK = -1e300  # stands for -inf, which SciPy's search cannot interpolate


@jit
def tail_loglik(
    values: Floats, counts: Floats, spans: Records, top: float, xi: float, log_sigma: float
) -> float:
    """Return the log-likelihood of a GPD that is truncated at `top`, or -inf if it has none.

    `log_likelihood` sums gammas with the tail fixed. This sums the tail with the gammas fixed: they
    enter only as the `body` of each span.
    """
    if not XI_MIN <= xi <= XI_MAX:
        return -math.inf
    sigma = math.exp(log_sigma)
    log_below_top = gpd_log_mass(xi, 0.0, top / sigma)
    total = 0.0
    for i in range(values.size):
        total += counts[i] * (gpd_log_density(xi, values[i] / sigma) - log_sigma - log_below_top)
    for span in spans:
        log_in_tail = gpd_log_mass(xi, span.start / sigma, span.width / sigma) - log_below_top
        total += span.count * log_add(log_in_tail, math.log(span.body))
    if not math.isfinite(total):
        return -math.inf
    return total


@jit
def _tail_logliks(
    values: Floats, counts: Floats, spans: Records, top: float, xis: Floats, log_sigmas: Floats
) -> Floats:
    """`tail_loglik` at many points, in one call from Python."""
    logliks = np.empty(xis.size)
    for i in range(xis.size):
        logliks[i] = tail_loglik(values, counts, spans, top, xis[i], log_sigmas[i])
    return logliks


@jit
def tail_shares(excess: Floats, top: float, xi: float, sigma: float) -> Floats:
    """Return the share of the tail that lies below each excess, in an array of the same shape."""
    log_below_top = gpd_log_mass(xi, 0.0, top / sigma)
    shares = np.empty(excess.size)
    for i in range(excess.size):
        shares[i] = math.exp(gpd_log_mass(xi, 0.0, excess[i] / sigma) - log_below_top)
    return shares


class _Quadratic(NamedTuple):
    """The log-likelihood near a point: its value, gradient and curvature in xi and log sigma."""

    loglik: float
    by_xi: float
    by_sigma: float
    xi_xi: float  # these three are minus the second derivatives
    sigma_sigma: float
    xi_sigma: float


@inner()
def _quadratic(
    values: Floats, counts: Floats, spans: Records, top: float, xi: float, log_sigma: float
) -> _Quadratic:
    """By central differences, along each axis and along the diagonal."""
    step = _DIFFERENCE
    centre = tail_loglik(values, counts, spans, top, xi, log_sigma)
    xi_up = tail_loglik(values, counts, spans, top, xi + step, log_sigma)
    xi_down = tail_loglik(values, counts, spans, top, xi - step, log_sigma)
    sigma_up = tail_loglik(values, counts, spans, top, xi, log_sigma + step)
    sigma_down = tail_loglik(values, counts, spans, top, xi, log_sigma - step)
    both_up = tail_loglik(values, counts, spans, top, xi + step, log_sigma + step)
    both_down = tail_loglik(values, counts, spans, top, xi - step, log_sigma - step)
    xi_xi = (2 * centre - xi_up - xi_down) / step**2
    sigma_sigma = (2 * centre - sigma_up - sigma_down) / step**2
    diagonal = (2 * centre - both_up - both_down) / step**2
    return _Quadratic(
        loglik=centre,
        by_xi=(xi_up - xi_down) / (2 * step),
        by_sigma=(sigma_up - sigma_down) / (2 * step),
        xi_xi=xi_xi,
        sigma_sigma=sigma_sigma,
        xi_sigma=(diagonal - xi_xi - sigma_sigma) / 2,
    )


@inner()
def _newton_step(near: _Quadratic) -> tuple[float, float, bool]:
    """The steps in xi and log sigma, and whether the surface was concave with no shift."""
    _, by_xi, by_sigma, xi_xi, sigma_sigma, xi_sigma = near
    least_eigenvalue = (xi_xi + sigma_sigma) / 2 - math.hypot((xi_xi - sigma_sigma) / 2, xi_sigma)
    shift = 0.0
    if least_eigenvalue <= 0:
        diagonal_size = abs(xi_xi) + abs(sigma_sigma)
        shift = _SHIFT_BY_DIAGONAL * diagonal_size - _SHIFT_BY_EIGENVALUE * least_eigenvalue
    xi_xi += shift
    sigma_sigma += shift
    determinant = xi_xi * sigma_sigma - xi_sigma * xi_sigma
    xi_step = (sigma_sigma * by_xi - xi_sigma * by_sigma) / determinant
    sigma_step = (xi_xi * by_sigma - xi_sigma * by_xi) / determinant
    return xi_step, sigma_step, shift == 0


@jit
def _newton(
    values: Floats, counts: Floats, spans: Records, top: float, xi: float, log_sigma: float
) -> tuple[float, float, bool]:
    """Newton's method from this start. Returns xi, log sigma and whether they converged.

    It gives up where the differences cross a boundary, or where no step gains. Unlike the mixture's
    `newton`, it has two parameters, no bounds and no exact derivatives. It runs at every threshold
    that is tried, and SciPy's minimisers take many times as long, so they only take over from it.
    """
    for _ in range(_MOST_STEPS):
        near = _quadratic(values, counts, spans, top, xi, log_sigma)
        if not math.isfinite(near.xi_xi + near.sigma_sigma + near.xi_sigma):
            break
        xi_step, sigma_step, is_concave = _newton_step(near)
        if is_concave and near.by_xi * xi_step + near.by_sigma * sigma_step < _TOLERANCE:
            return xi + xi_step, log_sigma + sigma_step, True

        # Move neither by more than 1, and halve the step until it gains.
        length = min(1.0, 1 / max(abs(xi_step), abs(sigma_step)))
        while length > _SHORTEST_LENGTH:
            trial_xi = xi + length * xi_step
            trial_log_sigma = log_sigma + length * sigma_step
            if tail_loglik(values, counts, spans, top, trial_xi, trial_log_sigma) > near.loglik:
                break
            length /= 2
        else:  # no length gained
            break
        xi += length * xi_step
        log_sigma += length * sigma_step
    return xi, log_sigma, False


@dataclass(frozen=True, eq=False)
class TailData:
    """The rows that bear on the tail."""

    values: Floats  # the exact excesses
    counts: Floats  # the number of losses at each
    spans: Records  # of type TAIL_SPAN
    top: float  # the excess at which the tail is truncated, or inf
    largest: float  # the tail must reach beyond this
    typical: float  # roughly the median

    @property
    def _kernel_arguments(self) -> tuple[Floats, Floats, Records, float]:
        return self.values, self.counts, self.spans, self.top

    def loglik(self, xi: float, sigma: float) -> float:
        """Return the log-likelihood. It is -inf if the GPD ends before the largest excess."""
        if xi * self.largest < -sigma:
            return -math.inf
        return tail_loglik(*self._kernel_arguments, xi, math.log(sigma))

    def logliks(self, xis: Floats, log_sigmas: Floats) -> Floats:
        """Return the log-likelihood at each pair, shape (pairs,).

        All of these GPDs must reach beyond the largest excess.
        """
        return _tail_logliks(*self._kernel_arguments, xis, log_sigmas)

    def fit_gpd(self, xi: float, sigma: float) -> tuple[float, float, bool]:
        """Maximise the likelihood from this start.

        Returns
        -------
        xi : float
        sigma : float
            In the losses' units.
        converged : bool
        """
        if not self.loglik(xi - _START_MARGIN, sigma * (1 - _START_MARGIN)) > -math.inf:
            xi = _SAFE_XI
        new_xi, new_log_sigma, converged = _newton(*self._kernel_arguments, xi, math.log(sigma))
        new_sigma = math.exp(new_log_sigma)
        if not self.loglik(new_xi, new_sigma) > -math.inf:
            return self._fit_near_boundary(xi, sigma)
        if not converged:
            return self._fit_near_boundary(new_xi, new_sigma)
        return new_xi, new_sigma, True

    def _fit_near_boundary(self, xi: float, sigma: float) -> tuple[float, float, bool]:
        """`fit_gpd` where differences fail: the better of a uniform tail and a simplex search."""
        uniform_sigma = self.largest * _JUST_BEYOND
        uniform_loglik = self.loglik(XI_MIN, uniform_sigma)
        if xi < _NEARLY_UNIFORM and uniform_loglik >= self.loglik(xi, sigma):
            return XI_MIN, uniform_sigma, True

        def cost(point: Floats) -> float:
            trial_xi, log_growth = point
            trial_sigma = sigma * math.exp(min(log_growth, _LARGEST_LOG_GROWTH))
            return -self.loglik(float(trial_xi), trial_sigma)

        other_xi = xi + _SIMPLEX_SIZE if xi < 1 else xi - _SIMPLEX_SIZE
        simplex = [[xi, 0], [other_xi, 0], [xi, _SIMPLEX_SIZE]]
        options = {**_SIMPLEX_OPTIONS, "initial_simplex": simplex}
        found = minimize(cost, [xi, 0.0], method="Nelder-Mead", options=options)
        if uniform_loglik > -found.fun:
            return XI_MIN, uniform_sigma, True
        best_xi, log_growth = found.x
        return float(best_xi), sigma * math.exp(log_growth), bool(found.success)

    def fit_pareto(self, threshold: float) -> tuple[float, float, bool]:
        """Return what `fit_gpd` does, for a Pareto tail: the GPD with sigma = xi * threshold."""
        if self.spans.size == 0 and self.top == np.inf:  # Hill's estimator
            xi = float(self.counts @ np.log1p(self.values / threshold) / self.counts.sum())
            if xi < XI_MAX:
                return xi, xi * threshold, True

        def cost(log_xi: float) -> float:
            xi = math.exp(log_xi)
            return -max(self.loglik(xi, xi * threshold), _WORST_LOGLIK)

        bounds = (_LEAST_PARETO_LOG_XI, math.log(XI_MAX))
        options = {"xatol": _PARETO_TOLERANCE}
        found = minimize_scalar(cost, bounds=bounds, method="bounded", options=options)
        xi = math.exp(found.x)
        return xi, xi * threshold, bool(found.success)

    def information(self, xi: float, sigma: float) -> float:
        """Return the curvature in xi, with sigma at its best. It is NaN on or near a boundary."""
        step = _INFORMATION_DIFFERENCE
        centre = self.loglik(xi, sigma)

        def curvature(xi_step: float, log_sigma_step: float) -> float:
            below = self.loglik(xi - xi_step, sigma * math.exp(-log_sigma_step))
            above = self.loglik(xi + xi_step, sigma * math.exp(log_sigma_step))
            return (2 * centre - (below + above)) / step**2

        xi_xi = curvature(step, 0.0)
        sigma_sigma = curvature(0.0, step)
        if not 0 < sigma_sigma < math.inf:
            return math.nan
        xi_sigma = (curvature(step, step) - xi_xi - sigma_sigma) / 2
        return xi_xi - xi_sigma * xi_sigma / sigma_sigma
