"""Log-likelihoods that compare between models, in the sample and held out."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from erlmix_dist._data.merged import MergedRows, informative
from erlmix_dist._data.observations import COLUMNS, Observations, merged_rows, recounted
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats

MAX_FOLDS = 100


class Fitted(NamedTuple):
    """A model with the sample that it describes, and its score for any counts of the data's rows.

    For a regression the two are Z and the residuals.
    """

    model: WithMasses
    sample: Observations
    score: Callable[[Observations], float]
    parameters: int = 0  # where only the fitting can count them


def scorer(data: Observations, disputed: Floats) -> Callable[[MergedRows, WithMasses], float]:
    """The log-likelihood of some of these data, where not every model has the `disputed` masses.

    A probability and a density do not compare. So a loss on such an amount counts, for every model,
    by the probability of the amounts that are nearer to it than to any other loss.
    """
    all_rows = merged_rows(data)
    midpoints = (all_rows.values[1:] + all_rows.values[:-1]) / 2
    edges = np.concatenate([[all_rows.lower], midpoints, [all_rows.upper]])

    def score(merged: MergedRows, model: WithMasses) -> float:
        is_disputed = np.isin(merged.values, disputed)
        amounts = merged.values[is_disputed]
        cells = np.searchsorted(all_rows.values, amounts)
        distances = np.array([amounts - edges[cells], edges[cells + 1] - amounts])
        half_widths = np.where(distances > 0, distances, np.inf).min(axis=0)
        bands = all_rows.narrow_bands(amounts, half_widths)
        in_bands = merged.counts[is_disputed] @ model.log_between(*bands, closed=True)[0]
        return float(merged.without(disputed).loglik(model)[0] + in_bands)

    return score


def same_rows(one: Observations, other: Observations) -> bool:
    """Whether they are equal row by row."""
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in COLUMNS)


def checked_folds(folds: int, data: Observations) -> int:
    """As the user gave them."""
    folds = checks.whole("folds", folds, least=2)
    if folds > (most := min(data.n, MAX_FOLDS)):
        raise ValueError(f"folds is {folds}, but can be at most {most}.")
    return folds


def splits(data: Observations, folds: int) -> Iterator[tuple[Observations, Observations]]:
    """Each fold's training data and held-out rows. The same data always split the same way."""
    columns = (data.left, data.right, data.lower, data.upper)
    order = np.lexsort((data.counts, *columns[::-1]))
    counts = data.counts * informative(*columns, data.counts)
    left_over = counts[order].astype(np.int64)
    rng = np.random.default_rng(0)
    for remaining in range(folds, 0, -1):
        drawn = rng.multivariate_hypergeometric(left_over, int(left_over.sum()) // remaining)
        left_over -= drawn
        held_out = np.empty(len(data))
        held_out[order] = drawn
        yield recounted(data, counts - held_out), recounted(data, held_out)
