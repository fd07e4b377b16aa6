"""A histogram of the data's estimate, which allows for censoring and truncation as that does."""

import numpy as np

from erlmix_dist._data.empirical import Empirical
from erlmix_dist._support.types import Floats
from erlmix_dist.plots._subject import Subject, evenly_spaced

# Small samples get fewer bins than were asked for: at most factor * n ** power, or else the last.
_BINS_FACTOR = 2.5
_BINS_POWER = 0.4
_BINS_ALWAYS_ALLOWED = 5


def histogram(subject: Subject, bins: int, *, log: bool) -> tuple[Floats, Floats]:
    """The edges of up to so many bins, and the probability in each.

    Losses on the model's point masses are left out.
    """
    estimate = subject.estimate()
    low, high = subject.span(log=log)
    allowed = max(int(_BINS_FACTOR * subject.n**_BINS_POWER), _BINS_ALWAYS_ALLOWED)
    even_edges = evenly_spaced(low, high, min(bins, allowed) + 1, log=log)
    inner_edges = _moved_between_cells(even_edges[1:-1], estimate)
    inner_edges = np.unique(inner_edges[(inner_edges > low) & (inner_edges < high)])

    above_edges = np.concatenate([[1.0], estimate.sf(inner_edges), [estimate.unknown]])
    probabilities = -np.diff(above_edges)
    for amount in subject.model.mass_amounts:
        bin_of_mass = np.searchsorted(inner_edges, amount)
        probabilities[bin_of_mass] -= _probability_on(amount, estimate, subject)
    edges = np.concatenate([[low], inner_edges, [high]])
    return edges, np.maximum(probabilities, 0.0)


def _moved_between_cells(edges: Floats, estimate: Empirical) -> Floats:
    """Each edge moved to the nearest midpoint between two cells.

    Then no edge splits a band, or beats against a grid of values.
    """
    midpoints = (estimate.right[:-1] + estimate.left[1:]) / 2
    if midpoints.size == 0:
        return edges
    following = np.minimum(np.searchsorted(midpoints, edges), midpoints.size - 1)
    above = midpoints[following]
    below = midpoints[np.maximum(following - 1, 0)]
    return np.where(above - edges < edges - below, above, below)


def _probability_on(mass_amount: float, estimate: Empirical, subject: Subject) -> float:
    """The data's probability on a point mass. Inside a band they cannot say, so the model does."""
    cell = np.searchsorted(estimate.right, mass_amount)
    if cell == estimate.mass.size or estimate.left[cell] > mass_amount:
        return 0.0
    if estimate.left[cell] == estimate.right[cell]:
        return estimate.mass[cell]
    return np.exp(subject.model.logpdf(mass_amount).item())
