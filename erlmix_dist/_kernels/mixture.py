"""Sums over gamma components with scale 1, each with the coefficient exp(log_c[j])."""

import math

from erlmix_dist._jit import jit
from erlmix_dist._kernels.gamma import log_poisson, scaled_mass, upper_tail
from erlmix_dist._types import Floats

# Up to this stage, (a - 1) log z - z - log (a - 1)! is good to 1e-11 as it stands.
PLAIN_STAGE = 10_000


@jit
def _accumulate(top: float, total: float, s: float, f: float) -> tuple[float, float]:
    """Add exp(s) * f to the sum exp(top) * total."""
    if s > top:
        return s, total * math.exp(top - s) + f
    if s == -math.inf:
        return top, total
    return top, total + f * math.exp(s - top)


@jit
def mixture_log_mass(log_c: Floats, stages: Floats, start: float, width: float) -> float:
    """The log mass on [start, start + width]."""
    top, total = -math.inf, 0.0
    # An upper tail grows by one Poisson term for each stage, which beats starting afresh.
    stepping = width == math.inf and start < 1e9
    at, s, f, poisson = 0.0, -start, 0.0, 1.0
    for j in range(stages.size):
        if log_c[j] == -math.inf:
            continue
        gap = stages[j] - at
        if not stepping:
            s, f = scaled_mass(stages[j], start, width)
        elif 0 <= gap <= 24 and gap == int(gap) and f < 1e50:
            for _ in range(int(gap)):
                f += poisson
                at += 1
                poisson *= start / at
        else:
            at = stages[j]
            s, f, poisson = upper_tail(at, start)
        top, total = _accumulate(top, total, log_c[j] + s, f)
    return top + math.log(total)


@jit
def density_constants(log_c: Floats, stages: Floats, out: Floats) -> None:
    """Fill `out` with the part of each component's log density that does not depend on z."""
    for j in range(stages.size):
        out[j] = log_c[j] - (math.lgamma(stages[j]) if stages[j] <= PLAIN_STAGE else 0.0)


@jit
def mixture_log_density(constants: Floats, stages: Floats, z: float, terms: Floats) -> float:
    """The log density at z. It leaves each component's log term in `terms`."""
    log_z = math.log(z)
    top = -math.inf
    for j in range(stages.size):
        if stages[j] <= PLAIN_STAGE and 0 < z < math.inf:
            terms[j] = constants[j] + (stages[j] - 1) * log_z - z
        else:
            terms[j] = constants[j] + log_poisson(stages[j] - 1, z)
        top = max(top, terms[j])
    total = 0.0
    for j in range(stages.size):
        if terms[j] > top - 38:
            total += math.exp(terms[j] - top)
    return top if total == 0 else top + math.log(total)
