"""Tijms's approximation of any distribution of positive values by an Erlang mixture."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from erlmix_dist._distributions.closure import check_stage_count, check_tolerance
from erlmix_dist._support.types import Floats, Ints, Numbers, SciPyDistribution

# SciPy's newer distributions have other names for these methods.
_NEWER_NAMES = {"sf": "ccdf", "isf": "iccdf", "ppf": "icdf"}


def tijms_components(dist: SciPyDistribution, theta: float, tol: float) -> tuple[Floats, Ints]:
    """Give stage j the probability of ((j - 1) theta, j theta] (Verbelen et al. 2015, appendix A).

    Returns
    -------
    weights, stages : arrays of shape (order,)
        The first and last stages also take the mass beyond them, which is at most `tol` in all.
    """
    tol = check_tolerance(tol)
    if not hasattr(dist, "cdf") or getattr(dist, "numargs", False):
        raise TypeError("dist must be a SciPy distribution with its parameters, like gamma(2).")
    sf = _method(dist, "sf")
    at_most_zero = float(dist.cdf(0.0))
    if not at_most_zero <= tol:
        raise ValueError(
            f"dist must be positive, but P(X <= 0) is {at_most_zero:.3g}. Truncate it at 0 first."
        )
    stages = _stages_needed(dist, theta, tol)
    inner_edges = theta * stages[:-1]
    below = np.concatenate([[0.0], dist.cdf(inner_edges), [1.0]])
    above = np.concatenate([[1.0], sf(inner_edges), [0.0]])
    # Differences of the smaller tail keep their precision.
    weights = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
    return weights[weights > 0], stages[weights > 0]


def _stages_needed(dist: SciPyDistribution, theta: float, tol: float) -> Ints:
    """The consecutive stages that leave out no more than tol / 2 at each end."""
    highest = float(_method(dist, "isf")(tol / 2))
    remedy = "Raise theta or tol. An Erlang mixture cannot follow a heavy tail: see ErlangGPD."
    last = max(check_stage_count(highest / theta, remedy), 1)
    if isinstance(getattr(dist, "dist", dist), stats.rv_discrete):
        return np.arange(1, last + 1)
    lowest = float(_method(dist, "ppf")(tol / 2))
    first = min(max(int(lowest / theta), 1), last)
    return np.arange(first, last + 1)


def _method(dist: SciPyDistribution, name: str) -> Callable[[Numbers], Numbers]:
    """The method with this older name, in a distribution of either generation."""
    if not hasattr(dist, "sf"):
        name = _NEWER_NAMES[name]
    return getattr(dist, name)
