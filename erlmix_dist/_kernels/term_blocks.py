"""The commonest row, an exact value in the body, in blocks whose loops use vector registers.

At a common scale, with z = x / theta, the mixture's density is

    exp(largest - z) / theta * sum_j factors[j] * powers[j]

`powers[j]` is component j's power of z over the largest component's, whose log is `largest`. The
powers are worked out for each block, or are read from a `power_table`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from erlmix_dist._kernels.mixture import MAX_DIRECT_STAGE
from erlmix_dist._kernels.mixture_blocks import BLOCK_SIZE, fill_largest_terms, ratio_to_largest
from erlmix_dist._kernels.vector import LOG_MAX_INPUT, LOG_MIN_INPUT, normal_log
from erlmix_dist._support.jit import inner
from erlmix_dist._support.types import Flags, Floats

NO_TABLE = np.empty((0, 0))
_MIN_TABLE_ROWS = 2000  # fewer do not repay a table
_MAX_TABLE_ENTRIES = 2e7  # 160 MB
_MIN_TABLE_LOG_POWER = -690  # smaller powers, under about 1e-300, are stored as 0
_MAX_LOG_FACTOR_RANGE = 600  # factors that differ by more could make those zeros matter


class Inputs(NamedTuple):
    """The rows. `theta`, `cut` and `weight` have one entry for all rows, or one for each."""

    left: Floats
    right: Floats
    theta: Floats
    cut: Floats
    weight: Floats


class Outputs(NamedTuple):
    """Where the results go, as `log_terms` names them. `done` marks the rows that have theirs."""

    terms: Floats
    d_left: Floats
    d_theta: Floats
    d_log_factors: Floats
    done: Flags


class _Block(NamedTuple):
    """Room to work in, with one entry for each row of a block."""

    theta: Floats
    cut: Floats
    weight: Floats  # 0 for a row that is left to `term_rows`
    z: Floats  # 1 for such a row
    log_z: Floats
    largest: Floats
    log_sum: Floats  # of factors * powers
    mean_stage: Floats  # under the components' shares of the density
    weight_over_sum: Floats


_BLOCK_ARRAYS = len(_Block._fields)


def power_table(x: Floats, stages: Floats) -> Floats:
    """What fixed data and stages allow to be worked out once.

    A component's density is a constant times x ** (stage - 1) times exp(-x / theta). With those
    powers in a table the mixture is a matrix-vector product, and needs no exp.

    Returns
    -------
    ndarray of shape (components + 1, rows + 1)
        Row j has component j's powers at a reference scale, over the largest for each x. The last
        row is the log of that largest, and the last column is the reference scale. If a table
        would not pay, the result is `NO_TABLE`.
    """
    usable = np.isfinite(x) & (x > 0)
    if usable.sum() < _MIN_TABLE_ROWS or x.size * stages.size > _MAX_TABLE_ENTRIES:
        return NO_TABLE
    reference_scale = x[usable].max() / stages.max()
    z = np.where(usable, x, reference_scale) / reference_scale
    log_powers = np.outer(stages - 1, np.log(z))
    log_powers -= gammaln(stages)[:, None]
    largest = log_powers.max(axis=0)
    log_powers -= largest

    table = np.full((stages.size + 1, x.size + 1), reference_scale)
    table[:-1, :-1] = np.where(log_powers > _MIN_TABLE_LOG_POWER, np.exp(log_powers), 0.0)
    table[-1, :-1] = largest
    return table


@inner(sums=True)
def _table_factors(
    log_factors: Floats, stages: Floats, scale_ratio: float, factors: Floats
) -> tuple[bool, float]:
    """Fill in the factors that carry a table's powers to a scale of reference / `scale_ratio`.

    They are divided by the largest. The result is whether the table can serve that scale, and the
    log of that largest. If it cannot, the factors are all 1, as powers worked out afresh need.
    """
    highest = -math.inf
    lowest = math.inf
    for j in range(stages.size):
        factors[j] = log_factors[j] + (stages[j] - 1) * math.log(scale_ratio)
        highest = max(highest, factors[j])
        lowest = min(lowest, factors[j])
    serves = highest - lowest < _MAX_LOG_FACTOR_RANGE
    for j in range(stages.size):
        factors[j] = math.exp(factors[j] - highest) if serves else 1.0
    return serves, highest


@inner()
def _copy_block(column: Floats, first: int, out: Floats) -> None:
    """Copy a block of a column that has one entry for all rows, or one for each."""
    if column.size == 1:
        value = column[0]
        for i in range(out.size):
            out[i] = value
    else:
        for i in range(out.size):
            out[i] = column[first + i]


@inner(sums=True)
def _load(inputs: Inputs, first: int, block: _Block, done: Flags) -> None:
    """Read the rows from `first` on into the block, and mark those that it can do."""
    _copy_block(inputs.theta, first, block.theta)
    _copy_block(inputs.cut, first, block.cut)
    _copy_block(inputs.weight, first, block.weight)
    x = inputs.left[first:]
    right = inputs.right[first:]
    can_do = done[first:]
    for i in range(block.z.size):
        z = x[i] / block.theta[i]
        # `&` does not branch, as `and` would.
        is_body_point = (x[i] == right[i]) & (x[i] <= block.cut[i])
        is_usable = is_body_point & (z > LOG_MIN_INPUT) & (z < LOG_MAX_INPUT)
        can_do[i] = is_usable & (x[i] > 0)
        block.z[i] = z if is_usable else 1.0
    for i in range(block.z.size):
        block.weight[i] = block.weight[i] if can_do[i] else 0.0


@inner(sums=True)
def _fill_powers(
    constants: Floats, stages: Floats, rates: Floats, block: _Block, powers: Floats
) -> None:
    """Work out the block's `largest` and its powers, which then include the factors."""
    fill_largest_terms(constants, stages, rates, block.z, block.log_z, block.largest)
    for j in range(stages.size):
        constant = constants[j]
        power = stages[j] - 1
        for i in range(block.z.size):
            powers[j, i] = ratio_to_largest(constant + power * block.log_z[i] - block.largest[i])


@inner(sums=True)
def _sum_components(
    powers: Floats,
    first: int,
    factors: Floats,
    stages: Floats,
    block: _Block,
    d_log_factors: Floats,
) -> None:
    """Fill in the block's `log_sum` and `mean_stage`, and add its part of `d_log_factors`.

    The block's powers start at column `first`.
    """
    # Unsigned indices spare the test for negative ones, which would keep loops from vectorising.
    size = np.uint64(block.z.size)
    start = np.uint64(first)
    total = block.log_sum  # until its log is taken, below
    mean_stage = block.mean_stage
    for i in range(size):
        total[i] = mean_stage[i] = 0.0
    for j in range(stages.size):
        factor = factors[j]
        factor_times_stage = factors[j] * stages[j]
        for i in range(size):
            total[i] += factor * powers[j, start + i]
            mean_stage[i] += factor_times_stage * powers[j, start + i]

    for i in range(size):
        inverse = 1 / total[i]
        total[i] = normal_log(total[i])
        mean_stage[i] *= inverse
        block.weight_over_sum[i] = block.weight[i] * inverse

    for j in range(stages.size):
        weighted_powers = 0.0
        for i in range(size):
            weighted_powers += powers[j, start + i] * block.weight_over_sum[i]
        d_log_factors[j] += factors[j] * weighted_powers


@inner(sums=True)
def _store(inputs: Inputs, first: int, block: _Block, outputs: Outputs) -> None:
    """Write the block's terms, and their derivatives in x and in theta."""
    x = inputs.left[first:]
    terms = outputs.terms[first:]
    d_left = outputs.d_left[first:]
    z = block.z
    shared_theta = inputs.theta.size == 1
    log_shared_theta = math.log(inputs.theta[0]) if shared_theta else 0.0
    d_log_theta = 0.0
    for i in range(z.size):
        terms[i] = block.largest[i] + block.log_sum[i] - z[i] - log_shared_theta
        d_left[i] = (block.mean_stage[i] - 1 - z[i]) / x[i]
        d_log_theta += block.weight[i] * (z[i] - block.mean_stage[i])

    if shared_theta:
        outputs.d_theta[0] += d_log_theta / inputs.theta[0]
        return
    for i in range(z.size):
        terms[i] -= math.log(block.theta[i])
        outputs.d_theta[first + i] = block.weight[i] * (z[i] - block.mean_stage[i]) / block.theta[i]


@inner(allocates=True)
def _empty_block(size: int) -> _Block:
    room = np.empty((_BLOCK_ARRAYS, size))
    return _Block(room[0], room[1], room[2], room[3], room[4], room[5], room[6], room[7], room[8])


@inner(allocates=True, sums=True)
def body_points(
    inputs: Inputs, log_factors: Floats, stages: Floats, table: Floats, outputs: Outputs
) -> None:
    """Do the work of `log_terms` for the rows that it can, and mark those `done`.

    It differs from `block_log_density` in keeping every component's power, because the derivatives
    need a second pass over them, and in being able to read them from a table. It serves only one
    mixture at a common scale.
    """
    order = stages.size
    n_rows = inputs.left.size
    constants = np.empty(order)
    for j in range(order):
        if not (stages[j] <= MAX_DIRECT_STAGE and log_factors[j] < math.inf):
            return
        constants[j] = log_factors[j] - math.lgamma(stages[j])

    factors = np.ones(order)
    use_table = False
    log_largest_factor = 0.0
    if inputs.theta.size == 1 and table.shape[0] == order + 1 and table.shape[1] == n_rows + 1:
        scale_ratio = table[0, -1] / inputs.theta[0]
        use_table, log_largest_factor = _table_factors(log_factors, stages, scale_ratio, factors)

    rates = np.ones(order)
    powers = np.empty((order, BLOCK_SIZE))
    block = _empty_block(min(BLOCK_SIZE, n_rows))
    for first in range(0, n_rows, BLOCK_SIZE):
        if n_rows - first < block.z.size:
            block = _empty_block(n_rows - first)
        _load(inputs, first, block, outputs.done)
        if use_table:
            largest_in_table = table[order, first:]
            for i in range(block.z.size):
                block.largest[i] = largest_in_table[i] + log_largest_factor
            _sum_components(table, first, factors, stages, block, outputs.d_log_factors)
        else:
            _fill_powers(constants, stages, rates, block, powers)
            _sum_components(powers, 0, factors, stages, block, outputs.d_log_factors)
        _store(inputs, first, block, outputs)
