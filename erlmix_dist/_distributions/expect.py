"""Expectations of arbitrary functions.

One adaptive quadrature over the whole support misses far components, and returns a finite number
for an integral that diverges. Here each stretch of the distribution gets a panel of its own.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import quad

from erlmix_dist._kernels.gpd import cumulative_hazard, inverse_hazard
from erlmix_dist._kernels.spliced import CUT, LOG_TAIL, LOWER, SIGMA, TAIL_PROB, THETA, UPPER, XI
from erlmix_dist._law import Law
from erlmix_dist._warnings import TailWarning, warn

Function = Callable[[float], float]
_NEGLIGIBLE = 1e-17


def integrate(law: Law, function: Function, a: float, b: float, options: dict[str, Any]) -> float:
    """The integral of `function` times the density from a to b."""
    par = law.par[0]
    options = {"epsabs": 0.0, "epsrel": 1e-11, "limit": 100, **options, "full_output": 1}
    options.pop("points", None)
    total = 0.0
    low, high = max(a, par[LOWER]), min(b, par[CUT])
    if low < high and par[TAIL_PROB] < 1:
        total += _body(law, function, low, high, options)
    low, high = max(a, par[CUT]), min(b, par[UPPER])
    if low < high and par[TAIL_PROB] > 0:
        total += _tail(law, function, low, high, options)
    return total


def _body(law: Law, function: Function, low: float, high: float, options: dict[str, Any]) -> float:
    theta = law.par[0, THETA]

    def integrand(x: float) -> float:
        density = math.exp(law.logpdf(x).item())
        return function(x) * density if density > 0 else 0.0

    # In sqrt(x / theta) every component's standard deviation is about 1/2.
    roots = np.round(np.sqrt(law.stages[0, law.log_c[0] > -np.inf]))
    around = theta * np.unique(np.unique(roots)[:, None] + np.arange(-5, 6)) ** 2
    # A window that cuts a component far out leaves its mass piled against an end.
    steps = theta * 4.0 ** np.arange(-4, 5)
    edges = np.unique(np.r_[around, low, high, low + steps, high - steps])
    edges = edges[(edges >= low) & (edges <= high) & np.isfinite(edges)]
    total = sum(quad(integrand, *ends, **options)[0] for ends in pairwise(edges))
    start, width, last = edges[-1], 8 * theta * (1 + roots.max() / 8), 0.0
    while high == np.inf and law.logsf(start + width).item() > -700:
        panel = quad(integrand, start, start + width, **options)[0]
        total += panel
        if not math.isfinite(total) or abs(panel) < _NEGLIGIBLE * abs(total):
            return total
        if law.logsf(start + 2 * width).item() <= -700:
            return total + _remainder(last, panel)
        start, last = start + width, panel
    return total


def _tail(law: Law, function: Function, low: float, high: float, options: dict[str, Any]) -> float:
    """In the cumulative hazard h the density is exp(-h), and a power of x grows geometrically."""
    cut, xi, sigma, log_tail = (float(law.par[0, i]) for i in (CUT, XI, SIGMA, LOG_TAIL))

    def integrand(h: float) -> float:
        return function(cut + sigma * inverse_hazard(xi, h)) * math.exp(log_tail - h)

    start, end = (cumulative_hazard(xi, (x - cut) / sigma) for x in (low, high))
    width = 4 / max(xi, 1.0)
    # Stop where x reaches about 1e50 sigma, so that its low powers do not overflow.
    horizon = end if end < np.inf else start + min(690.0, 115 / max(xi, 1e-3))
    total = last = panel = 0.0
    while start < horizon:
        last, panel = panel, quad(integrand, start, min(start + width, end), **options)[0]
        total += panel
        if not math.isfinite(total) or abs(panel) < _NEGLIGIBLE * abs(total):
            return total
        start += width
    return total if end < np.inf else total + _remainder(last, panel)


def _remainder(last: float, panel: float) -> float:
    """The sum of the panels still to come, which by now form a geometric series."""
    if panel == 0 or last == 0:
        return 0.0
    ratio = panel / last
    if ratio >= 1 - 1e-9:
        warn("This expectation is infinite: the function outgrows the tail.", TailWarning)
        return math.copysign(math.inf, panel)
    return panel * ratio / (1 - ratio)
