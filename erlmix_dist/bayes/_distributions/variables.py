"""The random variables, with their log probabilities.

Each carries its own truncation bounds and draws by inversion. The stock `pm.Truncated` subtracts
CDFs and draws by rejection, which fails in a far or narrow window, so it is made to return the same
variable with tighter bounds.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import bounded_cont_transform
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.distributions.truncated import _truncated
from pymc.logprob.abstract import _icdf, _logccdf, _logcdf, _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from erlmix_dist._data.merged import distinct_pairs
from erlmix_dist.bayes._compat import uniform_with_next_rng
from erlmix_dist.bayes._distributions.ops import (
    Tensor,
    as_float,
    folded,
    is_shared,
    log_term,
    quantile,
)

_NOTHING = -np.inf


@dataclass(frozen=True)
class Parameters:
    """A variable's parameters, in the order of its inputs.

    `tail` is empty for a mixture. For a splice it is threshold, tail_prob, xi, sigma, and the
    window in which tail_prob is defined, which later truncation does not change.
    """

    log_weights: Tensor
    stages: Tensor
    theta: Tensor
    lower: Tensor
    upper: Tensor
    tail: tuple[Tensor, ...] = ()

    @classmethod
    def of(cls, op: Any, inputs: Any) -> "Parameters":
        """From the inputs of a variable's node, which start with the generator and the size."""
        log_weights, stages, theta, lower, upper = inputs[2:7]
        return cls(
            log_weights, stages, theta, lower, upper, tuple(inputs[7:13] if op.spliced else ())
        )

    def inputs(self) -> list[Tensor]:
        return [self.log_weights, self.stages, self.theta, self.lower, self.upper, *self.tail]

    def within(self, lower: Any, upper: Any) -> "Parameters":
        """With tighter bounds."""
        low = self.lower if lower is None else pt.maximum(self.lower, as_float(lower))
        high = self.upper if upper is None else pt.minimum(self.upper, as_float(upper))
        return Parameters(
            self.log_weights, self.stages, self.theta, folded(low), folded(high), self.tail
        )

    def term(self, left: Tensor, right: Tensor, points: bool = False) -> Tensor:
        """The log mass or density, up to the constant that `window` removes."""
        plain = (self.theta, np.inf, _NOTHING, 0.0, 1.0)
        if not self.tail:
            return log_term(left, right, plain, self.log_weights, self.stages, points)
        threshold, tail_prob, xi, sigma, lowest, highest = self.tail
        mixture = (self.log_weights, self.stages)
        body = log_term(lowest, threshold, plain, *mixture, False)
        tail = log_term(
            threshold, highest, (self.theta, threshold, 0.0, xi, sigma), *mixture, False
        )
        # The body keeps its own weights, so that they stay one row when theta varies by row.
        log_odds = pt.log(tail_prob) - pt.log1p(-tail_prob)
        par = (self.theta, threshold, log_odds + body - tail, xi, sigma)
        return log_term(left, right, par, *mixture, points)

    def window(self) -> Tensor:
        """The log mass of the window. Equal windows are worked out once."""
        shared = is_shared(self.theta, *self.tail) and is_shared(
            self.log_weights, self.stages, core=1
        )
        known: list[Any] = [getattr(bound, "data", None) for bound in (self.lower, self.upper)]
        if not shared or is_shared(self.lower, self.upper) or any(bound is None for bound in known):
            return self.term(self.lower, self.upper)
        lower, upper = np.broadcast_arrays(*known)
        low, high, which = distinct_pairs(lower.ravel(), upper.ravel())
        return self.term(low, high).ravel()[which.reshape(lower.shape)]

    def log_side(self, value: Tensor, upper_side: bool) -> Tensor:
        """logccdf or logcdf. A side that is close to 1 is only accurate through the other."""
        at, window = pt.clip(as_float(value), self.lower, self.upper), self.window()
        below, above = self.term(self.lower, at) - window, self.term(at, self.upper) - window
        wanted, other = (above, below) if upper_side else (below, above)
        return pt.switch(other < -1, pt.log1p(-pt.exp(pt.minimum(other, -1))), wanted)

    def quantile(self, u: Tensor) -> Tensor:
        return quantile(u, self.inputs()[2:], self.log_weights, self.stages)

    def checked(self, result: Tensor, check: Any = check_parameters) -> Tensor:
        total = pt.exp(self.log_weights).sum(axis=-1)
        whole = (self.stages >= 1) & pt.eq(self.stages, pt.floor(self.stages))
        result = check(result, pt.abs(total - 1) < 1e-6, msg="weights >= 0, sum(weights) == 1")
        result = check(result, whole, self.theta > 0, msg="whole stages >= 1, theta > 0")
        result = check(result, self.lower >= 0, self.lower < self.upper, msg="0 <= lower < upper")
        if not self.tail:
            return result
        threshold, tail_prob, _, sigma, lowest, highest = self.tail
        result = check(
            result, lowest < threshold, threshold < highest, msg="lower < threshold < upper"
        )
        return check(
            result, tail_prob > 0, tail_prob < 1, sigma > 0, msg="0 < tail_prob < 1, sigma > 0"
        )


def _signature(scalars: int) -> str:
    return f"[rng],[size],(m),(m){',()' * scalars}->[rng],()"


class ErlangRV(SymbolicRandomVariable):
    """What the variables share."""

    spliced = False

    @classmethod
    def rv_op(cls, *inputs: Any, size: Any = None, rng: Any = None) -> Tensor:
        parameters = [as_float(value) for value in inputs]
        for i, value in enumerate(parameters):
            if any(value is other for other in parameters[:i]):  # an Op's inputs must be distinct
                parameters[i] = (
                    value.clone() if isinstance(value, pt.TensorConstant) else value.copy()
                )
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        shape = size
        if rv_size_is_none(size):
            shape = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)
        next_rng, u = uniform_with_next_rng(shape, rng)
        draws = pt.specify_shape(
            Parameters.of(cls, [rng, size, *parameters]).quantile(u), u.type.shape
        )
        return cls(inputs=[rng, size, *parameters], outputs=[next_rng, draws])(
            rng, size, *parameters
        )


class ErlangMixtureRV(ErlangRV):
    name = "erlang_mixture"
    extended_signature = _signature(3)
    _print_name = ("ErlangMixture", "\\operatorname{ErlangMixture}")


class ErlangGPDRV(ErlangRV):
    name = "erlang_gpd"
    extended_signature = _signature(9)
    _print_name = ("ErlangGPD", "\\operatorname{ErlangGPD}")
    spliced = True


class ObservedMixtureRV(ErlangRV):
    """For `observe`. Its value is a row's left end.

    Two more inputs give the row's right end, which is NaN for an exact value, and its count.
    """

    name = "observed_erlang_mixture"
    extended_signature = _signature(5)
    _print_name = ErlangMixtureRV._print_name


class ObservedGPDRV(ErlangRV):
    """The same for a splice."""

    name = "observed_erlang_gpd"
    extended_signature = _signature(11)
    _print_name = ErlangGPDRV._print_name
    spliced = True


def _sized(result: Tensor, inputs: Any) -> Tensor:
    """Broadcast to the variable's size, as PyMC's own log probabilities are."""
    size = inputs[1]
    if rv_size_is_none(size):
        return result
    return pt.broadcast_arrays(result, pt.zeros(size))[0]


@_logprob.register(ErlangRV)
def _logp(op: ErlangRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    parameters, value = Parameters.of(op, inputs), as_float(values[0])
    right, counts, possible = value, None, np.True_
    if isinstance(op, ObservedMixtureRV | ObservedGPDRV):
        exact, counts = pt.isnan(inputs[-2]), inputs[-1]
        value = pt.switch(exact, value, pt.maximum(value, parameters.lower))
        right = pt.switch(exact, value, pt.minimum(inputs[-2], parameters.upper))
        possible = exact | (value < right)
    term = parameters.term(value, right, points=True) - parameters.window()
    inside = (value >= parameters.lower) & (value <= parameters.upper)
    term = pt.switch(inside & possible, term, -np.inf)
    if counts is not None:
        term = counts * pt.switch(counts > 0, term, 0.0)
    return parameters.checked(_sized(term, inputs))


def _register(rv_type: type[ErlangRV]) -> None:
    @_logcdf.register(rv_type)
    def logcdf(op: ErlangRV, value: Tensor, *inputs: Any, **_: Any) -> Tensor:
        parameters = Parameters.of(op, inputs)
        return parameters.checked(_sized(parameters.log_side(value, upper_side=False), inputs))

    @_logccdf.register(rv_type)
    def logccdf(op: ErlangRV, value: Tensor, *inputs: Any, **_: Any) -> Tensor:
        parameters = Parameters.of(op, inputs)
        return parameters.checked(_sized(parameters.log_side(value, upper_side=True), inputs))

    @_icdf.register(rv_type)
    def icdf(op: ErlangRV, value: Tensor, *inputs: Any, **_: Any) -> Tensor:
        parameters = Parameters.of(op, inputs)
        result = check_icdf_value(parameters.quantile(pt.clip(value, 0, 1)), value)
        return parameters.checked(_sized(result, inputs), check_icdf_parameters)

    @_truncated.register(rv_type)
    def truncated(op: ErlangRV, lower: Any, upper: Any, size: Any, *inputs: Any) -> Tensor:
        parameters = Parameters.of(op, inputs).within(lower, upper)
        if size is None and not rv_size_is_none(inputs[1]):
            size = pt.broadcast_shape(pt.zeros(inputs[1]), parameters.lower, parameters.upper)
        return rv_type.rv_op(*parameters.inputs(), size=size)

    @_default_transform.register(rv_type)
    def transform(op: ErlangRV, rv: Tensor) -> Any:
        return bounded_cont_transform(op, rv, bound_args_indices=(5, 6))


_register(ErlangMixtureRV)
_register(ErlangGPDRV)


@_support_point.register(ErlangRV)
def _median(op: ErlangRV, rv: Tensor, *inputs: Any) -> Tensor:
    return _sized(Parameters.of(op, inputs).quantile(0.5), inputs)
