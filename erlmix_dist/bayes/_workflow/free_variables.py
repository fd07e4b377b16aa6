"""Which variables a fit's posterior has, where they start, and how low xi may go."""

import numpy as np

from erlmix_dist._data.observations import merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._results.fit import Fit, provenance, require_fit
from erlmix_dist._support.types import Numbers
from erlmix_dist.bayes._compat import Start

LOWEST_XI = -1.0  # below this a GPD's density, and so the likelihood, is unbounded

# How far inside its prior's support a start is put, since on the edge its transform is infinite.
_LEAST_SHARE = 1e-12
_XI_MARGIN = 1e-3


def has_body(fit: Fit) -> bool:
    """False for a GPD alone."""
    fitted = model_of(fit.dist)
    return bool(fitted.lower[0] < fitted.cut[0])


def free_names(fit: Fit) -> list[str]:
    """The names of the free variables of `bayes.model(fit)`."""
    fitted = model_of(fit.dist)
    has_tail = fitted.tail is not None
    is_free = {
        "truncated_weights": fit.order > 1,
        "theta": has_body(fit),
        "tail_prob": has_tail and has_body(fit),
        "sigma": has_tail and not provenance(fit).pareto,
        "xi": has_tail,
        "point_masses": fitted.masses is not None,
    }
    return [name for name, free in is_free.items() if free]


def start_of(fit: Fit) -> Start:
    """Each free variable's EM estimate, moved just inside its prior's support if on the edge."""
    start = {name: _estimate(fit, name) for name in free_names(fit)}
    for name in {"truncated_weights", "point_masses"} & set(start):
        shares = np.maximum(start[name], _LEAST_SHARE)
        start[name] = shares / shares.sum()
    if "sigma" in start:
        bound = least_xi(fit.dist.sigma, largest_excess(fit, fit.dist.threshold))
        start["xi"] = np.maximum(start["xi"], bound + _XI_MARGIN)
    return start


def _estimate(fit: Fit, name: str) -> np.ndarray:
    if name == "point_masses":  # the variable ends with the share of all other losses
        probabilities = list(fit.dist.atoms.values())
        return np.array([*probabilities, 1 - sum(probabilities)])
    return np.array(getattr(fit.dist, name))


def largest_excess(fit: Fit, threshold: Numbers) -> Numbers:
    """How far above each threshold the tail must reach, for the losses off the point masses."""
    merged = merged_rows(require_fit(fit, "bayes.model"))
    mass_amounts = list(fit.dist.atoms)
    # The values are sorted and distinct, so this many include the largest off the point masses.
    top_values = merged.values[-len(mass_amounts) - 1 :]
    off_masses = top_values[~np.isin(top_values, mass_amounts)]
    highest_censored = merged.intervals.left.max(initial=0)
    return off_masses.max(initial=highest_censored) - threshold


def least_xi(sigma: Numbers, excess: Numbers) -> Numbers:
    """The xi below which a GPD ends before `excess`, or LOWEST_XI if that is higher."""
    return np.maximum(LOWEST_XI, -(sigma / excess))
