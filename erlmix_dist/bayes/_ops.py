"""PyTensor Ops around the compiled kernels, for the C and the numba backend."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch import numba_funcify

from erlmix_dist._jit import jit
from erlmix_dist._types import Floats
from erlmix_dist.bayes._compat import PortableOp
from erlmix_dist.bayes._kernels import log_terms, quantiles

Tensor = Any


def as_float(value: Any) -> Tensor:
    """A float64 tensor. Left alone, PyTensor 2 narrows a literal such as 0.1 or 3."""
    if isinstance(value, pt.TensorVariable):
        return value.astype("float64")
    if hasattr(value, "owner") or (
        isinstance(value, list | tuple) and any(hasattr(v, "owner") for v in value)
    ):
        return pt.as_tensor_variable(value).astype("float64")
    return pt.as_tensor_variable(np.asarray(value, dtype=np.float64))


@jit
def _pull_back(
    left: Floats,
    right: Floats,
    par: Floats,
    log_c: Floats,
    stages: Floats,
    weight: Floats,
    in_left: Floats,
    in_right: Floats,
    in_par: Floats,
    in_log_c: Floats,
    points: bool,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The gradient for these row weights. Where all are equal, the forward pass has it already."""
    for i in range(weight.size):
        if weight[i] != weight[0]:
            return log_terms(left, right, par, log_c, stages, weight, points)[1:]
    w = weight[0] if weight.size else 0.0
    for gradient in (in_left, in_right, in_par.ravel(), in_log_c.ravel()):
        for i in range(gradient.size):
            gradient[i] *= w
    return in_left, in_right, in_par, in_log_c


class _KernelOp(PortableOp):
    """An Op whose work is one function, which runs as it is or compiled by numba.

    That function copies its arguments, so the kernels only ever see the one array type that their
    cached machine code takes.
    """

    __props__ = ("points",)

    def __init__(self, points: bool = False) -> None:
        self.points = points

    def function(self) -> Callable[..., Any]:
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        results = self.function()(*inputs)
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result


@numba_funcify.register(_KernelOp)
def _compiled(op: _KernelOp, **_: Any) -> Any:
    return numba.njit(op.function())


class LogTerms(_KernelOp):
    """`log_terms` with unit weights. Only the first output is for use: the rest serve its gradient."""

    def make_node(self, *inputs: Tensor) -> Apply:
        left, right, par, log_c, _ = inputs
        return Apply(self, list(inputs), [x.type() for x in (left, left, right, par, log_c)])

    def shapes(self, shapes: Any) -> list[Any]:
        return [shapes[0], *shapes[:4]]

    def function(self) -> Callable[..., Any]:
        points = self.points

        def forward(left: Floats, right: Floats, par: Floats, log_c: Floats, stages: Floats) -> Any:
            return log_terms(
                left.copy(),
                right.copy(),
                par.copy(),
                log_c.copy(),
                stages.copy(),
                np.ones(1),
                points,
            )

        return forward

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 5] * 4 + [[False] * 5]

    def gradients(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(other.type, DisconnectedType) for other in cotangents[1:]):
            second = [grad_not_implemented(self, i, inputs[i], "No Hessian.") for i in range(4)]
            return [*second, DisconnectedType()()]
        pulled = PullBack(self.points)(*inputs, as_float(cotangents[0]), *outputs[1:])
        return [*pulled, DisconnectedType()()]


class PullBack(_KernelOp):
    """The gradient of `LogTerms`."""

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [x.type() for x in inputs[:4]])

    def shapes(self, shapes: Any) -> list[Any]:
        return list(shapes[:4])

    def function(self) -> Callable[..., Any]:
        points = self.points

        def backward(*a: Floats) -> Any:
            return _pull_back(
                a[0].copy(), a[1].copy(), a[2].copy(), a[3].copy(), a[4].copy(),
                a[5].copy(), a[6].copy(), a[7].copy(), a[8].copy(), a[9].copy(), points,
            )  # fmt: skip

        return backward


class Quantiles(_KernelOp):
    """`quantiles`, which draws by inversion."""

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def shapes(self, shapes: Any) -> list[Any]:
        return [shapes[0]]

    def function(self) -> Callable[..., Any]:
        def invert(u: Floats, log_weights: Floats, stages: Floats, scalars: Floats) -> Floats:
            return quantiles(u.copy(), log_weights.copy(), stages.copy(), scalars.copy())

        return invert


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
    log_c: Tensor,
    stages: Tensor,
    together: bool,
) -> tuple[Any, list[Tensor]]:
    """The broadcast shape, and the flat arrays that a kernel takes."""
    log_c, stages = pt.broadcast_arrays(log_c, stages)
    values, scalars = [as_float(x) for x in values], [as_float(x) for x in scalars]
    shape = pt.broadcast_shape(*values, *scalars, log_c[..., 0])
    one_par, one_mixture = is_shared(*scalars), is_shared(log_c, core=1)
    if together:
        one_par = one_mixture = one_par and one_mixture
    par = pt.stack(pt.broadcast_arrays(*scalars), axis=-1)
    return shape, [
        *(pt.broadcast_to(x, shape).ravel() for x in values),
        _as_rows(par, shape, one_par),
        _as_rows(log_c, shape, one_mixture),
        _as_rows(stages, shape, one_mixture),
    ]


def log_term(
    left: Tensor, right: Tensor, par: Sequence[Tensor], log_c: Tensor, stages: Tensor, points: bool
) -> Tensor:
    """The log mass of (left, right], or with `points` the log density where they are equal."""
    shape, arrays = _layout([left, right], par, log_c, stages, together=False)
    return LogTerms(points)(*arrays)[0].reshape(shape, ndim=len(shape))


def quantile(u: Tensor, scalars: Sequence[Tensor], log_weights: Tensor, stages: Tensor) -> Tensor:
    """The u-quantile. See `_kernels.quantiles` for `scalars`."""
    shape, (u, par, log_weights, stages) = _layout([u], scalars, log_weights, stages, together=True)
    return Quantiles()(u, log_weights, stages, par).reshape(shape, ndim=len(shape))
