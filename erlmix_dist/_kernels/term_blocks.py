"""The commonest row, an exact value in the body, in blocks whose loops use vector registers."""

import math

import numpy as np
from scipy.special import gammaln

from erlmix_dist._kernels.mixture import PLAIN_STAGE, largest_terms
from erlmix_dist._kernels.vector import normal_log, small_exp
from erlmix_dist._support.jit import inner
from erlmix_dist._support.types import Flags, Floats

_BLOCK = 256  # rows at a time, so that the work stays in the fastest cache
NO_TABLE = np.empty((0, 0))


def power_table(x: Floats, stages: Floats) -> Floats:
    """What fixed data and stages allow to be worked out once, or `NO_TABLE` if that does not pay.

    A component's density is a constant times x ** (stage - 1) times exp(-x / theta). With those
    powers in a table the mixture is a matrix-vector product, and needs no exp. Row j holds them at
    a reference scale, over the largest for each x. The last row is the log of that largest, and
    the last column is the reference scale.
    """
    usable = np.isfinite(x) & (x > 0)
    if not (usable.sum() >= 2000 and x.size * stages.size <= 2e7):
        return NO_TABLE
    reference = x[usable].max() / stages.max()
    logs = np.outer(stages - 1, np.log(np.where(usable, x, reference) / reference))
    logs -= gammaln(stages)[:, None]
    top = logs.max(axis=0)
    table = np.full((stages.size + 1, x.size + 1), reference)
    table[:-1, :-1], table[-1, :-1] = np.where(logs - top > -690, np.exp(logs - top), 0.0), top
    return table


@inner(allocates=True, sums=True)
def _powers(z: Floats, constants: Floats, stages: Floats, top: Floats, out: Floats) -> None:
    """Each component's term over the largest, into `out`, and the log of the largest into `top`."""
    log_z = out[-1]
    largest_terms(constants, stages, np.ones(stages.size), z, log_z, top)
    for j in range(stages.size):
        constant, power = constants[j], stages[j] - 1
        for i in range(z.size):
            term = constant + power * log_z[i] - top[i]
            out[j, i] = small_exp(term if term > -200 else -200.0)


@inner(sums=True)
def _mix(
    powers: Floats,
    first: int,
    factors: Floats,
    stages: Floats,
    weight: Floats,
    total: Floats,
    mean: Floats,
    in_log_factors: Floats,
) -> None:
    """Each row's log sum and mean stage. It adds to `in_log_factors` and spoils `weight`."""
    size, start = np.uint64(weight.size), np.uint64(first)
    for i in range(size):
        total[i] = mean[i] = 0.0
    for j in range(stages.size):
        factor, scaled = factors[j], factors[j] * stages[j]
        for i in range(size):
            total[i] += factor * powers[j, start + i]
            mean[i] += scaled * powers[j, start + i]
    for i in range(size):
        inverse = 1 / total[i]
        total[i], mean[i], weight[i] = normal_log(total[i]), mean[i] * inverse, weight[i] * inverse
    for j in range(stages.size):
        summed = 0.0
        for i in range(size):
            summed += powers[j, start + i] * weight[i]
        in_log_factors[j] += factors[j] * summed


@inner()
def _fill(column: Floats, first: int, out: Floats) -> None:
    """A block of a column that has one entry for all rows, or one for each."""
    if column.size == 1:
        value = column[0]
        for i in range(out.size):
            out[i] = value
    else:
        for i in range(out.size):
            out[i] = column[first + i]


@inner(allocates=True, sums=True)
def body_points(
    left: Floats,
    right: Floats,
    theta: Floats,
    cut: Floats,
    log_factors: Floats,
    stages: Floats,
    table: Floats,
    weight: Floats,
    value: Floats,
    in_left: Floats,
    in_theta: Floats,
    in_log_factors: Floats,
    done: Flags,
) -> None:
    """Do the work of `log_terms` for the rows that it can, and mark those `done`."""
    order, shared = stages.size, theta.size == 1
    constants, factors, shift, lowest = np.empty(order), np.ones(order), -math.inf, math.inf
    tabled = shared and table.shape[0] == order + 1 and table.shape[1] == left.size + 1
    for j in range(order):
        if not (stages[j] <= PLAIN_STAGE and log_factors[j] < math.inf):
            return
        constants[j] = log_factors[j] - math.lgamma(stages[j])
        if tabled:
            factors[j] = log_factors[j] + (stages[j] - 1) * math.log(table[0, -1] / theta[0])
            shift, lowest = max(shift, factors[j]), min(lowest, factors[j])
    # Too far from the table's scale, the terms that underflowed in it could matter.
    tabled = tabled and shift - lowest < 600
    for j in range(order):
        factors[j] = math.exp(factors[j] - shift) if tabled else 1.0
    powers, work = np.empty((order + 1, _BLOCK)), np.empty((8, _BLOCK))
    for first in range(0, left.size, _BLOCK):
        size = min(_BLOCK, left.size - first)
        rows = slice(first, first + size)
        x, ends, out, slope, ours = left[rows], right[rows], value[rows], in_left[rows], done[rows]
        scale, end, w, spoiled = work[0, :size], work[1, :size], work[2, :size], work[3, :size]
        z, top, total, mean = work[4, :size], work[5], work[6], work[7]
        _fill(theta, first, scale)
        _fill(cut, first, end)
        _fill(weight, first, w)
        for i in range(size):
            ratio = x[i] / scale[i]
            usual = (x[i] == ends[i]) & (x[i] <= end[i]) & (ratio > 1e-300) & (ratio < 1e300)
            ours[i], z[i] = usual & (x[i] > 0), ratio if usual else 1.0
        for i in range(size):
            w[i] = spoiled[i] = w[i] if ours[i] else 0.0
        if tabled:
            largest = table[order, rows]
            for i in range(size):
                top[i] = largest[i] + shift
            _mix(table, first, factors, stages, spoiled, total, mean, in_log_factors)
        else:
            _powers(z, constants, stages, top, powers)
            _mix(powers, 0, factors, stages, spoiled, total, mean, in_log_factors)
        summed, log_theta = 0.0, math.log(theta[0]) if shared else 0.0
        for i in range(size):
            out[i], slope[i] = top[i] + total[i] - z[i] - log_theta, (mean[i] - 1 - z[i]) / x[i]
            summed += w[i] * (z[i] - mean[i])
        if shared:
            in_theta[0] += summed / theta[0]
        for i in range(0 if shared else size):
            out[i] -= math.log(scale[i])
            in_theta[first + i] = w[i] * (z[i] - mean[i]) / scale[i]
