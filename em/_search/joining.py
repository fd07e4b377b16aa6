"""A GPD tail joined to a mixture that was fitted to all the losses."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, log_expit

from erlmix_dist._data.compression import Detail, compress
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._model.logs import normalise, window_log_masses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._support.types import Floats

_LEAST_ROWS = 0.25  # a component that expects fewer below the threshold served only the tail
_ACCURACY = 0.01  # of the compression: log-likelihoods are then good to a few hundredths
_LEAST_DETAIL = 64.0  # nodes serve at least this stage, which is fine enough for any GPD
_STAGE_MARGIN = 2  # nodes serve this multiple of the largest stage that is asked for
_LARGEST_LOG_ODDS = 30.0  # of tail against body, either way: neither probability rounds to 1
_LOG_ODDS_TOLERANCE = 1e-7


class Gpd(NamedTuple):
    """A tail's shape, without its probability."""

    threshold: float
    xi: float
    sigma: float


def nodes_for(merged: MergedRows, largest_stage: float, thresholds: Floats) -> MergedRows:
    """Return a few rows whose log-likelihood differs from the data's by a constant.

    That holds for mixtures up to this stage, under a tail at any of these ascending thresholds.
    """
    detail = Detail(stage=max(_STAGE_MARGIN * largest_stage, _LEAST_DETAIL))
    nodes, _ = compress(merged, detail, _ACCURACY, thresholds)
    return nodes


def join_tail(mixture: LossModel, gpd: Gpd, merged: MergedRows) -> LossModel:
    """Use the mixture up to the threshold and the GPD above, in the shares that the rows show.

    Returns
    -------
    LossModel
        The splice, as one draw. A threshold at the window's lower end gives the GPD alone.
    """
    threshold, xi, sigma = gpd
    lower = merged.lower
    if threshold == lower:
        # A model must have a body. This one is an exponential with no probability.
        return LossModel.build([0.0], [1], sigma, lower, merged.upper, (lower, 1.0, xi, sigma))
    body = _body_below(mixture, threshold, merged)

    def splice(tail_prob: float) -> LossModel:
        return LossModel.build(*body, lower, merged.upper, (threshold, tail_prob, xi, sigma))

    above = float(merged.counts[merged.values > threshold].sum())
    if len(merged.intervals) == 0 and len(merged.windows) == 1 and 0 < above < merged.n:
        return splice(above / merged.n)
    expected_share = math.exp(mixture.logsf(threshold).item())
    return splice(_likeliest_tail_prob(splice(0.5), merged, above, expected_share))


def _body_below(
    mixture: LossModel, threshold: float, merged: MergedRows
) -> tuple[Floats, Floats, Floats]:
    """The log weights, stages and scales of the mixture, truncated at the threshold."""
    stages = mixture.body.stages[0]
    scales = mixture.body.scales[0]
    log_masses = window_log_masses(stages, scales, merged.lower, threshold)
    log_weights = mixture.continuous.log_factors[0] + log_masses
    # The heaviest component stays, however light it is.
    kept = log_weights >= min(math.log(_LEAST_ROWS / merged.n), log_weights.max())
    return normalise(log_weights[kept]), stages[kept], scales[kept]


def _likeliest_tail_prob(
    halves: LossModel, merged: MergedRows, above: float, expected_share: float
) -> float:
    """The tail's probability, where censoring or truncation hides it from a simple count.

    `halves` is the splice with a probability of 0.5, and `above` exact losses are in its tail. One
    imagined loss, split by the expected share, keeps the result inside (0, 1).

    The two shapes are fixed. So unlike `MergedRows.loglik`, this sum evaluates them once, and needs
    only the number of exact losses on each side.
    """
    threshold = halves.cut[0]
    spans = merged.signed_spans()
    in_body = halves.log_between(spans.left, np.minimum(spans.right, threshold))[0]
    in_tail = halves.log_between(np.maximum(spans.left, threshold), spans.right)[0]
    possible = np.maximum(in_body, in_tail) > -np.inf
    tail_count = above + expected_share
    body_count = merged.counts.sum() + 1 - tail_count

    def cost(log_odds: float) -> float:
        log_tail = log_expit(log_odds)
        log_body = log_expit(-log_odds)
        log_masses = np.logaddexp(in_body + log_body, in_tail + log_tail)
        exact = tail_count * log_tail + body_count * log_body
        return float(-exact - spans.counts[possible] @ log_masses[possible])

    bounds = (-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
    options = {"xatol": _LOG_ODDS_TOLERANCE}
    found = minimize_scalar(cost, bounds=bounds, method="bounded", options=options)
    return float(expit(found.x))
