"""Maximum likelihood for a GPD or Pareto tail, under any censoring and truncation.

Amounts here are excesses over the threshold.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from erlmix_dist._kernels.gamma import log_add
from erlmix_dist._kernels.gpd import gpd_log_density, gpd_log_mass
from erlmix_dist._support.jit import jit, record_type
from erlmix_dist._support.types import Floats, Records

# Below -1 the likelihood is unbounded. Above, only right truncation lets xi run away.
XI_MIN, XI_MAX = -1.0, 50.0

# An interval, or with a negative count a window. `body` is its mass below the threshold, on a scale
# where the whole tail weighs 1.
TAIL_SPAN = record_type("start", "width", "count", "body")


@jit
def tail_loglik(
    values: Floats, counts: Floats, spans: Records, top: float, xi: float, log_sigma: float
) -> float:
    """The log-likelihood of a GPD that is truncated at `top`."""
    if not XI_MIN <= xi <= XI_MAX:
        return -math.inf
    sigma = math.exp(log_sigma)
    inside = gpd_log_mass(xi, 0.0, top / sigma)
    total = 0.0
    for i in range(values.size):
        total += counts[i] * (gpd_log_density(xi, values[i] / sigma) - log_sigma - inside)
    for span in spans:
        mass = gpd_log_mass(xi, span.start / sigma, span.width / sigma) - inside
        total += span.count * log_add(mass, math.log(span.body))
    return total if math.isfinite(total) else -math.inf


@jit
def _tail_logliks(
    values: Floats, counts: Floats, spans: Records, top: float, xis: Floats, log_sigmas: Floats
) -> Floats:
    logliks = np.empty(xis.size)
    for i in range(xis.size):
        logliks[i] = tail_loglik(values, counts, spans, top, xis[i], log_sigmas[i])
    return logliks


@jit
def _newton(
    values: Floats, counts: Floats, spans: Records, top: float, xi: float, log_sigma: float
) -> tuple[float, float, bool]:
    """Newton's method with central differences. It gives up where the surface is not concave."""
    h, f = 1e-4, np.empty((3, 3))
    for _ in range(40):
        for i in range(3):
            for j in range(3):
                if i + j != 2 or i == 1:
                    x, s = xi + (i - 1) * h, log_sigma + (j - 1) * h
                    f[i, j] = tail_loglik(values, counts, spans, top, x, s)
        gx, gs = (f[2, 1] - f[0, 1]) / (2 * h), (f[1, 2] - f[1, 0]) / (2 * h)
        xx = (2 * f[1, 1] - f[2, 1] - f[0, 1]) / h**2
        ss = (2 * f[1, 1] - f[1, 2] - f[1, 0]) / h**2
        xs = ((2 * f[1, 1] - f[2, 2] - f[0, 0]) / h**2 - xx - ss) / 2
        if not math.isfinite(xx + ss + xs):
            break
        least = (xx + ss) / 2 - math.hypot((xx - ss) / 2, xs)
        shift = 0.0 if least > 0 else 0.1 * (abs(xx) + abs(ss)) - 1.5 * least
        xx, ss = xx + shift, ss + shift
        dx, ds = (
            (ss * gx - xs * gs) / (xx * ss - xs * xs),
            (xx * gs - xs * gx) / (xx * ss - xs * xs),
        )
        if shift == 0 and gx * dx + gs * ds < 1e-8:
            return xi + dx, log_sigma + ds, True
        length = min(1.0, 1 / max(abs(dx), abs(ds)))
        while length > 1e-6:
            x, s = xi + length * dx, log_sigma + length * ds
            if tail_loglik(values, counts, spans, top, x, s) > f[1, 1]:
                break
            length /= 2
        else:
            break
        xi, log_sigma = xi + length * dx, log_sigma + length * ds
    return xi, log_sigma, False


@dataclass(frozen=True, eq=False)
class TailData:
    """The rows that bear on the tail."""

    values: Floats
    counts: Floats
    spans: Records
    top: float
    largest: float  # the tail must reach beyond this
    typical: float  # roughly the median

    @property
    def _arguments(self) -> tuple[Floats, Floats, Records, float]:
        return self.values, self.counts, self.spans, self.top

    def loglik(self, xi: float, sigma: float) -> float:
        if xi * self.largest < -sigma:
            return -math.inf
        return tail_loglik(*self._arguments, xi, math.log(sigma))

    def logliks(self, xis: Floats, log_sigmas: Floats) -> Floats:
        """At each of these pairs, which must all reach beyond the largest excess."""
        return _tail_logliks(*self._arguments, xis, log_sigmas)

    def fit_gpd(self, xi: float, sigma: float) -> tuple[float, float, bool]:
        """xi, sigma and whether they converged, from this start."""
        if not self.loglik(xi - 0.01, sigma * 0.99) > -math.inf:
            xi = 0.1
        new_xi, log_sigma, converged = _newton(*self._arguments, xi, math.log(sigma))
        if self.loglik(new_xi, math.exp(log_sigma)) > -math.inf:
            xi, sigma = new_xi, math.exp(log_sigma)
            if converged:
                return xi, sigma, True
        # The maximum is on or near a boundary, where differences fail.
        uniform = (XI_MIN, self.largest * (1 + 1e-9))
        if xi < -0.97 and self.loglik(*uniform) >= self.loglik(xi, sigma):
            return *uniform, True
        found = minimize(
            lambda at: -self.loglik(float(at[0]), sigma * math.exp(min(at[1], 100))),
            [xi, 0.0],
            method="Nelder-Mead",
            options={
                "xatol": 1e-6,
                "fatol": 1e-8,
                "maxiter": 1000,
                "initial_simplex": [[xi, 0], [xi + (0.1 if xi < 1 else -0.1), 0], [xi, 0.1]],
            },
        )
        if self.loglik(*uniform) > -found.fun:
            return *uniform, True
        return float(found.x[0]), sigma * math.exp(found.x[1]), bool(found.success)

    def information(self, xi: float, sigma: float) -> float:
        """The curvature in xi, with sigma at its best. NaN on or near a boundary."""
        h = 1e-3

        def bend(by_xi: float, by_sigma: float) -> float:
            ends = (self.loglik(xi + s * by_xi, sigma * math.exp(s * by_sigma)) for s in (-h, h))
            return (2 * self.loglik(xi, sigma) - sum(ends)) / h**2

        in_xi, in_sigma = bend(1, 0), bend(0, 1)
        mixed = (bend(1, 1) - in_xi - in_sigma) / 2
        return in_xi - mixed * mixed / in_sigma if 0 < in_sigma < math.inf else math.nan

    def fit_pareto(self, threshold: float) -> tuple[float, float, bool]:
        """The same for a Pareto tail, which is the GPD with sigma = xi * threshold."""
        if self.spans.size == 0 and self.top == np.inf:  # Hill's estimator
            xi = float(self.counts @ np.log1p(self.values / threshold) / self.counts.sum())
            if xi < XI_MAX:
                return xi, xi * threshold, True
        found = minimize_scalar(
            lambda u: -max(self.loglik(math.exp(u), math.exp(u) * threshold), -1e300),
            bounds=(-20, math.log(XI_MAX)),
            method="bounded",
            options={"xatol": 1e-8},
        )
        return math.exp(found.x), math.exp(found.x) * threshold, bool(found.success)


@jit
def tail_shares(excess: Floats, top: float, xi: float, sigma: float) -> Floats:
    """The share of the tail that lies within each excess."""
    out, inside = np.empty(excess.size), gpd_log_mass(xi, 0.0, top / sigma)
    for i in range(excess.size):
        out[i] = math.exp(gpd_log_mass(xi, 0.0, excess[i] / sigma) - inside)
    return out
