"""Expectations of arbitrary functions.

One adaptive quadrature over all of the support misses far components, and returns a finite number
for an integral that diverges. Here the support is cut into stretches, called panels, and each gets
a quadrature to itself.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.integrate import quad

from erlmix_dist._kernels.gpd import cumulative_hazard, inverse_hazard
from erlmix_dist._model.logs import log
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import ConvergenceWarning, TailWarning, warn

Function = Callable[[float], float]

_QUAD_DEFAULTS = {"epsabs": 0.0, "epsrel": 1e-11, "limit": 100}
_NEGLIGIBLE = 1e-17  # a panel that adds less than this share of the total is lost in its rounding
_TOLERATED_ERROR = 1e-6  # from panels that failed, as a share of all the panels' sizes
# The exponential of anything beyond these is 0, or overflows.
_LEAST_EXPONENT = -745
_MOST_EXPONENT = 709

# The body's panels end at these steps from each component's centre, in sqrt(x / scale). There every
# component's standard deviation is about 1/2.
_ROOT_STEPS = np.arange(-5, 6)
# They also end at these multiples of a scale from each end, because a window that cuts a component
# far out leaves its mass piled against that end.
_END_STEPS = 4.0 ** np.arange(-4, 5)
# Past the last of those, a panel is this many scales wider than a component's standard deviation.
_OUTER_WIDTH = 8

# The far body starts where the log survival function is about to fall to this, near underflow.
_FAR_LOG_SURVIVAL = -600
# The function is sampled at these shares of that amount. The first only checks the extrapolation.
_SAMPLE_SHARES = np.array([0.7, 0.8, 0.9, 1.0])
_LEAST_SAMPLE = 1e-300  # to take the logarithm of, where the function is 0 or changes sign
_MISFIT_TO_ERROR = 100  # the relative error that is assumed for each unit of misfit in the log
_LEAST_DECAY = 1e-7  # in the log integrand, over the distance from 0 to the far body
_FAR_DECAYS = 60  # how far to integrate, in lengths of decay, after allowing for the powers of x
_FAR_PANELS = 40

# The tail's panels are this wide in the cumulative hazard, or less if xi is above 1.
_HAZARD_WIDTH = 4
# A function can fade and then outgrow a heavy tail after all, so they go far: to where x is about
# 1e50 sigma, and its low powers do not yet overflow, or else to a limit in the hazard.
_LOG_FARTHEST = 115
_MOST_HAZARD = 400.0
_LEAST_XI = 1e-3  # to divide by
_DIVERGENT_RATIO = 1 - 1e-9  # of one panel to the one before


@dataclass
class Integral:
    """The integral of function(x) * exp(-tilt * x) times the density of a model's continuous part.

    The model has one draw. `points` are amounts at which the function jumps, and `options` go to
    `scipy.integrate.quad`.
    """

    model: LossModel
    function: Function = lambda _: 1.0
    tilt: float = 0.0
    points: Sequence[float] = ()
    options: Mapping[str, object] = field(default_factory=dict)

    # Running sums over the panels: of the errors of those that failed, and of all absolute values.
    _error: float = field(default=0.0, init=False)
    _size: float = field(default=0.0, init=False)

    def over(self, low: float, high: float) -> float:
        """The integral from `low` to `high`, with a warning if the quadrature failed."""
        self._error = 0.0
        self._size = 0.0
        draw = self.model.continuous.scalars[0]
        jumps = sorted(x for x in self.points if low < x < high)
        total = 0.0
        for start, end in pairwise([low, *jumps, high]):
            body_start = max(start, draw["lower"])
            body_end = min(end, draw["cut"])
            if body_start < body_end and draw["tail_prob"] < 1:
                total += self._body(body_start, body_end)
            tail_start = max(start, draw["cut"])
            tail_end = min(end, draw["upper"])
            if tail_start < tail_end and draw["tail_prob"] > 0:
                total += self._tail(tail_start, tail_end)
        if math.isfinite(total) and self._error > _TOLERATED_ERROR * self._size:
            warn(
                "The quadrature failed, so this expectation is unreliable. It may be infinite.",
                ConvergenceWarning,
            )
        return total

    def _weighted(self, x: float, log_density: float) -> float:
        """The integrand. Where the weight is 0 the function is not called, as it may overflow."""
        exponent = log_density - self.tilt * x
        if exponent < _LEAST_EXPONENT:
            return 0.0
        weight = math.exp(exponent) if exponent < _MOST_EXPONENT else math.inf
        return self.function(x) * weight

    def _panel(self, integrand: Function, start: float, end: float) -> float:
        """One adaptive quadrature, which is also added to the running sums."""
        options = {**_QUAD_DEFAULTS, **self.options, "full_output": 1}
        value, error, _, *failure = quad(integrand, start, end, **options)
        self._size += abs(value)
        if failure:
            if "divergent" in failure[0]:
                error = max(error, abs(value))
            self._error += error
        return value

    def _body(self, low: float, high: float) -> float:
        """The integral over a stretch of the Erlang body."""
        density = self.model.continuous

        def integrand(x: float) -> float:
            return self._weighted(x, density.logpdf(x).item())

        edges, outer_width = _body_panels(self.model, low, high)
        total = sum(self._panel(integrand, start, end) for start, end in pairwise(edges))
        if high < np.inf:
            return total

        # Go on outwards until a panel adds nothing, or the density is about to underflow.
        start = edges[-1]
        while True:
            end = start + outer_width
            if density.log_between(end, np.inf).item() <= _FAR_LOG_SURVIVAL:
                return total + self._far_body(start, outer_width)
            panel = self._panel(integrand, start, end)
            total += panel
            if not math.isfinite(total) or abs(panel) < _NEGLIGIBLE * abs(total):
                return total
            start = end

    def _far_body(self, start: float, least_width: float) -> float:
        """The integral from where the density is about to underflow, and the function to overflow.

        The tilted function is continued through three of its values as sign * exp(constant +
        power * log(t) + growth * t), where t = x / start. A fourth value has to confirm that.
        """
        density = self.model.continuous
        samples = np.array([self.function(x) for x in start * _SAMPLE_SHARES], np.float64)
        if not samples.any():
            return 0.0
        sign = np.sign(samples[-1])
        log_samples = log(np.maximum(sign * samples, _LEAST_SAMPLE))
        log_samples -= self.tilt * start * _SAMPLE_SHARES
        basis = np.transpose([np.ones(samples.size), np.log(_SAMPLE_SHARES), _SAMPLE_SHARES])
        constant, power, growth = np.linalg.solve(basis[1:], log_samples[1:])

        largest_scale = self.model.body.scales[0, density.log_factors[0] > -np.inf].max()
        decay_rate = 1 / largest_scale - growth / start
        if not decay_rate * start > _LEAST_DECAY:
            _warn_of_infinity()
            return sign * math.inf

        def integrand(x: float) -> float:
            log_function = constant + power * math.log(x / start) + growth * x / start
            return sign * math.exp(min(log_function + density.logpdf(x).item(), _MOST_EXPONENT))

        decays = 2 * self.model.body.stages.max() + 2 * abs(power) + _FAR_DECAYS
        end = max(start + decays / decay_rate, start + least_width)
        total = 0.0
        for left, right in pairwise(np.linspace(start, end, _FAR_PANELS + 1)):
            total += self._panel(integrand, left, right)

        misfit = abs(basis[0] @ (constant, power, growth) - log_samples[0])
        self._error += abs(total) * min(misfit * _MISFIT_TO_ERROR, 1.0)
        return total

    def _tail(self, low: float, high: float) -> float:
        """The integral over a stretch of the GPD tail, in terms of the cumulative hazard.

        There the density is exp(-hazard), and a power of x grows geometrically.
        """
        draw = self.model.continuous.scalars[0]
        cut = float(draw["cut"])
        xi = float(draw["xi"])
        sigma = float(draw["sigma"])
        log_tail = float(draw["log_tail"])

        def integrand(hazard: float) -> float:
            return self._weighted(cut + sigma * inverse_hazard(xi, hazard), log_tail - hazard)

        start = cumulative_hazard(xi, (low - cut) / sigma)
        end = cumulative_hazard(xi, (high - cut) / sigma)
        width = _HAZARD_WIDTH / max(xi, 1.0)
        horizon = start + min(_MOST_HAZARD, _LOG_FARTHEST / max(xi, _LEAST_XI))
        total = 0.0
        previous = 0.0
        while start < end and math.isfinite(total):
            panel = self._panel(integrand, start, min(start + width, end))
            total += panel
            start += width
            if start > horizon:
                if abs(panel) <= min(_NEGLIGIBLE * abs(total), abs(previous)):
                    break
                if end == np.inf and xi >= 0:
                    return total + _rest_of_series(previous, panel)
            previous = panel
        return total


def _body_panels(model: LossModel, low: float, high: float) -> tuple[Floats, float]:
    """The finite edges of the body's panels in [low, high], and a width for any further panels."""
    used = model.continuous.log_factors[0] > -np.inf
    # Components with one scale and nearly the same centre share their panels.
    rounded_roots = np.sqrt(model.body.stages[0, used]).round()
    roots, scales = np.unique([rounded_roots, model.body.scales[0, used]], axis=1)

    around_centres = (scales[:, None] * (roots[:, None] + _ROOT_STEPS) ** 2).ravel()
    from_end = np.outer(np.unique(scales), _END_STEPS).ravel()
    edges = np.concatenate([around_centres, [low, high], low + from_end, high - from_end])
    edges = np.unique(edges)
    edges = edges[(edges >= low) & (edges <= high) & np.isfinite(edges)]
    return edges, (scales * (_OUTER_WIDTH + roots)).max()


def _rest_of_series(previous: float, last: float) -> float:
    """The sum of the panels that follow these two, which by now form a geometric series."""
    if last == 0 or previous == 0:
        return 0.0
    ratio = last / previous
    if ratio >= _DIVERGENT_RATIO:
        _warn_of_infinity()
        return math.copysign(math.inf, last)
    return last * ratio / (1 - ratio)


def _warn_of_infinity() -> None:
    warn("This expectation is infinite: the function outgrows the tail.", TailWarning)
