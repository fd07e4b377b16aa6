"""The kernel `log_terms`, written again with PyTensor's stock operations.

The kernel in `_kernels/terms.py` is the main form. This one exists because JAX cannot run numba's
code, and because the kernels stop at second derivatives, while PyTensor can differentiate its
stock operations any number of times. tests/bayes/distributions/test_stock.py holds the two
together.

It is slower. A probability below 1e-150 is good to about 1e-7 of itself, and a narrow interval
loses digits, because it is a difference of incomplete gamma functions.

Every branch that is not taken is given harmless arguments, because a NaN there would reach the
gradient. That is why so many values pass through `pt.switch` twice.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_grad, grad
from pytensor.graph.replace import clone_replace

from erlmix_dist._kernels.term_rows import CUT, LOG_TAIL, SIGMA, THETA, XI

Tensor: TypeAlias = pt.TensorVariable

_LOG_ZERO = np.float64(-1e300)  # stands for -inf, whose differences would be NaN
_LEAST_MASS = np.float64(1e-150)  # so that its square is a float
_SERIES_BELOW = 1e-3  # the |xi * y| under which the hazard is a series, since it is 0 / 0 at xi = 0


class _Body(NamedTuple):
    """The Erlang components, with shape (rows or 1, order)."""

    scales: Tensor
    log_factors: Tensor
    stages: Tensor


class _Tail(NamedTuple):
    """The GPD above `cut`, whose density is multiplied by exp(log_tail). Shape (rows or 1,)."""

    cut: Tensor
    log_tail: Tensor
    xi: Tensor
    sigma: Tensor


def _log_sum_exp(terms: Tensor) -> Tensor:
    """Over the last axis."""
    top = disconnected_grad(terms.max(axis=-1, keepdims=True))
    return top[..., 0] + pt.log(pt.exp(terms - top).sum(axis=-1))


def _standard_excess(x: Tensor, tail: _Tail, needed: Tensor) -> Tensor:
    """(x - cut) / sigma where it is needed, and 0 elsewhere."""
    finite = needed & ~pt.isinf(x)
    y = (pt.switch(finite, x, 0.0) - pt.switch(finite, tail.cut, 0.0)) / tail.sigma
    return pt.switch(needed & pt.isinf(x), np.inf, y)


def _hazard(x: Tensor, tail: _Tail, needed: Tensor) -> tuple[Tensor, Tensor]:
    """The GPD's cumulative hazard log(1 + xi * y) / xi at x, and where that is finite."""
    y = _standard_excess(x, tail, needed)
    finite = ~pt.isinf(y) & (tail.xi * pt.switch(pt.isinf(y), 0.0, y) > -1)
    y = pt.switch(finite, y, 0.0)
    xi_y = tail.xi * y
    small = pt.abs(xi_y) < _SERIES_BELOW
    t = pt.switch(small, xi_y, 0.0)
    series = y * (1 - t * (1 / 2 - t * (np.float64(1 / 3) - t * (1 / 4 - t / 5))))
    closed_form = pt.log1p(xi_y) / pt.switch(small, 1.0, tail.xi)
    return pt.switch(small, series, closed_form), finite


def _tail_log_density(x: Tensor, tail: _Tail) -> Tensor:
    """Meaningful only where x is above the cut."""
    hazard, in_support = _hazard(x, tail, needed=x > tail.cut)
    log_density = tail.log_tail - (1 + tail.xi) * hazard - pt.log(tail.sigma)
    return pt.switch(in_support, log_density, _LOG_ZERO)


def _tail_log_mass(left: Tensor, right: Tensor, tail: _Tail) -> Tensor:
    """Of the part of (left, right] that is above the cut."""
    start = pt.switch(left >= tail.cut, left, tail.cut)
    reaches_tail = start < right
    at_start, start_in_support = _hazard(start, tail, needed=reaches_tail)
    at_right, right_in_support = _hazard(right, tail, needed=reaches_tail)
    has_mass = reaches_tail & start_in_support
    # The interval has all the mass above its start, unless it ends before the tail does.
    ends_early = has_mass & right_in_support
    log_beyond = pt.switch(ends_early, at_start - at_right, -1.0)
    log_share = pt.switch(ends_early, pt.log(-pt.expm1(log_beyond)), 0.0)
    return pt.switch(has_mass, tail.log_tail - at_start + log_share, _LOG_ZERO)


def _body_log_density(x: Tensor, body: _Body) -> Tensor:
    scales, log_factors, stages = body
    interior = (x > 0) & ~pt.isinf(x)
    z = pt.switch(interior, x, 1.0)[:, None] / scales
    log_gamma = (stages - 1) * pt.log(z) - z - pt.gammaln(stages)
    # At 0 only an exponential component has any density, and at infinity none has.
    at_edge = pt.switch(pt.eq(x, 0)[:, None] & pt.eq(stages, 1), 0.0, _LOG_ZERO)
    log_standard = pt.switch(interior[:, None], log_gamma, at_edge)
    return _log_sum_exp(log_factors - pt.log(scales) + log_standard)


def _log_far_side(z: Tensor, stages: Tensor, above: Tensor) -> Tensor:
    """A standard gamma's log probability beyond a far z, by three terms of a continued fraction."""
    gap = pt.abs(z - stages)
    first = pt.switch(above, stages - 1, z)
    second = pt.switch(above, stages - 2, z)
    fraction = gap + above + first / (gap + 1 + 2 * above + 2 * second / (gap + 2 + 3 * above))
    return stages * pt.log(z) - z - pt.gammaln(stages) - pt.log(fraction)


def _log_side(x: Tensor, body: _Body, above: Tensor) -> Tensor:
    """Each component's log probability above x where `above` is true, and otherwise below it.

    Where that underflows it comes from a continued fraction. If it counted as 0, a far window would
    give an infinite likelihood, which traps a sampler.
    """
    scales, _, stages = body
    interior = ((x > 0) & ~pt.isinf(x))[:, None]
    x = x[:, None]
    z = pt.switch(interior, x, 1.0) / scales
    side = pt.switch(above, pt.gammaincc(stages, z), pt.gammainc(stages, z))
    far = side < _LEAST_MASS
    log_near = pt.log(pt.switch(far, 1.0, side))
    log_side = pt.switch(far, _log_far_side(z, stages, above), log_near)
    # Nothing is above infinity or below 0, and everything is on their other side.
    at_edge = pt.switch(pt.eq(x > 0, above), _LOG_ZERO, 0.0)
    return pt.switch(interior, log_side, at_edge)


def _body_log_mass(low: Tensor, high: Tensor, body: _Body) -> Tensor:
    """Of (low, high]. Above a component's mean it subtracts survivals, which keep their digits."""
    above = low[:, None] > body.stages * body.scales
    at_low = _log_side(low, body, above)
    at_high = _log_side(high, body, above)
    larger = pt.switch(above, at_low, at_high)
    smaller = pt.switch(above, at_high, at_low)
    has_mass = (low < high)[:, None] & (smaller < larger)
    log_share = pt.log(-pt.expm1(pt.switch(has_mass, smaller - larger, -1.0)))
    return _log_sum_exp(body.log_factors + pt.switch(has_mass, larger + log_share, _LOG_ZERO))


def values(
    left: Tensor,
    right: Tensor,
    par: Tensor,
    log_factors: Tensor,
    rates: Tensor,
    stages: Tensor,
    points: bool,
) -> Tensor:
    """The kernel's first result, from its arguments.

    Returns
    -------
    Tensor of shape (rows,)
        The log mass of (left, right], or with `points` the log density where the ends are equal.
    """
    scales = par[:, THETA][:, None]
    if rates.type.shape[-1] != 0:
        scales = scales / rates
    body = _Body(scales, pt.maximum(log_factors, _LOG_ZERO), disconnected_grad(stages))
    tail = _Tail(par[:, CUT], pt.maximum(par[:, LOG_TAIL], _LOG_ZERO), par[:, XI], par[:, SIGMA])

    in_body = _body_log_mass(left, pt.switch(right <= tail.cut, right, tail.cut), body)
    in_tail = _tail_log_mass(left, right, tail)
    result = _log_sum_exp(pt.stack(pt.broadcast_arrays(in_body, in_tail), axis=-1))
    if points:
        log_density = pt.switch(
            left > tail.cut, _tail_log_density(left, tail), _body_log_density(left, body)
        )
        result = pt.switch(pt.eq(left, right), log_density, result)
    return pt.switch(result > _LOG_ZERO / 2, result, -np.inf)


def _pull_back(cotangents: dict[Tensor, Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    """The gradient in `inputs`, given the gradient in some results that depend on them."""
    return grad(None, list(inputs), known_grads=cotangents, disconnected_inputs="ignore")


@functools.cache
def _template(
    types: tuple[pt.TensorType, ...], points: bool, differentiated: tuple[int, ...]
) -> tuple[list[Tensor], list[Tensor]]:
    """Placeholder inputs of these types, and the graph of what `results` returns for them.

    Real inputs may depend on each other, which would spoil the partial derivatives.
    `differentiated` numbers the results that have a cotangent, each of which adds a placeholder.
    """
    placeholders = [tensor_type() for tensor_type in types]
    left, right, par, log_factors, rates, stages, weight = placeholders
    with pytensor.config.change_flags(traceback__limit=0):
        value = values(left, right, par, log_factors, rates, stages, points)
        value = pt.specify_shape(value, left.type.shape)
        in_ends = _pull_back({value: pt.ones_like(left)}, [left, right])
        in_parameters = _pull_back({value: weight}, [par, log_factors, rates])
        outputs = [value, *in_ends, *in_parameters]
        if not differentiated:
            return placeholders, outputs
        cotangents = {outputs[i]: outputs[i].type() for i in differentiated}
        gradient = _pull_back(cotangents, [left, right, par, log_factors, rates, weight])
        return [*placeholders, *cotangents.values()], gradient


def results(
    inputs: Sequence[Tensor], weight: Tensor, points: bool, cotangents: Sequence[Tensor] = ()
) -> list[Tensor]:
    """The kernel's results, or their gradient. `inputs` start with the six tensors of `values`.

    Returns
    -------
    list of six Tensors
        Without `cotangents`, the six results of `log_terms`. With a cotangent for each of those,
        the gradient that they give in left, right, par, log_factors, rates and `weight`.
    """
    given = [*inputs[:6], weight]
    types = tuple(tensor.type for tensor in given)
    differentiated = tuple(
        i for i, cotangent in enumerate(cotangents) if not is_disconnected(cotangent)
    )
    placeholders, outputs = _template(types, points, differentiated)
    given += [cotangents[i] for i in differentiated]
    return clone_replace(outputs, dict(zip(placeholders, given, strict=True)), rebuild_strict=True)


def gradient_of(
    function: Callable[[Sequence[Tensor]], list[Tensor]],
    inputs: Sequence[Tensor],
    cotangents: Sequence[Tensor],
) -> list[Tensor]:
    """The partial derivatives in each input of a function of stock operations."""
    placeholders = [tensor.type() for tensor in inputs]
    known = dict(zip(function(placeholders), cotangents, strict=True))
    gradient = _pull_back(known, placeholders)
    return clone_replace(gradient, dict(zip(placeholders, inputs, strict=True)))


def is_disconnected(cotangent: Tensor) -> bool:
    """Whether the output that this cotangent belongs to is unused."""
    return isinstance(cotangent.type, DisconnectedType)
