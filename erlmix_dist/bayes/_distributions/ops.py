"""PyTensor Ops around the compiled kernels, for the C and the numba backend."""

import functools
import hashlib
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numba
import numpy as np
import pytensor.tensor as pt
from numpy import ascontiguousarray as flat
from numpy.typing import ArrayLike
from pymc.pytensorf import constant_fold
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from erlmix_dist._support.jit import jit
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._compat import PortableOp
from erlmix_dist.bayes._distributions.blocks import NO_TABLE, power_table
from erlmix_dist.bayes._distributions.inversion import quantiles
from erlmix_dist.bayes._distributions.kernels import log_terms

Tensor: TypeAlias = pt.TensorVariable
TensorLike: TypeAlias = Tensor | ArrayLike | Sequence[Tensor | float]
_ONE = np.ones(1)


def as_float(value: Any) -> Tensor:
    """A float64 tensor. Left alone, PyTensor 2 narrows a literal such as 0.1 or 3."""
    if isinstance(value, pt.TensorVariable):
        return value.astype("float64")
    if hasattr(value, "owner") or (
        isinstance(value, list | tuple) and any(hasattr(v, "owner") for v in value)
    ):
        return pt.as_tensor_variable(value).astype("float64")
    return pt.as_tensor_variable(np.asarray(value, dtype=np.float64))


@functools.cache
def _for_any_array(kernel: Any, *ndims: int) -> Any:
    """The kernel, compiled once for read-only arrays, which serves writable ones too.

    PyTensor mixes the two freely, and each mix would otherwise be compiled afresh.
    """
    arrays = [numba.types.Array(numba.float64, ndim, "C", readonly=True) for ndim in ndims]
    kernel.compile(tuple(array if array.ndim else numba.boolean for array in arrays))
    kernel.disable_compile()
    return kernel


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
        left, right, par, log_factors, *_ = inputs
        return Apply(self, list(inputs), [x.type() for x in (left, left, right, par, log_factors)])

    def shapes(self, shapes: Any) -> list[Any]:
        return [shapes[0], *shapes[:4]]

    @staticmethod
    @functools.cache
    def function(points: bool) -> Callable[..., Any]:
        kernel = _for_any_array(log_terms, 1, 1, 2, 2, 2, 2, 1, 0)

        def forward(*a: Floats) -> Any:
            return kernel(
                flat(a[0]), flat(a[1]), flat(a[2]), flat(a[3]), flat(a[4]), flat(a[5]), _ONE, points
            )

        return forward

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 5] * 4 + [[False] * 5] * 2

    def gradients(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        fixed = [DisconnectedType()(), DisconnectedType()()]
        if not all(isinstance(other.type, DisconnectedType) for other in cotangents[1:]):
            second = [grad_not_implemented(self, i, inputs[i], "No Hessian.") for i in range(4)]
            return [*second, *fixed]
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
        return Apply(self, list(inputs), [x.type() for x in inputs[2:4]])

    def shapes(self, shapes: Any) -> list[Any]:
        return list(shapes[2:4])

    @staticmethod
    @functools.cache
    def function(points: bool) -> Callable[..., Any]:
        kernel, all_equal = (
            _for_any_array(log_terms, 1, 1, 2, 2, 2, 2, 1, 0),
            _for_any_array(_all_equal, 1),
        )

        def backward(*a: Floats) -> Any:
            weight = flat(a[6])
            if all_equal(weight):
                return weight[0] * flat(a[7]), weight[0] * flat(a[8])
            data = (flat(a[0]), flat(a[1]), flat(a[2]), flat(a[3]), flat(a[4]), flat(a[5]))
            return kernel(*data, weight, points)[3:]

        return backward


class Quantiles(_KernelOp):
    """`quantiles`, which draws by inversion."""

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def shapes(self, shapes: Any) -> list[Any]:
        return [shapes[0]]

    @staticmethod
    def function(points: bool) -> Callable[..., Any]:
        def invert(u: Floats, log_weights: Floats, stages: Floats, scalars: Floats) -> Floats:
            return quantiles(u.copy(), log_weights.copy(), stages.copy(), scalars.copy())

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


def _layout(
    values: Sequence[Tensor],
    scalars: Sequence[Tensor],
    log_factors: Tensor,
    stages: Tensor,
    together: bool,
) -> tuple[Any, list[Tensor]]:
    """The broadcast shape, and the flat arrays that a kernel takes."""
    log_factors, stages = pt.broadcast_arrays(log_factors, stages)
    values, scalars = [as_float(x) for x in values], [as_float(x) for x in scalars]
    shape = pt.broadcast_shape(*values, *scalars, log_factors[..., 0])
    one_par, one_mixture = is_shared(*scalars), is_shared(log_factors, core=1)
    if together:
        one_par = one_mixture = one_par and one_mixture
    par = pt.stack(pt.broadcast_arrays(*scalars), axis=-1)
    return shape, [
        *(pt.broadcast_to(x, shape).ravel() for x in values),
        _as_rows(par, shape, one_par),
        _as_rows(log_factors, shape, one_mixture),
        _as_rows(stages, shape, one_mixture),
    ]


def log_term(
    left: Tensor,
    right: Tensor,
    par: Sequence[Tensor],
    log_factors: Tensor,
    stages: Tensor,
    points: bool,
) -> Tensor:
    """The log mass of (left, right], or with `points` the log density where they are equal."""
    shape, arrays = _layout([left, right], par, log_factors, stages, together=False)
    table = NO_TABLE
    if points and is_shared(*map(as_float, par)) and is_shared(log_factors, stages, core=1):
        x, powers = (getattr(folded(as_float(known)), "data", None) for known in (left, stages))
        if x is not None and powers is not None:
            table = power_table(x.ravel(), powers.ravel())
    return LogTerms(points)(*arrays, as_float(table))[0].reshape(shape, ndim=len(shape))


def quantile(u: Tensor, scalars: Sequence[Tensor], log_weights: Tensor, stages: Tensor) -> Tensor:
    """The u-quantile. See `inversion` for the order of `scalars`."""
    shape, (u, par, log_weights, stages) = _layout([u], scalars, log_weights, stages, together=True)
    return Quantiles()(u, log_weights, stages, par).reshape(shape, ndim=len(shape))
