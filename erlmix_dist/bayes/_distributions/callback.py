"""Functions that compute their own gradients, as PyTensor Ops."""

import functools
from collections.abc import Callable, Sequence

import numba
import numpy as np
import pytensor.tensor as pt
from numpy import ascontiguousarray as contiguous
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from erlmix_dist._kernels.nodes import node_loglik
from erlmix_dist._support.jit import for_any_array
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._compat import PortableOp, Shape
from erlmix_dist.bayes._distributions.ops import Tensor, cache_key, compiled_log_terms, disconnected
from erlmix_dist.bayes._distributions.stock import is_disconnected

_SCALAR = numba.types.Array(numba.float64, 0, "C")
_VECTOR = numba.types.Array(numba.float64, 1, "C")
_NODE_LOGLIK_NDIMS = (1, 1, 1, 2, 2, 2, 1)  # of each argument

_Evaluate = Callable[..., tuple[Floats, Floats]]


class WithGradient(PortableOp):
    """Its outputs are the value at a vector, and the gradient there. Use the first.

    Any inputs after the vector are data, in which it has no gradient.
    """

    def evaluate(self, *inputs: Floats) -> tuple[Floats, Floats]:
        """The value, of shape (), and the gradient, in the shape of the first input."""
        raise NotImplementedError

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar(), inputs[0].type()])

    def perform(
        self, node: Apply, inputs: Sequence[Floats], outputs: Sequence[list[Floats]]
    ) -> None:
        value_cell, gradient_cell = outputs
        value_cell[0], gradient_cell[0] = self.evaluate(*inputs)

    def shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [(), shapes[0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[position == 0] * len(node.outputs) for position in range(len(node.inputs))]

    def gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        _, gradient = outputs
        in_value, in_gradient = cotangents
        if not is_disconnected(in_gradient):
            raise NotImplementedError("This function has no second derivatives.")
        return [in_value * gradient, *disconnected(len(inputs) - 1)]


class Callback(WithGradient):
    """For a Python function from a vector to its value and gradient."""

    def __init__(self, function: Callable[[Floats], tuple[float, Floats]]) -> None:
        self.function = function

    def evaluate(self, *inputs: Floats) -> tuple[Floats, Floats]:
        value, gradient = self.function(*inputs)
        return np.array(value, np.float64), contiguous(gradient, np.float64)


@register_funcify_and_cache_key(Callback)
def _compiled_callback(
    op: Callback, node: Apply | None = None, **_: object
) -> tuple[_Evaluate, None]:
    """Compiled code steps out to Python for it. It holds data, so it has no key in the cache."""

    def evaluate(point: Floats) -> tuple[Floats, Floats]:
        return op.evaluate(point)

    @numba.njit
    def call(point: Floats) -> tuple[Floats, Floats]:
        with numba.objmode(value=_SCALAR, gradient=_VECTOR):
            value, gradient = evaluate(point)
        return value, gradient

    return call, None


@functools.cache
def _node_loglik() -> _Evaluate:
    """The kernel for PyTensor's arrays. It runs as it is, or compiled by numba."""
    compiled_log_terms()  # first, so that the kernel below calls this one and compiles no other
    kernel = for_any_array(node_loglik, *_NODE_LOGLIK_NDIMS)

    def evaluate(
        point: Floats,
        stages: Floats,
        bounds: Floats,
        plain: Floats,
        rows: Floats,
        holds: Floats,
        counts: Floats,
    ) -> tuple[Floats, Floats]:
        model = (contiguous(point), contiguous(stages), contiguous(bounds))
        data = (contiguous(plain), contiguous(rows), contiguous(holds), contiguous(counts))
        value, gradient = kernel(*model, *data)
        return np.array(value), gradient

    return evaluate


class NodeLoglik(WithGradient):
    """The kernel `node_loglik`, with the same inputs."""

    __props__ = ()

    def evaluate(self, *inputs: Floats) -> tuple[Floats, Floats]:
        return _node_loglik()(*inputs)


@register_funcify_and_cache_key(NodeLoglik)
def _compiled_node_loglik(
    op: NodeLoglik, node: Apply | None = None, **_: object
) -> tuple[_Evaluate, str]:
    return numba.njit(_node_loglik()), cache_key(op, __name__)
