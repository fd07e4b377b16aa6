"""PyTensor Ops around the compiled kernels, for the C and the numba backend. See `stock`."""

import functools
import hashlib
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numba
import numpy as np
import pytensor.tensor as pt
from numpy import ascontiguousarray as flat
from numpy.typing import ArrayLike
from pymc.pytensorf import constant_fold
from pytensor.gradient import DisconnectedType, disconnected_grad
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from erlmix_dist._kernels.term_blocks import NO_TABLE, power_table
from erlmix_dist._kernels.terms import log_terms
from erlmix_dist._support.jit import for_any_array, jit
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._compat import PortableOp
from erlmix_dist.bayes._distributions import stock
from erlmix_dist.bayes._distributions.inversion import quantiles

Tensor: TypeAlias = pt.TensorVariable
TensorLike: TypeAlias = Tensor | ArrayLike | Sequence[Tensor | float]
_ONE = np.ones(1)
_NO_COLUMNS = pt.constant(np.empty((1, 0)))


def as_float(value: Any) -> Tensor:
    """A float64 tensor. Left alone, PyTensor 2 narrows a literal such as 0.1 or 3."""
    if isinstance(value, pt.TensorVariable):
        return value.astype("float64")
    if hasattr(value, "owner") or (
        isinstance(value, list | tuple) and any(hasattr(v, "owner") for v in value)
    ):
        return pt.as_tensor_variable(value).astype("float64")
    return pt.as_tensor_variable(np.asarray(value, dtype=np.float64))


class _KernelOp(PortableOp):
    """An Op whose work is one function, which runs as it is or compiled by numba."""

    __props__ = ("points",)

    def __init__(self, points: bool = False) -> None:
        self.points = points

    @staticmethod
    def function(points: bool) -> Callable[..., Any]:
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        results = self.function(self.points)(*inputs)
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result


@register_funcify_and_cache_key(_KernelOp)
def _compiled(op: _KernelOp, node: Any = None, **_: Any) -> tuple[Any, str]:
    # The kernels' names change with their source, so PyTensor's own cache never goes stale.
    names = f"{op}{log_terms.__qualname__}{quantiles.__qualname__}{os.path.getmtime(__file__)}"
    return numba.njit(op.function(op.points)), hashlib.sha256(names.encode()).hexdigest()


class LogTerms(_KernelOp):
    """`log_terms` with unit weights. Use the first output: the rest serve its gradient."""

    def make_node(self, *inputs: Tensor) -> Apply:
        left, right, par, log_factors, rates, *_ = inputs
        return Apply(
            self, list(inputs), [x.type() for x in (left, left, right, par, log_factors, rates)]
        )

    def shapes(self, shapes: Any) -> list[Any]:
        return [shapes[0], *shapes[:5]]

    @staticmethod
    @functools.cache
    def function(points: bool) -> Callable[..., Any]:
        kernel = for_any_array(log_terms, 1, 1, 2, 2, 2, 2, 2, 1, 0)

        def forward(
            left: Floats,
            right: Floats,
            par: Floats,
            factors: Floats,
            rates: Floats,
            stages: Floats,
            table: Floats,
        ) -> Any:
            mixture = (flat(factors), flat(rates), flat(stages))
            return kernel(flat(left), flat(right), flat(par), *mixture, flat(table), _ONE, points)

        return forward

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 6] * 5 + [[False] * 6] * 2

    def gradients(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        fixed = [DisconnectedType()(), DisconnectedType()()]
        if not all(isinstance(other.type, DisconnectedType) for other in cotangents[1:]):
            ones = pt.ones_like(inputs[0])
            return [*stock.results(inputs, ones, self.points, cotangents)[:5], *fixed]
        weight = as_float(cotangents[0])
        pulled = PullBack(self.points)(*inputs, weight, *outputs[3:])
        return [weight * outputs[1], weight * outputs[2], *pulled, *fixed]


@jit
def _all_equal(weight: Floats) -> bool:
    same = True
    for i in range(weight.size):
        same &= weight[i] == weight[0]
    return same and weight.size > 0


class PullBack(_KernelOp):
    """The gradient of `LogTerms` in its parameters. For equal weights, the forward pass has it."""

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [x.type() for x in inputs[2:5]])

    def shapes(self, shapes: Any) -> list[Any]:
        return list(shapes[2:5])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i < 5 or i == 7] * 3 for i in range(len(node.inputs))]

    def gradients(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        none = DisconnectedType()
        found = stock.results(inputs, inputs[7], self.points, [none(), none(), none(), *cotangents])
        return [*found[:5], none(), none(), found[5], none(), none(), none()]

    @staticmethod
    @functools.cache
    def function(points: bool) -> Callable[..., Any]:
        kernel, all_equal = (
            for_any_array(log_terms, 1, 1, 2, 2, 2, 2, 2, 1, 0),
            for_any_array(_all_equal, 1),
        )

        def backward(*inputs: Floats) -> Any:
            (
                left,
                right,
                par,
                factors,
                rates,
                stages,
                table,
                weight,
                in_par,
                in_factors,
                in_rates,
            ) = inputs
            if all_equal(flat(weight)):
                return (
                    weight[0] * flat(in_par),
                    weight[0] * flat(in_factors),
                    weight[0] * flat(in_rates),
                )
            mixture = (flat(factors), flat(rates), flat(stages))
            return kernel(
                flat(left), flat(right), flat(par), *mixture, flat(table), flat(weight), points
            )[3:]

        return backward


class Quantiles(_KernelOp):
    """`quantiles`, which draws by inversion."""

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def shapes(self, shapes: Any) -> list[Any]:
        return [shapes[0]]

    @staticmethod
    def function(points: bool) -> Callable[..., Any]:
        def invert(*inputs: Floats) -> Floats:
            u, log_weights, rates, stages, scalars, places, probabilities = inputs
            mixture = (log_weights.copy(), rates.copy(), stages.copy())
            return quantiles(
                u.copy(), *mixture, scalars.copy(), places.copy(), probabilities.copy()
            )

        return invert


def folded(tensor: Tensor) -> Tensor:
    """A constant in place of an expression of constants."""
    if any(not isinstance(root, Constant) for root in graph_inputs([tensor])):
        return tensor
    return as_float(constant_fold([tensor], raise_not_constant=False)[0])


def is_shared(*tensors: Tensor, core: int = 0) -> bool:
    """Whether these hold one value for every row."""
    return all(all(x.type.broadcastable[: x.ndim - core]) for x in tensors)


def _as_rows(tensor: Tensor, shape: Any, shared: bool) -> Tensor:
    """A tensor whose last axis is its core, as a matrix with one row or a row for each element."""
    if shared:
        return tensor.reshape((1, tensor.shape[-1]))
    return pt.broadcast_to(tensor, (*shape, tensor.shape[-1])).reshape((-1, tensor.shape[-1]))


def is_empty(vector: Tensor) -> bool:
    """Whether this stands for no scales, or no point masses."""
    return vector.type.shape[-1] == 0


class Mixture(NamedTuple):
    """Components on the last axis. `scales` multiply theta, and are empty if it is common."""

    log_factors: Tensor
    stages: Tensor
    scales: Tensor

    def vectors(self) -> list[Tensor]:
        """As the kernels take them, with rates in place of scales."""
        if is_empty(self.scales):
            log_factors, stages = pt.broadcast_arrays(self.log_factors, self.stages)
            return [log_factors, self.scales, stages]
        return list(pt.broadcast_arrays(self.log_factors, 1 / self.scales, self.stages))


def _layout(
    values: Sequence[Tensor], scalars: Sequence[Tensor], vectors: Sequence[Tensor], together: bool
) -> tuple[Any, list[Tensor]]:
    """The broadcast shape, and the flat arrays that a kernel takes."""
    values, scalars = [as_float(x) for x in values], [as_float(x) for x in scalars]
    used = [vector for vector in vectors if not is_empty(vector)]
    shape = pt.broadcast_shape(*values, *scalars, *(vector[..., 0] for vector in used))
    one_par, one_mixture = is_shared(*scalars), is_shared(*used, core=1)
    if together:
        one_par = one_mixture = one_par and one_mixture
    par = _as_rows(pt.stack(pt.broadcast_arrays(*scalars), axis=-1), shape, one_par)
    rows = [_NO_COLUMNS if is_empty(x) else _as_rows(x, shape, one_mixture) for x in vectors]
    return shape, [*(pt.broadcast_to(x, shape).ravel() for x in values), par, *rows]


def log_term(
    left: Tensor, right: Tensor, par: Sequence[Tensor], mixture: Mixture, points: bool = False
) -> Tensor:
    """The log mass of (left, right], or with `points` the log density where they are equal."""
    shape, arrays = _layout([left, right], par, mixture.vectors(), together=False)
    table, common = NO_TABLE, is_empty(mixture.scales)
    if points and common and is_shared(*map(as_float, par)) and is_shared(*mixture, core=1):
        x, powers = (
            getattr(folded(as_float(known)), "data", None) for known in (left, mixture.stages)
        )
        if x is not None and powers is not None:
            table = power_table(x.ravel(), powers.ravel())
    return LogTerms(points)(*arrays, as_float(table))[0].reshape(shape, ndim=len(shape))


def quantile(
    u: Tensor, scalars: Sequence[Tensor], mixture: Mixture, places: Tensor, probabilities: Tensor
) -> Tensor:
    """The u-quantile. See `inversion` for the order of `scalars`."""
    shape, arrays = _layout([u], scalars, [*mixture.vectors(), probabilities], together=True)
    u, par, *vectors, probabilities = arrays
    found = Quantiles()(*map(disconnected_grad, (u, *vectors, par, places, probabilities)))
    return found.reshape(shape, ndim=len(shape))
