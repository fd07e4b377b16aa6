"""A function that NumPy code already computes with its gradient, as a PyTensor Op."""

from collections.abc import Callable, Sequence

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._compat import PortableOp, Shape
from erlmix_dist.bayes._distributions.ops import Tensor
from erlmix_dist.bayes._distributions.stock import is_disconnected

_SCALAR = numba.types.Array(numba.float64, 0, "C")
_VECTOR = numba.types.Array(numba.float64, 1, "C")


class WithGradient(PortableOp):
    """Its outputs are the value at a vector, and the gradient there. Use the first."""

    def __init__(self, function: Callable[[Floats], tuple[float, Floats]]) -> None:
        self.function = function

    def evaluate(self, point: Floats) -> tuple[Floats, Floats]:
        """The value, of shape (), and the gradient, in the shape of `point`."""
        value, gradient = self.function(point)
        return np.array(value, np.float64), np.ascontiguousarray(gradient, np.float64)

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar(), inputs[0].type()])

    def perform(
        self, node: Apply, inputs: Sequence[Floats], outputs: Sequence[list[Floats]]
    ) -> None:
        value_cell, gradient_cell = outputs
        value_cell[0], gradient_cell[0] = self.evaluate(inputs[0])

    def shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [(), shapes[0]]

    def gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        _, gradient = outputs
        in_value, in_gradient = cotangents
        if not is_disconnected(in_gradient):
            raise NotImplementedError("This function has no second derivatives.")
        return [in_value * gradient]


@register_funcify_and_cache_key(WithGradient)
def _compiled(
    op: WithGradient, node: Apply | None = None, **_: object
) -> tuple[Callable[[Floats], tuple[Floats, Floats]], None]:
    """Compiled code steps out to Python for it. It holds data, so it has no key in the cache."""

    def evaluate(point: Floats) -> tuple[Floats, Floats]:
        return op.evaluate(point)

    @numba.njit
    def call(point: Floats) -> tuple[Floats, Floats]:
        with numba.objmode(value=_SCALAR, gradient=_VECTOR):
            value, gradient = evaluate(point)
        return value, gradient

    return call, None
