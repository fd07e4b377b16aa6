"""PyTensor Ops around the compiled kernels, for the C and the numba backend.

They take flat arrays, which `terms.py` lays out. JAX uses `stock.py` in their place.
A cotangent is the gradient of the final cost in one of an Op's outputs.
"""

import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numba
import numpy as np
import pytensor.tensor as pt
from numpy import ascontiguousarray as contiguous
from numpy.typing import ArrayLike
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from erlmix_dist._kernels.curvature import curvature
from erlmix_dist._kernels.terms import log_terms
from erlmix_dist._support.jit import for_any_array, jit
from erlmix_dist._support.stamps import stamp
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._compat import PortableOp, Shape
from erlmix_dist.bayes._distributions import stock
from erlmix_dist.bayes._distributions.inversion import quantiles

Tensor: TypeAlias = pt.TensorVariable
TensorLike: TypeAlias = Tensor | ArrayLike | Sequence[Tensor | float]
_Function: TypeAlias = Callable[..., Floats | tuple[Floats, ...]]

# The positions of the inputs of `LogTerms`, and of the next one that `PullBack` takes.
_LEFT, _RIGHT, _PAR, _LOG_FACTORS, _RATES, _STAGES, _TABLE, WEIGHT = range(8)
_PARAMETERS = slice(_PAR, _STAGES)  # par, log_factors and rates
_DIFFERENTIABLE = slice(_LEFT, _STAGES)
# The outputs of `LogTerms` that are gradients in the parameters. `PullBack` has only these.
IN_PARAMETERS = slice(3, 6)

_LOG_TERMS_NDIMS = (1, 1, 2, 2, 2, 2, 2, 1, 0)  # of each argument of `log_terms`
_CURVATURE_NDIMS = (1, 1, 2, 2, 2, 2, 1, 1, 1, 2, 2, 2, 0)
_UNIT_WEIGHT = np.ones(1)


def as_float(value: TensorLike) -> Tensor:
    """A float64 tensor. Left alone, PyTensor 2 narrows a literal such as 0.1 or 3."""
    if isinstance(value, pt.TensorVariable):
        return value.astype("float64")
    has_symbols = isinstance(value, list | tuple) and any(hasattr(item, "owner") for item in value)
    if has_symbols or hasattr(value, "owner"):
        return pt.as_tensor_variable(value).astype("float64")
    return pt.as_tensor_variable(np.asarray(value, dtype=np.float64))


def disconnected(count: int) -> list[Tensor]:
    """PyTensor's mark for "no gradient", this many times."""
    return [DisconnectedType()() for _ in range(count)]


def _or_zeros(cotangents: Sequence[Tensor], outputs: Sequence[Tensor]) -> list[Tensor]:
    """The cotangents, with zeros for the outputs that are unused."""
    return [
        pt.zeros_like(output) if stock.is_disconnected(cotangent) else as_float(cotangent)
        for cotangent, output in zip(cotangents, outputs, strict=True)
    ]


def compiled_log_terms() -> Callable[..., tuple[Floats, ...]]:
    """The kernel, for the arrays that PyTensor passes."""
    return for_any_array(log_terms, *_LOG_TERMS_NDIMS)


def cache_key(op: PortableOp, module: str) -> str:
    """An Op's key in PyTensor's cache. It changes with its module and all which that imports."""
    return hashlib.sha256(f"{op}{stamp(module)}".encode()).hexdigest()


class _KernelOp(PortableOp):
    """An Op whose work is one function, which runs as it is or compiled by numba."""

    __props__ = ("points",)

    def __init__(self, points: bool = False) -> None:
        self.points = points  # whether a row with equal ends means a density

    @staticmethod
    def function(points: bool) -> _Function:
        """The function from the Op's input arrays to its outputs."""
        raise NotImplementedError

    def perform(
        self, node: Apply, inputs: Sequence[Floats], outputs: Sequence[list[Floats]]
    ) -> None:
        results = self.function(self.points)(*inputs)
        if not isinstance(results, tuple):
            results = (results,)
        for output, result in zip(outputs, results, strict=True):
            output[0] = result


@register_funcify_and_cache_key(_KernelOp)
def _compiled(op: _KernelOp, node: Apply | None = None, **_: object) -> tuple[_Function, str]:
    """The Op for the numba backend, and its key in PyTensor's cache."""
    return numba.njit(op.function(op.points)), cache_key(op, __name__)


class LogTerms(_KernelOp):
    """`log_terms` with unit weights. Use the first output: the rest serve its gradient.

    The inputs are left, right, par, log_factors, rates, stages and table. The outputs are each
    row's term, and then a gradient for each of the first five inputs.
    """

    def make_node(self, *inputs: Tensor) -> Apply:
        outputs = [like.type() for like in (inputs[_LEFT], *inputs[_DIFFERENTIABLE])]
        return Apply(self, list(inputs), outputs)

    def shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [shapes[_LEFT], *shapes[_DIFFERENTIABLE]]

    @staticmethod
    @functools.cache
    def function(points: bool) -> _Function:
        kernel = compiled_log_terms()

        def forward(
            left: Floats,
            right: Floats,
            par: Floats,
            log_factors: Floats,
            rates: Floats,
            stages: Floats,
            table: Floats,
        ) -> tuple[Floats, ...]:
            rows = (contiguous(left), contiguous(right), contiguous(par))
            mixture = (contiguous(log_factors), contiguous(rates), contiguous(stages))
            return kernel(*rows, *mixture, contiguous(table), _UNIT_WEIGHT, points)

        return forward

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i < _STAGES] * len(node.outputs) for i in range(len(node.inputs))]

    def gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        weight, *direction = _or_zeros(cotangents, outputs)
        _, in_left, in_right, *unweighted = outputs
        in_parameters = PullBack(self.points)(*inputs, weight, *unweighted)
        gradient = [weight * in_left, weight * in_right, *in_parameters]
        is_second_derivative = not all(map(stock.is_disconnected, cotangents[1:]))
        if is_second_derivative:
            unit_weight = pt.ones_like(inputs[_LEFT])
            *changes, _ = Curvature(self.points)(*inputs, unit_weight, *direction)
            gradient = [first + second for first, second in zip(gradient, changes, strict=True)]
        in_stages_and_table = disconnected(2)
        return [*gradient, *in_stages_and_table]


@jit
def _all_equal(weight: Floats) -> bool:
    same = True
    for i in range(weight.size):
        same &= weight[i] == weight[0]
    return same and weight.size > 0


class PullBack(_KernelOp):
    """The gradient of sum(weight * term) in par, log_factors and rates.

    The inputs are those of `LogTerms`, then the rows' weights, and then the three gradients that
    `LogTerms` found for unit weights. With equal weights those save running the kernel again.
    """

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [like.type() for like in inputs[_PARAMETERS]])

    def shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return list(shapes[_PARAMETERS])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i < _STAGES or i == WEIGHT] * len(node.outputs) for i in range(len(node.inputs))]

    def gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        ends_stay = [pt.zeros_like(inputs[_LEFT]), pt.zeros_like(inputs[_RIGHT])]
        direction = [*ends_stay, *_or_zeros(cotangents, outputs)]
        *in_inputs, in_weight = Curvature(self.points)(*inputs[: WEIGHT + 1], *direction)
        in_stages_and_table = disconnected(2)
        in_unweighted = disconnected(3)
        return [*in_inputs, *in_stages_and_table, in_weight, *in_unweighted]

    @staticmethod
    @functools.cache
    def function(points: bool) -> _Function:
        kernel = compiled_log_terms()
        all_equal = for_any_array(_all_equal, 1)

        def backward(
            left: Floats,
            right: Floats,
            par: Floats,
            log_factors: Floats,
            rates: Floats,
            stages: Floats,
            table: Floats,
            weight: Floats,
            in_par: Floats,
            in_log_factors: Floats,
            in_rates: Floats,
        ) -> tuple[Floats, ...]:
            if all_equal(contiguous(weight)):
                return (
                    weight[0] * contiguous(in_par),
                    weight[0] * contiguous(in_log_factors),
                    weight[0] * contiguous(in_rates),
                )
            rows = (contiguous(left), contiguous(right), contiguous(par))
            mixture = (contiguous(log_factors), contiguous(rates), contiguous(stages))
            results = kernel(*rows, *mixture, contiguous(table), contiguous(weight), points)
            return results[3:]  # IN_PARAMETERS, but numba slices a tuple only by a literal

        return backward


class Curvature(_KernelOp):
    """The kernel `curvature`. Its own gradient comes from the stock operations.

    The inputs are those of `LogTerms`, the rows' weights, and a direction for the first five.
    """

    def make_node(self, *inputs: Tensor) -> Apply:
        outputs = [like.type() for like in (*inputs[_DIFFERENTIABLE], inputs[WEIGHT])]
        return Apply(self, list(inputs), outputs)

    def shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [*shapes[_DIFFERENTIABLE], shapes[WEIGHT]]

    def as_stock(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """The same outputs from stock operations, which take minutes to compile for C or numba."""
        cotangents = [*disconnected(1), *inputs[WEIGHT + 1 :]]
        return stock.results(inputs, inputs[WEIGHT], self.points, cotangents)

    def gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return stock.gradient_of(self.as_stock, inputs, _or_zeros(cotangents, outputs))

    @staticmethod
    @functools.cache
    def function(points: bool) -> _Function:
        compiled_log_terms()  # first, so that the kernel below calls this one and compiles no other
        kernel = for_any_array(curvature, *_CURVATURE_NDIMS)

        def along(*inputs: Floats) -> tuple[Floats, ...]:
            left, right, par, log_factors, rates, stages, _, weight = inputs[:8]
            to_left, to_right, to_par, to_log_factors, to_rates = inputs[8:]
            rows = (contiguous(left), contiguous(right), contiguous(par))
            mixture = (contiguous(log_factors), contiguous(rates), contiguous(stages))
            of_rows = (contiguous(to_left), contiguous(to_right), contiguous(to_par))
            of_mixture = (contiguous(to_log_factors), contiguous(to_rates))
            return kernel(*rows, *mixture, contiguous(weight), *of_rows, *of_mixture, points)

        return along


class Quantiles(_KernelOp):
    """`inversion.quantiles`, with the same inputs. It has no gradient."""

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return [shapes[0]]

    @staticmethod
    def function(points: bool) -> _Function:
        def invert(*inputs: Floats) -> Floats:
            u, log_weights, rates, stages, scalars, mass_amounts, probabilities = inputs
            # Copies are contiguous and writable, so the kernel is compiled only once.
            mixture = (log_weights.copy(), rates.copy(), stages.copy())
            masses = (mass_amounts.copy(), probabilities.copy())
            return quantiles(u.copy(), *mixture, scalars.copy(), *masses)

        return invert
