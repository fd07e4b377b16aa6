"""Expectations of arbitrary functions.

One adaptive quadrature over the whole support misses far components, and returns a finite number
for an integral that diverges. Here each stretch of the distribution gets a panel of its own.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import quad

from erlmix_dist._kernels.gpd import cumulative_hazard, inverse_hazard
from erlmix_dist._model.logs import log
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._support.warnings import ConvergenceWarning, TailWarning, warn

Function = Callable[[float], float]
_NEGLIGIBLE = 1e-17


@dataclass
class Integral:
    """The integral of function(x) * exp(-tilt * x) times the density of a model's continuous part.

    `points` are amounts at which the function jumps, and `options` go to `scipy.integrate.quad`.
    """

    model: LossModel
    function: Function = lambda _: 1.0
    tilt: float = 0.0
    points: Sequence[float] = ()
    options: Mapping[str, Any] = field(default_factory=dict)

    def over(self, a: float, b: float) -> float:
        """From a to b, with a warning if the quadrature failed."""
        draw, total = self.model.continuous.scalars[0], 0.0
        self._doubt = self._size = 0.0
        edges = [a, *sorted(x for x in self.points if a < x < b), b]
        for start, end in pairwise(edges):
            low, high = max(start, draw["lower"]), min(end, draw["cut"])
            if low < high and draw["tail_prob"] < 1:
                total += self._body(low, high)
            low, high = max(start, draw["cut"]), min(end, draw["upper"])
            if low < high and draw["tail_prob"] > 0:
                total += self._tail(low, high)
        if math.isfinite(total) and self._doubt > 1e-6 * self._size:
            warn(
                "The quadrature failed, so this expectation is unreliable. It may be infinite.",
                ConvergenceWarning,
            )
        return total

    def _weighted(self, x: float, log_density: float) -> float:
        exponent = log_density - self.tilt * x
        if exponent < -745:
            return 0.0
        return self.function(x) * (math.exp(exponent) if exponent < 709 else math.inf)

    def _panel(self, integrand: Function, start: float, end: float) -> float:
        options = {"epsabs": 0.0, "epsrel": 1e-11, "limit": 100, **self.options, "full_output": 1}
        value, error, _, *message = quad(integrand, start, end, **options)
        self._size += abs(value)
        if message:
            self._doubt += max(error, abs(value)) if "divergent" in message[0] else error
        return value

    def _body(self, low: float, high: float) -> float:
        continuous, (_, all_stages, all_scales) = self.model.continuous, self.model.body
        used = continuous.log_factors[0] > -np.inf
        # In sqrt(x / scale) every component's standard deviation is about 1/2.
        roots, scales = np.unique(
            [np.sqrt(all_stages[0, used]).round(), all_scales[0, used]], axis=1
        )

        def integrand(x: float) -> float:
            return self._weighted(x, continuous.logpdf(x).item())

        def logsf(x: float) -> float:
            return continuous.log_between(x, np.inf).item()

        around = (scales[:, None] * (roots[:, None] + np.arange(-5, 6)) ** 2).ravel()
        # A window that cuts a component far out leaves its mass piled against an end.
        steps = np.outer(np.unique(scales), 4.0 ** np.arange(-4, 5)).ravel()
        edges = np.unique(np.r_[around, low, high, low + steps, high - steps])
        edges = edges[(edges >= low) & (edges <= high) & np.isfinite(edges)]
        total = sum(self._panel(integrand, *ends) for ends in pairwise(edges))
        start, width = edges[-1], (scales * (8 + roots)).max()
        while high == np.inf:
            if logsf(start + width) <= -600:
                return total + self._far_body(start, width)
            panel = self._panel(integrand, start, start + width)
            total, start = total + panel, start + width
            if not math.isfinite(total) or abs(panel) < _NEGLIGIBLE * abs(total):
                break
        return total

    def _far_body(self, start: float, width: float) -> float:
        """From where the density is about to underflow, and so the function to overflow.

        The function is continued as c x ** k exp(r x), which a fourth value has to confirm.
        """
        continuous, steps = self.model.continuous, np.array([0.7, 0.8, 0.9, 1.0])
        values = np.array([self.function(x) for x in start * steps], np.float64)
        if not values.any():
            return 0.0
        sign, basis = np.sign(values[-1]), np.transpose([steps**0, np.log(steps), steps])
        logs = log(np.maximum(sign * values, 1e-300)) - self.tilt * start * steps
        constant, power, growth = np.linalg.solve(basis[1:], logs[1:])
        slowest = self.model.body.scales[0, continuous.log_factors[0] > -np.inf].max()
        decay = 1 / slowest - growth / start
        if not decay * start > 1e-7:
            warn("This expectation is infinite: the function outgrows the tail.", TailWarning)
            return sign * math.inf

        def integrand(x: float) -> float:
            exponent = constant + power * math.log(x / start) + growth * x / start
            return sign * math.exp(min(exponent + continuous.logpdf(x).item(), 709))

        rest, end = 0.0, start + (2 * self.model.body.stages.max() + 2 * abs(power) + 60) / decay
        for ends in pairwise(np.linspace(start, max(end, start + width), 41)):
            rest += self._panel(integrand, *ends)
        self._doubt += abs(rest) * min(
            abs(basis[0] @ (constant, power, growth) - logs[0]) * 100, 1.0
        )
        return rest

    def _tail(self, low: float, high: float) -> float:
        """In the cumulative hazard h the density is exp(-h), and x ** k grows geometrically."""
        draw = self.model.continuous.scalars[0]
        cut, xi, sigma, log_tail = (
            float(draw[name]) for name in ("cut", "xi", "sigma", "log_tail")
        )

        def integrand(h: float) -> float:
            return self._weighted(cut + sigma * inverse_hazard(xi, h), log_tail - h)

        start, end = (cumulative_hazard(xi, (x - cut) / sigma) for x in (low, high))
        width = 4 / max(xi, 1.0)
        # A function can fade and then outgrow a heavy tail after all, so look far: to where x is
        # about 1e50 sigma, and its low powers do not yet overflow.
        horizon = start + min(400.0, 115 / max(xi, 1e-3))
        total = last = panel = 0.0
        while start < end and math.isfinite(total):
            last, panel = panel, self._panel(integrand, start, min(start + width, end))
            total, start = total + panel, start + width
            if start > horizon and abs(panel) <= min(_NEGLIGIBLE * abs(total), abs(last)):
                break
            if start > horizon and end == np.inf and xi >= 0:
                return total + _remainder(last, panel)
        return total


def _remainder(last: float, panel: float) -> float:
    """The sum of the panels still to come, which by now form a geometric series."""
    if panel == 0 or last == 0:
        return 0.0
    ratio = panel / last
    if ratio >= 1 - 1e-9:
        warn("This expectation is infinite: the function outgrows the tail.", TailWarning)
        return math.copysign(math.inf, panel)
    return panel * ratio / (1 - ratio)
