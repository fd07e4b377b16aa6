"""A variable's parameters, and the log probabilities that follow from them."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.gradient import disconnected_grad

from erlmix_dist._data.merged import distinct_pairs
from erlmix_dist.bayes._distributions.ops import (
    Mixture,
    Tensor,
    as_float,
    folded,
    is_empty,
    is_shared,
    log_term,
    quantile,
)

FIRST_INPUT = 2  # a variable's node starts with the generator and the size


@dataclass(frozen=True)
class Parameters:
    """In the order of a variable's inputs.

    `tail_prob` and the point masses are defined within [lowest, highest]. Later truncation only
    changes `lower` and `upper`.
    """

    lower: Tensor
    upper: Tensor
    lowest: Tensor
    highest: Tensor
    theta: Tensor
    log_weights: Tensor
    stages: Tensor
    scales: Tensor  # empty for a common scale
    mass_amounts: Tensor  # of the point masses, ascending
    probabilities: Tensor
    tail: tuple[Tensor, ...] = ()  # threshold, tail_prob, xi and sigma

    @classmethod
    def of(cls, op: Any, inputs: Any) -> "Parameters":
        """From the inputs of a variable's node."""
        names = [field.name for field in fields(cls)][:-1]
        rest = inputs[FIRST_INPUT + len(names) :]
        given = dict(zip(names, inputs[FIRST_INPUT:], strict=False))
        return cls(**given, tail=tuple(rest[:4] if op.spliced else ()))

    def inputs(self) -> list[Tensor]:
        return [*(getattr(self, field.name) for field in fields(self)[:-1]), *self.tail]

    @property
    def _mixture(self) -> Mixture:
        return Mixture(self.log_weights, self.stages, self.scales)

    def within(self, lower: Any, upper: Any) -> "Parameters":
        """With tighter bounds."""
        low = self.lower if lower is None else pt.maximum(self.lower, as_float(lower))
        high = self.upper if upper is None else pt.minimum(self.upper, as_float(upper))
        return replace(self, lower=folded(low), upper=folded(high))

    def _continuous(self, left: Tensor, right: Tensor, points: bool = False) -> Tensor:
        """The log mass or density of the body and the tail, up to a constant."""
        plain = (self.theta, np.inf, -np.inf, 0.0, 1.0)
        if not self.tail:
            return log_term(left, right, plain, self._mixture, points)
        threshold, tail_prob, xi, sigma = self.tail
        # With no body, only a threshold that is below every loss leaves them all to the tail.
        bodiless = pt.eq(tail_prob, 1)
        body = log_term(self.lowest, threshold, plain, self._mixture)
        tail = log_term(
            threshold, self.highest, (self.theta, threshold, 0.0, xi, sigma), self._mixture
        )
        # The body keeps its own weights, so that they stay one row when theta varies by row.
        log_odds = pt.log(tail_prob) - pt.log1p(-tail_prob)
        log_tail = pt.switch(bodiless, 0.0, log_odds + body - tail)
        cut = pt.switch(bodiless, threshold * (1 - 2.0**-52) - 1e-300, threshold)
        return log_term(left, right, (self.theta, cut, log_tail, xi, sigma), self._mixture, points)

    def term(
        self, left: Tensor, right: Tensor, points: bool = False, closed: Any = False
    ) -> Tensor:
        """The log mass of (left, right], up to the constant that `window` removes.

        With `points`, equal ends give the log density, or a point mass's log probability. Where
        `closed` is true, a point mass on `left` counts too.
        """
        continuous = self._continuous(left, right, points)
        if is_empty(self.mass_amounts):
            return continuous
        continuous += pt.log1p(-self.probabilities.sum(axis=-1))
        continuous -= self._continuous(self.lowest, self.highest)
        left, right = as_float(left), as_float(right)
        exact = pt.eq(left, right) & np.asarray(points)
        closed = (exact | (np.asarray(closed) if isinstance(closed, bool) else closed))[
            ..., None
        ] & pt.eq(left[..., None], self.mass_amounts)
        held = (closed | (left[..., None] < self.mass_amounts)) & (
            self.mass_amounts <= right[..., None]
        )
        mass = (held * self.probabilities).sum(axis=-1)
        log_mass = pt.log(pt.switch(mass > 0, mass, 1.0))
        both = pt.logaddexp(pt.switch(exact, -np.inf, continuous), log_mass)
        return pt.switch(mass > 0, both, continuous)

    def window(self) -> Tensor:
        """The log mass of the window. Equal windows are worked out once."""
        shared = is_shared(self.theta, self.lowest, self.highest, *self.tail)
        shared &= is_shared(*self._mixture, self.probabilities, core=1)
        known: list[Any] = [getattr(bound, "data", None) for bound in (self.lower, self.upper)]
        if not shared or is_shared(self.lower, self.upper) or any(bound is None for bound in known):
            return self.term(self.lower, self.upper, closed=True)
        lower, upper = np.broadcast_arrays(*known)
        low, high, which = distinct_pairs(lower.ravel(), upper.ravel())
        return self.term(low, high, closed=True).ravel()[which.reshape(lower.shape)]

    def log_side(self, value: Tensor, upper_side: bool) -> Tensor:
        """logccdf or logcdf. A side that is close to 1 is only accurate through the other."""
        value = as_float(value)
        at, reached, window = (
            pt.clip(value, self.lower, self.upper),
            value >= self.lower,
            self.window(),
        )
        below = self.term(self.lower, at, closed=reached) - window
        above = self.term(at, self.upper, closed=~reached) - window
        wanted, other = (above, below) if upper_side else (below, above)
        return pt.switch(other < -1, pt.log1p(-pt.exp(pt.minimum(other, -1))), wanted)

    def quantile(self, u: Tensor) -> Tensor:
        scalars = (self.theta, self.lower, self.upper, self.lowest, self.highest, *self.tail)
        return quantile(u, scalars, self._mixture, self.mass_amounts, self.probabilities)

    def with_gradient(self, x: Tensor, u: Tensor) -> Tensor:
        """The u-quantile x, with the gradient that follows from cdf(x) = u."""
        held = disconnected_grad(x)
        free = (self.lower < held) & (held < self.upper)
        free &= ~pt.eq(held[..., None], self.mass_amounts).any(axis=-1)
        at = pt.switch(free, held, disconnected_grad(self.quantile(0.5)))
        density = disconnected_grad(pt.exp(self.term(at, at, points=True) - self.window()))
        step = pt.switch(
            free, (u - pt.exp(self.log_side(at, False))) / pt.maximum(density, 1e-300), 0
        )
        step += pt.switch(pt.eq(held, self.lower), self.lower, 0.0)
        step += pt.switch(pt.eq(held, self.upper) & ~pt.isinf(held), self.upper, 0.0)
        return held + (step - disconnected_grad(step))

    def shown(self) -> list[Tensor]:
        """As users gave them, for a variable's repr."""
        logs = self.log_weights
        weights = (
            as_float(np.exp(logs.data)) if isinstance(logs, pt.TensorConstant) else pt.exp(logs)
        )
        if logs.owner and logs.owner.op == pt.log:
            (weights,) = logs.owner.inputs
        optional = [x for x in (self.scales, self.probabilities) if not is_empty(x)]
        return [weights, self.stages, self.theta, *self.tail, self.lower, self.upper, *optional]

    def checked(
        self, result: Tensor, check: Any = check_parameters, drawing: bool = False
    ) -> Tensor:
        """With `drawing` a `tail_prob` of 0 or 1 passes too."""
        total = pt.exp(self.log_weights).sum(axis=-1)
        whole = (self.stages >= 1) & pt.eq(self.stages, pt.floor(self.stages))
        result = check(result, pt.abs(total - 1) < 1e-6, msg="weights >= 0, sum(weights) == 1")
        result = check(result, whole, self.theta > 0, msg="whole stages >= 1, theta > 0")
        result = check(result, self.lower >= 0, self.lower < self.upper, msg="0 <= lower < upper")
        if not is_empty(self.scales):
            result = check(result, self.scales > 0, msg="scales > 0")
        if not is_empty(self.mass_amounts):
            masses = (self.probabilities >= 0, self.probabilities.sum(axis=-1) < 1)
            result = check(result, *masses, msg="point masses >= 0, with a sum < 1")
            inside = (self.lowest <= self.mass_amounts[0], self.mass_amounts[-1] <= self.highest)
            result = check(result, *inside, msg="lower <= a point mass's place <= upper")
        if not self.tail:
            return result
        threshold, tail_prob, _, sigma = self.tail
        bodiless = pt.eq(tail_prob, 1) & pt.eq(threshold, self.lowest)
        inside = (bodiless | (self.lowest < threshold), threshold < self.highest)
        result = check(result, *inside, msg="lower < threshold < upper")
        shares = (tail_prob > 0, bodiless | (tail_prob < 1), sigma > 0)
        if drawing:
            shares = (tail_prob >= 0, tail_prob <= 1, sigma > 0)
        return check(result, *shares, msg="0 < tail_prob < 1, sigma > 0")
