"""The random variables, with their log probabilities.

Each carries its own truncation bounds and draws by inversion. The stock `pm.Truncated` subtracts
CDFs and draws by rejection, which fails in a far or narrow window, so it is made to return the same
variable with tighter bounds.
"""

from collections.abc import Sequence
from typing import NamedTuple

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
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.utils import normalize_size_param

from erlmix_dist._model.parts import Tail
from erlmix_dist.bayes._compat import Shape, uniform_with_next_rng
from erlmix_dist.bayes._distributions.ops import Tensor, TensorLike, as_float
from erlmix_dist.bayes._distributions.parameters import FIRST_INPUT, Parameters

_SIZE = 1  # the position of the size among a variable's inputs


class RowInputs(NamedTuple):
    """The last inputs of an `ObservedRV`. Counts and bounds have one entry for all, or one each."""

    right: Tensor  # NaN for an exact value
    counts: Tensor
    lower: Tensor
    upper: Tensor
    same_rows: Tensor  # whether the parameters are still for these rows

    @classmethod
    def of(cls, inputs: Sequence[Tensor]) -> "RowInputs":
        """From all the variable's inputs."""
        return cls(*inputs[-len(cls._fields) :])


def _signature(*, spliced: bool, observed: bool) -> str:
    """The core dimensions of each input and output, in PyMC's notation."""
    inputs = ["[rng]", "[size]"]
    inputs += ["()"] * 6  # lower, upper, lowest, highest, unit and theta
    inputs += ["(m)", "(m)", "(s)"]  # log weights, stages and scales
    inputs += ["(k)", "(k)"]  # the point masses' amounts and probabilities
    if spliced:
        inputs += ["()"] * len(Tail._fields)
    if observed:
        inputs += ["(r)", "(c)", "(l)", "(u)", "()"]  # as in `RowInputs`
    return ",".join(inputs) + "->[rng],()"


def _refuse_invalid(result: Tensor, *conditions: Tensor, msg: str) -> Tensor:
    """A check for draws, which raises ValueError where a log probability would be -inf."""
    check = CheckAndRaise(ValueError, f"To draw, it takes: {msg}")
    return check(result, *(condition.all() for condition in conditions))


def _as_floatx(result: Tensor) -> Tensor:
    """In the precision that PyTensor is set to. The work before it is always in float64."""
    return result.astype(pytensor.config.floatX)


def _distinct(tensors: Sequence[Tensor]) -> list[Tensor]:
    """With a copy in place of each repeat, because an Op's inputs must be distinct."""
    distinct: list[Tensor] = []
    for tensor in tensors:
        if not any(tensor is earlier for earlier in distinct):
            distinct.append(tensor)
        elif isinstance(tensor, pt.TensorConstant):
            distinct.append(tensor.clone())
        else:
            distinct.append(tensor.copy())
    return distinct


class ErlangRV(SymbolicRandomVariable):
    """What the variables share. Their inputs are a generator, a size and the `Parameters`."""

    spliced = False

    @classmethod
    def parameters_in(cls, inputs: Sequence[Tensor]) -> Parameters:
        """The parameters among the inputs of this variable's node."""
        return Parameters.of(inputs, spliced=cls.spliced)

    @classmethod
    def rv_op(
        cls, *given: TensorLike, size: Shape | None = None, rng: Variable | None = None
    ) -> Tensor:
        """A new variable, whose draws are the quantiles of uniform ones."""
        tensors = _distinct([as_float(value) for value in given])
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        inputs = [rng, size, *tensors]
        shape = size
        if rv_size_is_none(size):
            shape = implicit_size_from_params(*tensors, ndims_params=cls.ndims_params)
        next_rng, u = uniform_with_next_rng(shape, rng)
        parameters = cls.parameters_to_draw(inputs, u)
        u = parameters.checked(as_float(u), _refuse_invalid, drawing=True)
        draws = pt.specify_shape(_as_floatx(parameters.quantile(u)), u.type.shape)
        op = cls(inputs=inputs, outputs=[next_rng, draws])
        return op(*inputs)

    @classmethod
    def parameters_to_draw(cls, inputs: Sequence[Tensor], u: Tensor) -> Parameters:
        """Those of the distribution whose quantiles at the uniform draws `u` are taken."""
        return cls.parameters_in(inputs)

    def dist_params(self, node: Apply) -> tuple[Tensor, ...]:
        """The parameters that PyMC prints."""
        return tuple(self.parameters_in(node.inputs).shown())


@_change_dist_size.register(ErlangRV)
def _resized(op: ErlangRV, rv: Tensor, new_size: Shape, expand: bool) -> Tensor:
    """PyMC would rebuild the variable from `dist_params`, which here are only for show."""
    _, size, *inputs = rv.owner.inputs
    if expand:
        if rv_size_is_none(size):
            size = implicit_size_from_params(*inputs, ndims_params=op.ndims_params)
        new_size = (*new_size, *size)
    return op.rv_op(*inputs, size=new_size)


class ErlangMixtureRV(ErlangRV):
    name = "ErlangMixture"
    extended_signature = _signature(spliced=False, observed=False)
    _print_name = ("ErlangMixture", "\\operatorname{ErlangMixture}")


class ErlangGPDRV(ErlangRV):
    name = "ErlangGPD"
    extended_signature = _signature(spliced=True, observed=False)
    _print_name = ("ErlangGPD", "\\operatorname{ErlangGPD}")
    spliced = True


class ObservedRV(ErlangRV):
    """For `observe`. Its value is a row's left end, and `RowInputs` follow its parameters."""

    @classmethod
    def parameters_to_draw(cls, inputs: Sequence[Tensor], u: Tensor) -> Parameters:
        """Within each row's window, unless `pm.set_data` has changed the rows."""
        rows = RowInputs.of(inputs)
        # Wrapping the index fits the bounds to any number of rows, even where they go unused.
        index = pt.arange(u.shape[-1])
        lower = rows.lower[index % rows.lower.shape[0]]
        upper = rows.upper[index % rows.upper.shape[0]]
        return cls.parameters_in(inputs).within(
            pt.switch(rows.same_rows, lower, 0), pt.switch(rows.same_rows, upper, np.inf)
        )


class ObservedMixtureRV(ObservedRV):
    name = ErlangMixtureRV.name
    extended_signature = _signature(spliced=False, observed=True)
    _print_name = ErlangMixtureRV._print_name


class ObservedGPDRV(ObservedRV):
    name = ErlangGPDRV.name
    extended_signature = _signature(spliced=True, observed=True)
    _print_name = ErlangGPDRV._print_name
    spliced = True


def _sized(result: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """Broadcast to the variable's size, as PyMC's log probabilities are."""
    size = inputs[_SIZE]
    if not rv_size_is_none(size):
        result, _ = pt.broadcast_arrays(result, pt.zeros(size))
    return _as_floatx(result)


def _log_given_window(
    parameters: Parameters, left: Tensor, right: Tensor, possible: TensorLike = np.True_
) -> Tensor:
    """The log mass of (left, right], or the log density where they are equal, given the window."""
    term = parameters.term(left, right, points=True) - parameters.log_window()
    inside = (left >= parameters.lower) & (left <= parameters.upper)
    return pt.switch(inside & possible, term, -np.inf)


def _scalar_if_single(column: Tensor) -> Tensor:
    if column.type.shape == (1,):
        return column[0]
    return column


@_logprob.register(ErlangRV)
def _logp(op: ErlangRV, values: Sequence[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    parameters = op.parameters_in(inputs)
    value = as_float(values[0])
    return parameters.checked(_sized(_log_given_window(parameters, value, value), inputs))


@_logprob.register(ObservedRV)
def _rows_logp(op: ObservedRV, values: Sequence[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    """Each row's log-likelihood, times its count.

    The main sum, `MergedRows.loglik`, merges rows. These stay apart, because each may have
    parameters of its own, and because PyMC's predictive checks and `az.loo` go row by row.
    """
    rows = RowInputs(*map(_scalar_if_single, RowInputs.of(inputs)))
    parameters = op.parameters_in(inputs).within(rows.lower, rows.upper)
    exact = pt.isnan(rows.right)
    value = as_float(values[0])
    # Only the part of an interval that is in the window counts.
    left = pt.switch(exact, value, pt.maximum(value, parameters.lower))
    right = pt.switch(exact, left, pt.minimum(rows.right, parameters.upper))
    term = _log_given_window(parameters, left, right, possible=exact | (left < right))
    term = rows.counts * pt.switch(rows.counts > 0, term, 0.0)
    return parameters.checked(_sized(term, inputs))


def _bounds(*inputs: Tensor) -> tuple[Tensor, Tensor | None]:
    """The window, as PyMC's `Interval` transform takes it."""
    lower, upper = inputs[FIRST_INPUT : FIRST_INPUT + 2]
    if isinstance(upper, pt.TensorConstant) and np.isinf(upper.data).all():
        return _as_floatx(lower), None
    return _as_floatx(lower), _as_floatx(upper)


def _register(rv_type: type[ErlangRV]) -> None:
    """Give PyMC all that a distribution has besides its density. Observed rows have none of it."""

    @_logcdf.register(rv_type)
    def logcdf(op: ErlangRV, value: Tensor, *inputs: Tensor, **_: object) -> Tensor:
        parameters = op.parameters_in(inputs)
        return parameters.checked(_sized(parameters.log_side(value, upper_side=False), inputs))

    @_logccdf.register(rv_type)
    def logccdf(op: ErlangRV, value: Tensor, *inputs: Tensor, **_: object) -> Tensor:
        parameters = op.parameters_in(inputs)
        return parameters.checked(_sized(parameters.log_side(value, upper_side=True), inputs))

    @_icdf.register(rv_type)
    def icdf(op: ErlangRV, value: Tensor, *inputs: Tensor, **_: object) -> Tensor:
        parameters = op.parameters_in(inputs)
        u = pt.clip(as_float(value), 0, 1)
        x = parameters.with_gradient(parameters.quantile(u), u)
        result = check_icdf_value(x, value)
        return parameters.checked(_sized(result, inputs), check_icdf_parameters)

    @_truncated.register(rv_type)
    def truncated(
        op: ErlangRV,
        lower: Tensor | None,
        upper: Tensor | None,
        size: Shape | None,
        *inputs: Tensor,
    ) -> Tensor:
        parameters = op.parameters_in(inputs).within(lower, upper)
        if size is None and not rv_size_is_none(inputs[_SIZE]):
            size = pt.broadcast_shape(pt.zeros(inputs[_SIZE]), parameters.lower, parameters.upper)
        return rv_type.rv_op(*parameters.inputs(), size=size)

    @_default_transform.register(rv_type)
    def transform(op: ErlangRV, rv: Tensor) -> Interval:
        return Interval(bounds_fn=_bounds)


_register(ErlangMixtureRV)
_register(ErlangGPDRV)


@_support_point.register(ErlangRV)
def _median(op: ErlangRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    return _sized(op.parameters_in(inputs).quantile(0.5), inputs)
