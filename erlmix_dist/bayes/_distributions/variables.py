"""The random variables, with their log probabilities.

Each carries its own truncation bounds and draws by inversion. The stock `pm.Truncated` subtracts
CDFs and draws by rejection, which fails in a far or narrow window, so it is made to return the same
variable with tighter bounds.
"""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import (
    _change_dist_size,
    implicit_size_from_params,
    rv_size_is_none,
)
from pymc.distributions.transforms import Interval, _default_transform
from pymc.distributions.truncated import _truncated
from pymc.logprob.abstract import _icdf, _logccdf, _logcdf, _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.utils import normalize_size_param

from erlmix_dist.bayes._compat import uniform_with_next_rng
from erlmix_dist.bayes._distributions.ops import (
    Tensor,
    as_float,
)
from erlmix_dist.bayes._distributions.parameters import FIRST_INPUT, Parameters


def _signature(more_scalars: int, rows: str = "") -> str:
    return f"[rng],[size],(),(),(),(),(),(m),(m),(s),(k),(k){',()' * more_scalars}{rows}->[rng],()"


_ROWS = ",(r),(c),(l),(u),()"


def _refuse_invalid(result: Tensor, *conditions: Tensor, msg: str) -> Tensor:
    return CheckAndRaise(ValueError, f"To draw, it takes: {msg}")(
        result, *(c.all() for c in conditions)
    )


def _narrowed(result: Tensor) -> Tensor:
    """The work is in float64, whatever PyTensor's own setting."""
    return result.astype(pytensor.config.floatX)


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
        own = cls.drawn(Parameters.of(cls, [rng, size, *parameters]), parameters, u)
        u = own.checked(as_float(u), _refuse_invalid, drawing=True)
        draws = pt.specify_shape(_narrowed(own.quantile(u)), u.type.shape)
        return cls(inputs=[rng, size, *parameters], outputs=[next_rng, draws])(
            rng, size, *parameters
        )

    @staticmethod
    def drawn(parameters: Parameters, inputs: Any, u: Tensor) -> Parameters:
        """What the draws come from."""
        return parameters

    def dist_params(self, node: Any) -> tuple[Tensor, ...]:
        return tuple(Parameters.of(self, node.inputs).shown())


@_change_dist_size.register(ErlangRV)
def _resized(op: ErlangRV, rv: Tensor, new_size: Any, expand: bool) -> Tensor:
    """PyMC's own goes by `dist_params`."""
    _, size, *inputs = rv.owner.inputs
    if expand:
        if rv_size_is_none(size):
            size = implicit_size_from_params(*inputs, ndims_params=op.ndims_params)
        new_size = (*new_size, *size)
    return op.rv_op(*inputs, size=new_size)


class ErlangMixtureRV(ErlangRV):
    name = "ErlangMixture"
    extended_signature = _signature(0)
    _print_name = ("ErlangMixture", "\\operatorname{ErlangMixture}")


class ErlangGPDRV(ErlangRV):
    name = "ErlangGPD"
    extended_signature = _signature(4)
    _print_name = ("ErlangGPD", "\\operatorname{ErlangGPD}")
    spliced = True


class ObservedRV(ErlangRV):
    """For `observe`. Its value is a row's left end.

    Its last inputs are each row's right end, which is NaN for an exact value; the rows' counts,
    lower and upper bounds, or one for all; and whether the parameters are still for these rows.
    """

    @staticmethod
    def drawn(parameters: Parameters, inputs: Any, u: Tensor) -> Parameters:
        *_, lower, upper, same_rows = inputs
        rows = pt.arange(u.shape[-1])
        low, high = (bound[rows % bound.shape[0]] for bound in (lower, upper))
        return parameters.within(pt.switch(same_rows, low, 0), pt.switch(same_rows, high, np.inf))


class ObservedMixtureRV(ObservedRV):
    name = ErlangMixtureRV.name
    extended_signature = _signature(0, _ROWS)
    _print_name = ErlangMixtureRV._print_name


class ObservedGPDRV(ObservedRV):
    name = ErlangGPDRV.name
    extended_signature = _signature(4, _ROWS)
    _print_name = ErlangGPDRV._print_name
    spliced = True


def _sized(result: Tensor, inputs: Any) -> Tensor:
    """Broadcast to the variable's size, as PyMC's own log probabilities are."""
    size = inputs[1]
    return _narrowed(
        result if rv_size_is_none(size) else pt.broadcast_arrays(result, pt.zeros(size))[0]
    )


@_logprob.register(ErlangRV)
def _logp(op: ErlangRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    parameters, value = Parameters.of(op, inputs), as_float(values[0])
    right, counts, possible = value, None, np.True_
    if isinstance(op, ObservedRV):
        right, counts, *window = (x[0] if x.type.shape == (1,) else x for x in inputs[-5:-1])
        exact, parameters = pt.isnan(right), parameters.within(*window)
        value = pt.switch(exact, value, pt.maximum(value, parameters.lower))
        right = pt.switch(exact, value, pt.minimum(right, parameters.upper))
        possible = exact | (value < right)
    term = parameters.term(value, right, points=True) - parameters.window()
    inside = (value >= parameters.lower) & (value <= parameters.upper)
    term = pt.switch(inside & possible, term, -np.inf)
    if counts is not None:
        term = counts * pt.switch(counts > 0, term, 0.0)
    return parameters.checked(_sized(term, inputs))


def _bounds(*inputs: Any) -> tuple[Tensor, Tensor | None]:
    lower, upper = inputs[FIRST_INPUT : FIRST_INPUT + 2]
    unbounded = isinstance(upper, pt.TensorConstant) and np.isinf(upper.data).all()
    return _narrowed(lower), None if unbounded else _narrowed(upper)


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
        u = pt.clip(as_float(value), 0, 1)
        result = check_icdf_value(parameters.with_gradient(parameters.quantile(u), u), value)
        return parameters.checked(_sized(result, inputs), check_icdf_parameters)

    @_truncated.register(rv_type)
    def truncated(op: ErlangRV, lower: Any, upper: Any, size: Any, *inputs: Any) -> Tensor:
        parameters = Parameters.of(op, inputs).within(lower, upper)
        if size is None and not rv_size_is_none(inputs[1]):
            size = pt.broadcast_shape(pt.zeros(inputs[1]), parameters.lower, parameters.upper)
        return rv_type.rv_op(*parameters.inputs(), size=size)

    @_default_transform.register(rv_type)
    def transform(op: ErlangRV, rv: Tensor) -> Any:
        return Interval(bounds_fn=_bounds)


_register(ErlangMixtureRV)
_register(ErlangGPDRV)


@_support_point.register(ErlangRV)
def _median(op: ErlangRV, rv: Tensor, *inputs: Any) -> Tensor:
    return _sized(Parameters.of(op, inputs).quantile(0.5), inputs)
