"""Log-likelihoods that compare between models, in the sample and held out."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from erlmix_dist._data.merged import MergedRows, informative
from erlmix_dist._data.observations import Observations, merged_rows, recounted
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

    A probability and a density do not compare. So a loss on such a place counts, for every model,
    by the probability of the amounts that are nearer to it than to any other loss.
    """
    whole = merged_rows(data)
    edges = np.r_[whole.lower, (whole.values[1:] + whole.values[:-1]) / 2, whole.upper]

    def score(merged: MergedRows, model: WithMasses) -> float:
        on = np.isin(merged.values, disputed)
        at, cell = merged.values[on], np.searchsorted(whole.values, merged.values[on])
        sides = np.array([at - edges[cell], edges[cell + 1] - at])
        band = whole.narrow_bands(at, np.where(sides > 0, sides, np.inf).min(axis=0))
        inside = model.log_between(*band, closed=True)[0]
        return float(merged.without(disputed).loglik(model)[0] + merged.counts[on] @ inside)

    return score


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
    left_over, rng = counts[order].astype(np.int64), np.random.default_rng(0)
    for remaining in range(folds, 0, -1):
        drawn = rng.multivariate_hypergeometric(left_over, int(left_over.sum()) // remaining)
        left_over -= drawn
        held = np.empty(len(data))
        held[order] = drawn
        yield recounted(data, counts - held), recounted(data, held)
