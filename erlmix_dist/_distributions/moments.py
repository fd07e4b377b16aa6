"""Central moments that do not cancel when the spread is small beside the mean."""

import math

import numpy as np

from erlmix_dist._kernels.gamma import moment_by_nodes
from erlmix_dist._kernels.spliced import CUT, LOWER, THETA
from erlmix_dist._law import AtomicLaw, Law, window_log_masses


def central_moment(law: Law | AtomicLaw, mean: float, power: int) -> float:
    """E[(X - mean) ** power]."""
    if isinstance(law, Law):
        return _between(law, 0.0, np.inf, mean, power)
    places, log_masses = law.atoms()
    spread = math.exp(law.log_positive) * _between(law.base, law.floor, law.cap, mean, power)
    return spread + float(np.exp(log_masses) @ (places - mean) ** power)


def _between(law: Law, a: float, b: float, centre: float, power: int) -> float:
    par, stages = law.par[0], law.stages[0]
    theta, total = par[THETA], 0.0
    low, high = max(a, par[LOWER]), min(b, par[CUT])
    if low < high:
        masses = np.exp(law.log_c[0] + window_log_masses(stages, theta, low, high))
        arguments = (low / theta, (high - low) / theta, (centre - low) / theta, power)
        moments = [moment_by_nodes(stage, *arguments) for stage in stages]
        total += theta**power * float(masses @ moments)
    low = max(a, par[CUT])
    if low < b:
        about_low = [
            math.exp(law.log_moment_between(low, low, b, i).item()) for i in range(power + 1)
        ]
        if about_low[-1] == np.inf:
            return np.inf
        for i, moment in enumerate(about_low):
            total += math.comb(power, i) * (low - centre) ** (power - i) * moment
    return total
