"""The log-likelihoods of rows, in the order in which the rows were given.

A row's likelihood is the density at its exact value, or the probability of its interval, divided by
the probability of its window. Where only the total under each draw is wanted, `MergedRows.loglik`
is quicker, because it evaluates each distinct value, interval and window once.
"""

from typing import Protocol

import numpy as np

from erlmix_dist._data.merged import distinct_pairs, evaluation_blocks, informative
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._support.checks import refuse_rows
from erlmix_dist._support.types import Floats

_ALL_ROWS = slice(None)


class HasColumns(Protocol):
    """What this file reads of `Observations`. It cannot name that class, whose file imports it."""

    left: Floats
    right: Floats
    lower: Floats
    upper: Floats
    counts: Floats

    def __len__(self) -> int: ...


def pointwise_loglik(data: HasColumns, model: LossModel) -> Floats:
    """The log-likelihood of one loss in each row under every draw, with shape (draws, rows).

    Cross-validating a posterior needs these terms apart. `MergedRows.loglik` cannot give them,
    because merging parts each row from its window and forgets the rows' order.
    """
    logliks = np.empty((len(model), len(data)))
    exact = data.left == data.right
    lower, upper, window_of_row = distinct_pairs(data.lower, data.upper)
    for draws in evaluation_blocks(len(model), evaluations_each=len(data)):
        some_draws = model[draws]
        block = logliks[draws]
        block[:, exact] = some_draws.logpdf(data.left[exact])
        block[:, ~exact] = some_draws.log_between(data.left[~exact], data.right[~exact])
        block -= some_draws.log_between(lower, upper, closed=True)[:, window_of_row]
    return logliks


def rowwise_logliks(data: HasColumns, model: LossModel, block: slice = _ALL_ROWS) -> Floats:
    """The log-likelihood of one loss in each row of the block, with shape (rows,).

    Here `model` has one draw for each of those rows, as a regression gives, so no two rows share an
    evaluation. This is the diagonal of `pointwise_loglik`, without the cost of the rest, and with
    -inf for a row whose window has no probability.
    """
    # Amounts of shape (rows, 1) are paired with the draws, one to one.
    left = data.left[block, None]
    right = data.right[block, None]
    lower = data.lower[block, None]
    upper = data.upper[block, None]

    untruncated = model.logpdf(left)[:, 0]
    intervals = np.flatnonzero(left != right)
    if intervals.size:
        log_inside = model[intervals].log_between(left[intervals], right[intervals])
        untruncated[intervals] = log_inside[:, 0]
    if not lower.any() and np.isinf(upper).all():
        return untruncated
    log_window = model.log_between(lower, upper, closed=True)[:, 0]
    with np.errstate(invalid="ignore"):
        return np.where(log_window > -np.inf, untruncated - log_window, -np.inf)


def rowwise_loglik(data: HasColumns, model: LossModel, block: slice = _ALL_ROWS) -> float:
    """The total of `rowwise_logliks`, by the rows' counts.

    It stands in for `MergedRows.loglik` where each row has a different model, and like it leaves
    out the rows that are not `informative`.
    """
    counts = data.counts[block]
    used = informative(
        data.left[block], data.right[block], data.lower[block], data.upper[block], counts
    )
    return float(counts[used] @ rowwise_logliks(data, model, block)[used])


def refuse_zeros(data: HasColumns, mass_amounts: Floats | tuple[()] = ()) -> None:
    """Raise for losses of 0, unless a point mass is there: a density gives them no likelihood."""
    if 0 not in mass_amounts and data.right.min() == 0:
        zeros = (data.right == 0) & (data.counts > 0)
        refuse_rows(
            zeros,
            lambda _: f"The data hold {np.count_nonzero(zeros):,} zero value(s), starting",
            "Zeros need a model of their own: em.fit_auto and point_masses=[0] give them a "
            "probability. If they are small amounts rounded down, declare the resolution.",
        )
