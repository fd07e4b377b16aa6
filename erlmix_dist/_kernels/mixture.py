"""Sums over gamma components, one point or interval at a time.

Component j has the shape stages[j] and the coefficient exp(log_factors[j]). Amounts z are in units
of the largest scale, so its rate, rates[j], is 1 or more. The density is

    sum_j exp(log_factors[j]) * rates[j] ** stages[j] * z ** (stages[j] - 1) * exp(-rates[j] * z)
        / gamma(stages[j])

`mixture_log_density` is the general form of it. Three others each trade something for speed or add
derivatives, and say so: `mixture_blocks.block_log_density`, `term_rows._body_point` and
`term_blocks.body_points`.
"""

import math

from erlmix_dist._kernels.gamma import (
    log_add,
    log_partial_moment,
    log_poisson,
    scaled_mass,
    upper_tail,
)
from erlmix_dist._support.jit import inner
from erlmix_dist._support.types import Floats

# Up to this stage, (stage - 1) log z - z - log (stage - 1)! is good to 1e-11 as it is written.
MAX_DIRECT_STAGE = 10_000
# A term whose log is this far below the largest is lost to rounding: exp(-38) is 3e-17.
NEGLIGIBLE_LOG_RATIO = -38

# One stage's upper tail is stepped on to the next stage's only across so many stages. The limits on
# z and on the mantissa keep the product of that many factors of z from overflowing.
_MAX_STEPPED_GAP = 24
_MAX_STEPPED_Z = 1e9
_MAX_STEPPED_MANTISSA = 1e50


@inner()
def _add_scaled(
    sum_exponent: float, sum_mantissa: float, exponent: float, mantissa: float
) -> tuple[float, float]:
    """Add two numbers of the form exp(exponent) * mantissa, keeping the larger exponent."""
    if exponent > sum_exponent:
        return exponent, sum_mantissa * math.exp(sum_exponent - exponent) + mantissa
    if exponent == -math.inf:
        return sum_exponent, sum_mantissa
    return sum_exponent, sum_mantissa + mantissa * math.exp(exponent - sum_exponent)


@inner()
def mixture_log_mass(
    log_factors: Floats, stages: Floats, rates: Floats, start: float, width: float
) -> float:
    """The mixture's mass on [start, start + width].

    With an infinite width these are upper tails. At one rate, a tail grows by one Poisson term for
    each stage, so stepping on from the last component's beats starting afresh.

    Returns
    -------
    float
        The log of the mass.
    """
    sum_exponent = -math.inf
    sum_mantissa = 0.0
    # The last tail found: that of `last_stage` at z, in the form that `upper_tail` returns.
    rate = z = last_stage = exponent = mantissa = poisson = 0.0
    for j in range(stages.size):
        if log_factors[j] == -math.inf:
            continue
        if rates[j] != rate:  # begin again from stage 0, which has no tail
            rate = rates[j]
            z = start * rate
            last_stage = 0.0
            exponent = -z
            mantissa = 0.0
            poisson = 1.0

        gap = stages[j] - last_stage
        if not (width == math.inf and z < _MAX_STEPPED_Z):
            exponent, mantissa = scaled_mass(stages[j], z, width * rate)
        elif 0 <= gap <= _MAX_STEPPED_GAP and gap == int(gap) and mantissa < _MAX_STEPPED_MANTISSA:
            for _ in range(int(gap)):
                mantissa += poisson
                last_stage += 1
                poisson *= z / last_stage
        else:
            last_stage = stages[j]
            exponent, mantissa, poisson = upper_tail(last_stage, z)
        sum_exponent, sum_mantissa = _add_scaled(
            sum_exponent, sum_mantissa, log_factors[j] + exponent, mantissa
        )
    return sum_exponent + math.log(sum_mantissa)


@inner()
def mixture_log_partial_moment(
    log_factors: Floats, stages: Floats, rates: Floats, start: float, width: float, power: int
) -> float:
    """The integral of (z - start) ** power times the density, over [start, start + width].

    Returns
    -------
    float
        The log of the integral.
    """
    log_total = -math.inf
    for j in range(stages.size):
        if log_factors[j] > -math.inf:
            rate = rates[j]
            log_moment = log_partial_moment(stages[j], start * rate, width * rate, power)
            log_total = log_add(log_total, log_factors[j] + log_moment - power * math.log(rate))
    return log_total


@inner()
def density_constants(log_factors: Floats, stages: Floats, rates: Floats, out: Floats) -> None:
    """Fill `out` with the part of each component's log density that does not depend on z.

    Above `MAX_DIRECT_STAGE` it leaves out what `log_poisson` supplies.
    """
    for j in range(stages.size):
        out[j] = log_factors[j]
        if stages[j] <= MAX_DIRECT_STAGE:
            if rates[j] != 1:
                out[j] += stages[j] * math.log(rates[j])
            out[j] -= math.lgamma(stages[j])
        elif rates[j] != 1:
            out[j] += math.log(rates[j])


@inner()
def mixture_log_density(
    constants: Floats, stages: Floats, rates: Floats, z: float, scratch: Floats
) -> float:
    """The mixture's density at one point, for any stages and any z from 0 to inf.

    `constants` come from `density_constants`, and `scratch` has room for one number a component.

    Returns
    -------
    float
        The log density at z.
    """
    log_terms = scratch
    log_z = math.log(z)
    largest = -math.inf
    for j in range(stages.size):
        if stages[j] <= MAX_DIRECT_STAGE and 0 < z < math.inf:
            log_terms[j] = constants[j] + (stages[j] - 1) * log_z - z * rates[j]
        else:
            log_terms[j] = constants[j] + log_poisson(stages[j] - 1, z * rates[j])
        largest = max(largest, log_terms[j])

    total = 0.0
    for j in range(stages.size):
        if log_terms[j] > largest + NEGLIGIBLE_LOG_RATIO:
            total += math.exp(log_terms[j] - largest)
    if total == 0:
        return largest
    return largest + math.log(total)
