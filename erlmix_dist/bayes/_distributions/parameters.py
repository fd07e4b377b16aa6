"""A variable's parameters, and the log probabilities that follow from them.

`LossModel` is the main form of these. They are written again here as PyTensor graphs, because NUTS
needs their gradients, and because users' parameters are tensors that may vary by row.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.gradient import disconnected_grad

from erlmix_dist._data.merged import distinct_pairs
from erlmix_dist._model.parts import Tail
from erlmix_dist.bayes._distributions.ops import Tensor, TensorLike, as_float
from erlmix_dist.bayes._distributions.terms import (
    Mixture,
    TermScalars,
    constant_value,
    folded,
    is_empty,
    is_shared,
    log_term,
    quantile,
)

FIRST_INPUT = 2  # a variable's node starts with the generator and the size

# Called as check(result, *conditions, msg=...), it returns the result guarded by the conditions.
Check = Callable[..., Tensor]

_EPSILON = 2.0**-52  # the relative gap between floats
_TINY = 1e-300  # stands for 0 where 0 itself will not do
_LOG_SMALL_SIDE = -1  # if one side's log probability is below this, the other is 1 less that side
_WEIGHTS_TOLERANCE = 1e-6  # how far from 1 their sum may be


@dataclass(frozen=True)
class Parameters:
    """In the order of a variable's inputs.

    `tail_prob` and the point masses are defined within [lowest, highest]. Later truncation only
    changes `lower` and `upper`, which are the window.
    """

    lower: Tensor
    upper: Tensor
    lowest: Tensor
    highest: Tensor
    unit: Tensor  # a factor on the body and the tail. If not 1, [lowest, highest] is [0, inf].
    theta: Tensor
    log_weights: Tensor
    stages: Tensor
    scales: Tensor  # empty for a common scale
    mass_amounts: Tensor  # of the point masses, ascending
    probabilities: Tensor  # of the point masses
    tail: tuple[Tensor, ...] = ()  # threshold, tail_prob, xi and sigma

    @classmethod
    def of(cls, inputs: Sequence[Tensor], *, spliced: bool) -> "Parameters":
        """From the inputs of a variable's node."""
        names = cls._names_before_tail()
        tail_start = FIRST_INPUT + len(names)
        given = dict(zip(names, inputs[FIRST_INPUT:tail_start], strict=True))
        if not spliced:
            return cls(**given)
        return cls(**given, tail=tuple(inputs[tail_start : tail_start + len(Tail._fields)]))

    @classmethod
    def _names_before_tail(cls) -> list[str]:
        return [field.name for field in fields(cls) if field.name != "tail"]

    def inputs(self) -> list[Tensor]:
        """The parameters as a variable's `rv_op` takes them."""
        return [*(getattr(self, name) for name in self._names_before_tail()), *self.tail]

    @property
    def _mixture(self) -> Mixture:
        return Mixture(self.log_weights, self.stages, self.scales)

    @property
    def _has_no_unit(self) -> bool:
        known = constant_value(self.unit)
        return known is not None and bool((known == 1).all())

    def within(self, lower: TensorLike | None, upper: TensorLike | None) -> "Parameters":
        """The same parameters with a tighter window. None leaves a bound as it is."""
        low = self.lower if lower is None else pt.maximum(self.lower, as_float(lower))
        high = self.upper if upper is None else pt.minimum(self.upper, as_float(upper))
        return replace(self, lower=folded(low), upper=folded(high))

    def _continuous_term(self, left: Tensor, right: Tensor, *, points: bool = False) -> Tensor:
        """The log mass or density of the body and the tail, up to a constant.

        The amounts are divided by `unit`, rather than the parameters multiplied, so that rows with
        different units share the integrals that normalise the parts.
        """
        if self._has_no_unit:
            return self._unit_term(left, right, points=points)
        term = self._unit_term(self._in_units(left), self._in_units(right), points=points)
        if not points:
            return term
        return term - pt.eq(as_float(left), as_float(right)) * pt.log(self.unit)

    def _in_units(self, amount: TensorLike) -> Tensor:
        amount = as_float(amount)
        known = constant_value(amount)
        if known is not None and np.isin(known, [0, np.inf]).all():
            return amount
        is_infinite = pt.isinf(amount)  # whose quotient would have a gradient of NaN
        return pt.switch(is_infinite, amount, pt.switch(is_infinite, 0.0, amount) / self.unit)

    def _unit_term(self, left: Tensor, right: Tensor, *, points: bool) -> Tensor:
        """`_continuous_term` for a unit of 1."""
        mixture = self._mixture
        body_only = TermScalars(self.theta)
        if not self.tail:
            return log_term(left, right, body_only, mixture, points=points)
        threshold, tail_prob, xi, sigma = self.tail
        unit_tail = TermScalars(self.theta, cut=threshold, log_tail=0.0, xi=xi, sigma=sigma)
        log_body_mass = log_term(self.lowest, threshold, body_only, mixture)
        log_tail_mass = log_term(threshold, self.highest, unit_tail, mixture)

        # The tail is scaled and not the body, so that the weights stay one row when theta varies.
        bodiless = pt.eq(tail_prob, 1)
        log_odds = pt.log(tail_prob) - pt.log1p(-tail_prob)
        log_tail = pt.switch(bodiless, 0.0, log_odds + log_body_mass - log_tail_mass)
        # With no body, a loss on the threshold belongs to the tail, so the cut goes just below it.
        cut = pt.switch(bodiless, threshold * (1 - _EPSILON) - _TINY, threshold)
        spliced = unit_tail._replace(cut=cut, log_tail=log_tail)
        return log_term(left, right, spliced, mixture, points=points)

    def _on_masses(self, left: Tensor, right: Tensor, closed: Tensor) -> Tensor:
        """The point masses' probability in (left, right], or in [left, right] where `closed`."""
        left = left[..., None]
        right = right[..., None]
        on_left = closed[..., None] & pt.eq(left, self.mass_amounts)
        inside = (on_left | (left < self.mass_amounts)) & (self.mass_amounts <= right)
        return (inside * self.probabilities).sum(axis=-1)

    def term(
        self,
        left: TensorLike,
        right: TensorLike,
        *,
        points: bool = False,
        closed: TensorLike = False,
    ) -> Tensor:
        """The log mass of (left, right], up to the constant that `log_window` removes.

        With `points`, equal ends give the log density, or a point mass's log probability. Where
        `closed` is true, a point mass on `left` counts too.
        """
        continuous = self._continuous_term(left, right, points=points)
        if is_empty(self.mass_amounts):
            return continuous
        # Scale the body and the tail to what the point masses leave them.
        continuous += pt.log1p(-self.probabilities.sum(axis=-1))
        continuous -= self._continuous_term(self.lowest, self.highest)

        left = as_float(left)
        right = as_float(right)
        exact = pt.eq(left, right) & np.asarray(points)
        if isinstance(closed, bool):
            closed = np.asarray(closed)
        mass = self._on_masses(left, right, closed=exact | closed)
        log_mass = pt.log(pt.switch(mass > 0, mass, 1.0))
        # An exact loss on a point mass has that probability alone, with no density added.
        both = pt.logaddexp(pt.switch(exact, -np.inf, continuous), log_mass)
        return pt.switch(mass > 0, both, continuous)

    def log_window(self) -> Tensor:
        """The `term` of [lower, upper], in the parameters' broadcast shape.

        Where the rows differ only in constant windows, each distinct window is worked out once.
        """
        scalars_shared = is_shared(self.unit, self.theta, self.lowest, self.highest, *self.tail)
        vectors_shared = is_shared(*self._mixture, self.probabilities, core=1)
        windows_vary = not is_shared(self.lower, self.upper)
        only_windows_vary = scalars_shared and vectors_shared and windows_vary
        lower = constant_value(self.lower)
        upper = constant_value(self.upper)
        if not only_windows_vary or lower is None or upper is None:
            return self.term(self.lower, self.upper, closed=True)
        lower, upper = np.broadcast_arrays(lower, upper)
        low, high, window_of_row = distinct_pairs(lower.ravel(), upper.ravel())
        distinct_terms = self.term(low, high, closed=True).ravel()
        return distinct_terms[window_of_row.reshape(lower.shape)]

    def log_side(self, value: Tensor, *, upper_side: bool) -> Tensor:
        """logccdf or logcdf. A side that is close to 1 is only accurate through the other."""
        value = as_float(value)
        clipped = pt.clip(value, self.lower, self.upper)
        reaches_window = value >= self.lower
        log_window = self.log_window()
        below = self.term(self.lower, clipped, closed=reaches_window) - log_window
        above = self.term(clipped, self.upper, closed=~reaches_window) - log_window
        if upper_side:
            return _accurate_side(above, other=below)
        return _accurate_side(below, other=above)

    def _in_amounts(self) -> list[Tensor]:
        """theta and any tail, in the unit of the losses."""
        if self._has_no_unit:
            return [self.theta, *self.tail]
        if not self.tail:
            return [self.theta * self.unit]
        threshold, tail_prob, xi, sigma = self.tail
        return [self.theta * self.unit, threshold * self.unit, tail_prob, xi, sigma * self.unit]

    def quantile(self, u: TensorLike) -> Tensor:
        """The u-quantile, in the unit of the losses. It has no gradient: see `with_gradient`."""
        theta, *tail = self._in_amounts()
        scalars = (theta, self.lower, self.upper, self.lowest, self.highest, *tail)
        return quantile(u, scalars, self._mixture, self.mass_amounts, self.probabilities)

    def with_gradient(self, x: Tensor, u: Tensor) -> Tensor:
        """The u-quantile x, with the gradient that follows from cdf(x) = u.

        That is the gradient of a Newton step from x, whose value is taken away again. A quantile
        on a bound moves with that bound, and one on a point mass does not move.
        """
        x = disconnected_grad(x)
        smooth = (self.lower < x) & (x < self.upper)
        smooth &= ~pt.eq(x[..., None], self.mass_amounts).any(axis=-1)
        # Elsewhere the median stands in, to keep NaN out of the gradient.
        safe_x = pt.switch(smooth, x, disconnected_grad(self.quantile(0.5)))
        log_density = self.term(safe_x, safe_x, points=True) - self.log_window()
        density = disconnected_grad(pt.exp(log_density))
        cdf = pt.exp(self.log_side(safe_x, upper_side=False))
        step = pt.switch(smooth, (u - cdf) / pt.maximum(density, _TINY), 0)
        step += pt.switch(pt.eq(x, self.lower), self.lower, 0.0)
        step += pt.switch(pt.eq(x, self.upper) & ~pt.isinf(x), self.upper, 0.0)
        return x + (step - disconnected_grad(step))

    def _weights_as_given(self) -> Tensor:
        logs = self.log_weights
        if logs.owner and logs.owner.op == pt.log:
            return logs.owner.inputs[0]
        if isinstance(logs, pt.TensorConstant):
            return as_float(np.exp(logs.data))
        return pt.exp(logs)

    def shown(self) -> list[Tensor]:
        """The parameters as users gave them, for a variable's repr."""
        weights = self._weights_as_given()
        optional = [vector for vector in (self.scales, self.probabilities) if not is_empty(vector)]
        return [weights, self.stages, *self._in_amounts(), self.lower, self.upper, *optional]

    def checked(
        self, result: Tensor, check: Check = check_parameters, *, drawing: bool = False
    ) -> Tensor:
        """`result`, guarded by a `check` of each rule that the parameters must keep.

        With `drawing` a `tail_prob` of 0 or 1 passes too.
        """
        sums_to_one = pt.abs(pt.exp(self.log_weights).sum(axis=-1) - 1) < _WEIGHTS_TOLERANCE
        whole_stages = (self.stages >= 1) & pt.eq(self.stages, pt.floor(self.stages))
        result = check(result, sums_to_one, msg="weights >= 0, sum(weights) == 1")
        result = check(result, whole_stages, self.theta > 0, msg="whole stages >= 1, theta > 0")
        result = check(result, self.lower >= 0, self.lower < self.upper, msg="0 <= lower < upper")
        if not self._has_no_unit:
            result = check(result, self.unit > 0, msg="scale > 0")
        if not is_empty(self.scales):
            result = check(result, self.scales > 0, msg="scales > 0")
        if not is_empty(self.mass_amounts):
            result = self._masses_checked(result, check)
        if self.tail:
            result = self._tail_checked(result, check, drawing)
        return result

    def _masses_checked(self, result: Tensor, check: Check) -> Tensor:
        valid = (self.probabilities >= 0, self.probabilities.sum(axis=-1) < 1)
        result = check(result, *valid, msg="point masses >= 0, with a sum < 1")
        inside = (self.lowest <= self.mass_amounts[0], self.mass_amounts[-1] <= self.highest)
        return check(result, *inside, msg="lower <= a point mass's place <= upper")

    def _tail_checked(self, result: Tensor, check: Check, drawing: bool) -> Tensor:
        threshold, tail_prob, _, sigma = self.tail
        bodiless = pt.eq(tail_prob, 1) & pt.eq(threshold, self.lowest)
        inside = (bodiless | (self.lowest < threshold), threshold < self.highest)
        result = check(result, *inside, msg="lower < threshold < upper")
        if drawing:
            is_probability = (tail_prob >= 0, tail_prob <= 1)
        else:
            is_probability = (tail_prob > 0, bodiless | (tail_prob < 1))
        return check(result, *is_probability, sigma > 0, msg="0 < tail_prob < 1, sigma > 0")


def _accurate_side(side: Tensor, other: Tensor) -> Tensor:
    """The log probability `side`, worked out from its complement `other` where that is small."""
    from_other = pt.log1p(-pt.exp(pt.minimum(other, _LOG_SMALL_SIDE)))
    return pt.switch(other < _LOG_SMALL_SIDE, from_other, side)
