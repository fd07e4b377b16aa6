"""Sums over gamma components, each with the coefficient exp(log_factors[j]).

Amounts are in units of the largest scale, so component j has the rate rates[j], which is 1 or more.
"""

import math

from erlmix_dist._kernels.gamma import log_poisson, scaled_mass, upper_tail
from erlmix_dist._kernels.vector import normal_log, small_exp
from erlmix_dist._support.jit import inner
from erlmix_dist._support.types import Floats

# Up to this stage, (stage - 1) log z - z - log (stage - 1)! is good to 1e-11 as it stands.
PLAIN_STAGE = 10_000


@inner()
def _accumulate(top: float, total: float, s: float, f: float) -> tuple[float, float]:
    """Add exp(s) * f to the sum exp(top) * total."""
    if s > top:
        return s, total * math.exp(top - s) + f
    if s == -math.inf:
        return top, total
    return top, total + f * math.exp(s - top)


@inner()
def mixture_log_mass(
    log_factors: Floats, stages: Floats, rates: Floats, start: float, width: float
) -> float:
    """The log mass on [start, start + width]."""
    top, total = -math.inf, 0.0
    rate = z = at = s = f = poisson = 0.0
    for j in range(stages.size):
        if log_factors[j] == -math.inf:
            continue
        if rates[j] != rate:
            rate, z = rates[j], start * rates[j]
            at, s, f, poisson = 0.0, -z, 0.0, 1.0
        gap = stages[j] - at
        if not (width == math.inf and z < 1e9):
            s, f = scaled_mass(stages[j], z, width * rate)
        elif 0 <= gap <= 24 and gap == int(gap) and f < 1e50:
            # An upper tail grows by one Poisson term for each stage, which beats starting afresh.
            for _ in range(int(gap)):
                f += poisson
                at += 1
                poisson *= z / at
        else:
            at = stages[j]
            s, f, poisson = upper_tail(at, z)
        top, total = _accumulate(top, total, log_factors[j] + s, f)
    return top + math.log(total)


@inner()
def density_constants(log_factors: Floats, stages: Floats, rates: Floats, out: Floats) -> None:
    """Fill `out` with the part of each component's log density that does not depend on z."""
    for j in range(stages.size):
        out[j] = log_factors[j]
        if rates[j] != 1:
            out[j] += (stages[j] if stages[j] <= PLAIN_STAGE else 1.0) * math.log(rates[j])
        if stages[j] <= PLAIN_STAGE:
            out[j] -= math.lgamma(stages[j])


@inner()
def mixture_log_density(
    constants: Floats, stages: Floats, rates: Floats, z: float, terms: Floats
) -> float:
    """The log density at z. It leaves each component's log term in `terms`."""
    log_z = math.log(z)
    top = -math.inf
    for j in range(stages.size):
        if stages[j] <= PLAIN_STAGE and 0 < z < math.inf:
            terms[j] = constants[j] + (stages[j] - 1) * log_z - z * rates[j]
        else:
            terms[j] = constants[j] + log_poisson(stages[j] - 1, z * rates[j])
        top = max(top, terms[j])
    total = 0.0
    for j in range(stages.size):
        if terms[j] > top - 38:
            total += math.exp(terms[j] - top)
    return top if total == 0 else top + math.log(total)


@inner(sums=True)
def largest_terms(
    constants: Floats, stages: Floats, rates: Floats, z: Floats, log_z: Floats, top: Floats
) -> None:
    """Fill in log z, and the largest of constants + (stages - 1) * log z - (rates - 1) * z."""
    for i in range(z.size):
        log_z[i], top[i] = normal_log(z[i]), -1e300
    for j in range(stages.size):
        constant, power, decay = constants[j], stages[j] - 1, rates[j] - 1
        for i in range(z.size):
            term = constant + power * log_z[i] - decay * z[i]
            top[i] = term if term > top[i] else top[i]


@inner(sums=True)
def block_log_density(
    constants: Floats, stages: Floats, rates: Floats, z: Floats, work: Floats
) -> None:
    """The log density of a block of z from 1e-300 to 1e300, in place, using vector registers.

    Every stage must be at most PLAIN_STAGE. Sorted z are quickest: few components reach a block.
    """
    log_z, top, total = work[0], work[1], work[2]
    largest_terms(constants, stages, rates, z, log_z, top)
    for i in range(z.size):
        total[i] = 0.0
    for j in range(stages.size):
        constant, power, decay, visible = constants[j], stages[j] - 1, rates[j] - 1, False
        for i in range(z.size):
            visible |= constant + power * log_z[i] - decay * z[i] - top[i] > -38
        for i in range(z.size if visible else 0):
            term = constant + power * log_z[i] - decay * z[i] - top[i]
            total[i] += small_exp(term if term > -200 else -200.0)
    for i in range(z.size):
        z[i] = top[i] + normal_log(total[i]) - z[i]
