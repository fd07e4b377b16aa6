"""`log_terms` from PyTensor's stock operations, for JAX and for second derivatives.

It is slower. A probability below 1e-150 is good to about 1e-7 of itself, and a narrow interval
loses digits, because it is a difference of incomplete gamma functions.

Every branch that is not taken is given harmless arguments, because a NaN there would reach the
gradient.
"""

import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_grad, grad
from pytensor.graph.replace import clone_replace

Tensor: TypeAlias = pt.TensorVariable
_NONE = np.float64(-1e300)  # stands for the logarithm of 0
_LEAST_MASS = np.float64(1e-150)  # so that its square is a float


def _log_sum(terms: Tensor) -> Tensor:
    top = disconnected_grad(terms.max(axis=-1, keepdims=True))
    return top[..., 0] + pt.log(pt.exp(terms - top).sum(axis=-1))


def _hazard(xi: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The GPD's cumulative hazard, and where that is finite."""
    inside = ~pt.isinf(y) & (xi * pt.switch(pt.isinf(y), 0.0, y) > -1)
    y = pt.switch(inside, y, 0.0)
    t, small = xi * y, pt.abs(xi * y) < 1e-3
    near = pt.switch(small, t, 0.0)
    series = y * (1 - near * (1 / 2 - near * (np.float64(1 / 3) - near * (1 / 4 - near / 5))))
    return pt.switch(small, series, pt.log1p(t) / pt.switch(small, 1.0, xi)), inside


def _excess(x: Tensor, cut: Tensor, sigma: Tensor, used: Tensor) -> Tensor:
    finite = used & ~pt.isinf(x)
    y = (pt.switch(finite, x, 0.0) - pt.switch(finite, cut, 0.0)) / sigma
    return pt.switch(used & pt.isinf(x), np.inf, y)


def _body_density(x: Tensor, scales: Tensor, log_factors: Tensor, stages: Tensor) -> Tensor:
    usual = (x > 0) & ~pt.isinf(x)
    z = pt.switch(usual, x, 1.0)[:, None] / scales
    shape = (stages - 1) * pt.log(z) - z - pt.gammaln(stages)
    at_zero = pt.switch(pt.eq(x, 0)[:, None] & pt.eq(stages, 1), 0.0, _NONE)
    return _log_sum(log_factors - pt.log(scales) + pt.switch(usual[:, None], shape, at_zero))


def _log_side(x: Tensor, scales: Tensor, stages: Tensor, above: Tensor) -> Tensor:
    """Each component's log probability above x, or below it.

    Where that underflows it comes from a continued fraction. If it counted as 0, a far window would
    give an infinite likelihood, which traps a sampler.
    """
    usual, x = ((x > 0) & ~pt.isinf(x))[:, None], x[:, None]
    z = pt.switch(usual, x, 1.0) / scales
    side = pt.switch(above, pt.gammaincc(stages, z), pt.gammainc(stages, z))
    gap, far = pt.abs(z - stages), side < _LEAST_MASS
    first, second = (pt.switch(above, stages - i, z) for i in (1, 2))
    fraction = gap + above + first / (gap + 1 + 2 * above + 2 * second / (gap + 2 + 3 * above))
    tiny = stages * pt.log(z) - z - pt.gammaln(stages) - pt.log(fraction)
    found = pt.switch(far, tiny, pt.log(pt.switch(far, 1.0, side)))
    return pt.switch(usual, found, pt.switch(pt.eq(x > 0, above), _NONE, 0.0))


def _body_mass(
    low: Tensor, high: Tensor, scales: Tensor, log_factors: Tensor, stages: Tensor
) -> Tensor:
    above = low[:, None] > stages * scales
    at_low, at_high = (_log_side(end, scales, stages, above) for end in (low, high))
    larger, smaller = pt.switch(above, at_low, at_high), pt.switch(above, at_high, at_low)
    held = (low < high)[:, None] & (smaller < larger)
    share = pt.log(-pt.expm1(pt.switch(held, smaller - larger, -1.0)))
    return _log_sum(log_factors + pt.switch(held, larger + share, _NONE))


def values(
    left: Tensor,
    right: Tensor,
    par: Tensor,
    log_factors: Tensor,
    rates: Tensor,
    stages: Tensor,
    points: bool,
) -> Tensor:
    """The kernel's first result, from its arguments."""
    theta, cut, log_tail, xi, sigma = (par[:, i] for i in range(5))
    scales = theta[:, None] if rates.type.shape[-1] == 0 else theta[:, None] / rates
    body = (scales, pt.maximum(log_factors, _NONE), disconnected_grad(stages))
    log_tail = pt.maximum(log_tail, _NONE)

    start = pt.switch(left >= cut, left, cut)
    reached = start < right
    (first, alive), (last, inside) = (
        _hazard(xi, _excess(end, cut, sigma, reached)) for end in (start, right)
    )
    ends = reached & alive & inside
    share = pt.switch(ends, pt.log(-pt.expm1(pt.switch(ends, first - last, -1.0))), 0.0)
    tail = pt.switch(reached & alive, log_tail - first + share, _NONE)
    below = _body_mass(left, pt.switch(right <= cut, right, cut), *body)
    result = _log_sum(pt.stack(pt.broadcast_arrays(below, tail), axis=-1))
    if points:
        hazard, alive = _hazard(xi, _excess(left, cut, sigma, left > cut))
        in_tail = pt.switch(alive, log_tail - (1 + xi) * hazard - pt.log(sigma), _NONE)
        density = pt.switch(left > cut, in_tail, _body_density(left, *body))
        result = pt.switch(pt.eq(left, right), density, result)
    return pt.switch(result > _NONE / 2, result, -np.inf)


def _pulled(known: dict[Tensor, Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    return grad(None, list(inputs), known_grads=known, disconnected_inputs="ignore")


@functools.cache
def _template(
    types: tuple[Any, ...], points: bool, second: tuple[int, ...]
) -> tuple[list[Tensor], list[Tensor]]:
    """Fresh inputs, since real ones may depend on each other, and their results."""
    *own, weight = fresh = [kind() for kind in types]
    left, right, par, log_factors, rates, stages = own
    with pytensor.config.change_flags(traceback__limit=0):
        value = values(left, right, par, log_factors, rates, stages, points)
        value = pt.specify_shape(value, left.type.shape)
        found = [value, *_pulled({value: pt.ones_like(left)}, own[:2])]
        found += _pulled({value: weight}, own[2:5])
        if not second:
            return fresh, found
        known = {found[i]: found[i].type() for i in second}
        return [*fresh, *known.values()], _pulled(known, [*own[:5], weight])


def results(
    inputs: Sequence[Tensor], weight: Tensor, points: bool, cotangents: Sequence[Any] = ()
) -> list[Tensor]:
    """All six results of the kernel, or else the gradient that these cotangents of theirs give, in
    the first five inputs and in the weight."""
    given = [*inputs[:6], weight]
    second = tuple(i for i, x in enumerate(cotangents) if not isinstance(x.type, DisconnectedType))
    fresh, found = _template(tuple(x.type for x in given), points, second)
    given += [cotangents[i] for i in second]
    return clone_replace(found, dict(zip(fresh, given, strict=True)), rebuild_strict=True)
