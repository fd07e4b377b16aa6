"""Log terms and quantiles for tensors of any shape, laid out as the flat arrays that Ops take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from erlmix_dist._kernels.term_blocks import NO_TABLE, power_table
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._compat import Shape
from erlmix_dist.bayes._distributions.ops import LogTerms, Quantiles, Tensor, TensorLike, as_float

_NO_COLUMNS = pt.constant(np.empty((1, 0)))


def folded(tensor: Tensor) -> Tensor:
    """A constant in place of an expression of constants. Any other tensor is returned as it is."""
    if any(not isinstance(root, Constant) for root in graph_inputs([tensor])):
        return tensor
    return as_float(constant_fold([tensor], raise_not_constant=False)[0])


def constant_value(tensor: Tensor) -> Floats | None:
    """The numbers in a constant, or None if the tensor is not one."""
    return getattr(tensor, "data", None)


def is_shared(*tensors: Tensor, core: int = 0) -> bool:
    """Whether these hold one value for every row. Their last `core` axes are not rows."""
    return all(all(tensor.type.broadcastable[: tensor.ndim - core]) for tensor in tensors)


def is_empty(vector: Tensor) -> bool:
    """Whether this stands for no scales, or no point masses."""
    return vector.type.shape[-1] == 0


class Mixture(NamedTuple):
    """Components on the last axis. `scales` multiply theta, and are empty if it is common."""

    log_factors: Tensor
    stages: Tensor
    scales: Tensor

    def vectors(self) -> list[Tensor]:
        """The log factors, the rates and the stages, as the kernels take them."""
        if is_empty(self.scales):
            log_factors, stages = pt.broadcast_arrays(self.log_factors, self.stages)
            return [log_factors, self.scales, stages]
        return list(pt.broadcast_arrays(self.log_factors, 1 / self.scales, self.stages))


class TermScalars(NamedTuple):
    """The columns of the kernel's `par`. By default there is no tail."""

    theta: TensorLike
    cut: TensorLike = np.inf  # where the body ends and the tail starts
    log_tail: TensorLike = -np.inf  # the log of the factor on the tail's density
    xi: TensorLike = 0.0
    sigma: TensorLike = 1.0


class _Layout(NamedTuple):
    """Tensors that have been broadcast together and flattened."""

    shape: Shape  # before they were flattened
    values: list[Tensor]  # each of shape (rows,)
    scalars: Tensor  # shape (rows or 1, scalars)
    vectors: list[Tensor]  # each of shape (rows or 1, its length)

    def restored(self, flat: Tensor) -> Tensor:
        """A result for each row, in the broadcast shape."""
        return flat.reshape(self.shape, ndim=len(self.shape))


def _as_rows(vector: Tensor, shape: Shape, shared: bool) -> Tensor:
    """A matrix that keeps the last axis, with one row if shared and else one for each element."""
    if is_empty(vector):
        return _NO_COLUMNS
    length = vector.shape[-1]
    if shared:
        return vector.reshape((1, length))
    return pt.broadcast_to(vector, (*shape, length)).reshape((-1, length))


def _layout(
    values: Sequence[TensorLike],
    scalars: Sequence[TensorLike],
    vectors: Sequence[Tensor],
    *,
    equal_rows: bool,
) -> _Layout:
    """Parameters that all rows share stay one row, which the kernels work through faster.

    With `equal_rows`, the scalars and the vectors stay one row only if both can.
    """
    values = [as_float(value) for value in values]
    scalars = [as_float(scalar) for scalar in scalars]
    present = [vector for vector in vectors if not is_empty(vector)]
    shape = pt.broadcast_shape(*values, *scalars, *(vector[..., 0] for vector in present))
    scalars_shared = is_shared(*scalars)
    vectors_shared = is_shared(*present, core=1)
    if equal_rows:
        scalars_shared = vectors_shared = scalars_shared and vectors_shared
    stacked = pt.stack(pt.broadcast_arrays(*scalars), axis=-1)
    return _Layout(
        shape,
        values=[pt.broadcast_to(value, shape).ravel() for value in values],
        scalars=_as_rows(stacked, shape, scalars_shared),
        vectors=[_as_rows(vector, shape, vectors_shared) for vector in vectors],
    )


def _table_for(x: TensorLike, scalars: TermScalars, mixture: Mixture) -> Floats:
    """The `power_table` that speeds up densities at x, or `NO_TABLE` where it cannot serve.

    It takes constant amounts and stages, a common scale, and one distribution for every row.
    """
    one_distribution = is_shared(*map(as_float, scalars)) and is_shared(*mixture, core=1)
    if not (one_distribution and is_empty(mixture.scales)):
        return NO_TABLE
    amounts = constant_value(folded(as_float(x)))
    stages = constant_value(folded(as_float(mixture.stages)))
    if amounts is None or stages is None:
        return NO_TABLE
    return power_table(amounts.ravel(), stages.ravel())


def log_term(
    left: TensorLike,
    right: TensorLike,
    scalars: TermScalars,
    mixture: Mixture,
    *,
    points: bool = False,
) -> Tensor:
    """The kernel `log_terms`, as a tensor with a gradient.

    Returns
    -------
    Tensor, in the shape that the arguments broadcast to
        The log integral of the body and the tail over (left, right], or with `points` their log
        density where the ends are equal. The caller normalises it, and adds any point masses.
    """
    layout = _layout([left, right], scalars, mixture.vectors(), equal_rows=False)
    table = _table_for(left, scalars, mixture) if points else NO_TABLE
    outputs = LogTerms(points)(*layout.values, layout.scalars, *layout.vectors, as_float(table))
    return layout.restored(outputs[0])


def quantile(
    u: TensorLike,
    scalars: Sequence[Tensor],
    mixture: Mixture,
    mass_amounts: Tensor,
    probabilities: Tensor,
) -> Tensor:
    """The u-quantile, without a gradient. See `inversion` for the order of `scalars`.

    Returns
    -------
    Tensor, in the shape that the arguments broadcast to
        Amounts, in the unit of the losses.
    """
    layout = _layout([u], scalars, [*mixture.vectors(), probabilities], equal_rows=True)
    *components, probabilities = layout.vectors
    inputs = (*layout.values, *components, layout.scalars, mass_amounts, probabilities)
    return layout.restored(Quantiles()(*map(disconnected_grad, inputs)))
