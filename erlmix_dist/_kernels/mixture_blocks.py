"""A mixture's density for a block of points at once, in loops that use vector registers.

Such loops cannot branch or call the C library, so every stage must be at most `MAX_DIRECT_STAGE`
and every z within the range of `normal_log`. A component's "log term" here leaves out the -z that
all components share:

    constants[j] + (stages[j] - 1) * log z - (rates[j] - 1) * z
"""

from erlmix_dist._kernels.mixture import MAX_DIRECT_STAGE, NEGLIGIBLE_LOG_RATIO
from erlmix_dist._kernels.vector import normal_log, small_exp
from erlmix_dist._support.jit import inner
from erlmix_dist._support.types import Floats

BLOCK_SIZE = 256  # points at a time, so that the work stays in the fastest cache

_BELOW_ANY_TERM = -1e300  # finite, so that subtracting it from -inf does not give NaN
_MIN_LOG_RATIO = -200.0  # smaller ones are raised to this, which is negligible and in exp's range


@inner()
def stages_suit_blocks(stages: Floats) -> bool:
    """Whether the formula for a log term is accurate for all these stages.

    Returns
    -------
    bool
        True if none is above `MAX_DIRECT_STAGE`.
    """
    suit = True
    for stage in stages:
        suit &= stage <= MAX_DIRECT_STAGE
    return suit


@inner(inline=True)
def ratio_to_largest(log_ratio: float) -> float:
    """One term over the largest, from the difference of their logs.

    Returns
    -------
    float
        exp(log_ratio), but at least exp(-200).
    """
    return small_exp(log_ratio if log_ratio > _MIN_LOG_RATIO else _MIN_LOG_RATIO)


@inner(sums=True)
def fill_largest_terms(
    constants: Floats, stages: Floats, rates: Floats, z: Floats, log_z: Floats, largest: Floats
) -> None:
    """Fill in `log_z`, and put the largest of the components' log terms at each z in `largest`."""
    for i in range(z.size):
        log_z[i] = normal_log(z[i])
        largest[i] = _BELOW_ANY_TERM
    for j in range(stages.size):
        constant = constants[j]
        power = stages[j] - 1
        decay = rates[j] - 1
        for i in range(z.size):
            log_term = constant + power * log_z[i] - decay * z[i]
            largest[i] = log_term if log_term > largest[i] else largest[i]


@inner(sums=True)
def block_log_density(
    constants: Floats, stages: Floats, rates: Floats, z: Floats, scratch: Floats
) -> None:
    """Replace each z by the log density there. `scratch` has three rows of at least z's length.

    It differs from `mixture_log_density` in looping over points innermost, which is quicker but
    has this module's limits. Sorted z are quickest, because few components then matter to a block.
    """
    log_z = scratch[0]
    largest = scratch[1]
    total = scratch[2]
    fill_largest_terms(constants, stages, rates, z, log_z, largest)
    for i in range(z.size):
        total[i] = 0.0

    for j in range(stages.size):
        constant = constants[j]
        power = stages[j] - 1
        decay = rates[j] - 1
        matters = False
        for i in range(z.size):
            log_ratio = constant + power * log_z[i] - decay * z[i] - largest[i]
            matters |= log_ratio > NEGLIGIBLE_LOG_RATIO
        if matters:
            for i in range(z.size):
                log_ratio = constant + power * log_z[i] - decay * z[i] - largest[i]
                total[i] += ratio_to_largest(log_ratio)

    for i in range(z.size):
        z[i] = largest[i] + normal_log(total[i]) - z[i]
