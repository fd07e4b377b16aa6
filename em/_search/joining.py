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
_LARGEST_LOG_ODDS = 30.0


class Gpd(NamedTuple):
    """A tail's shape, without its probability."""

    threshold: float
    xi: float
    sigma: float


def nodes_for(merged: MergedRows, largest_stage: float, thresholds: Floats) -> MergedRows:
    """A few rows whose log-likelihood differs from the data's by a constant.

    That holds for mixtures up to this stage, under a tail at any of these ascending thresholds.
    """
    detail = Detail(stage=max(2 * largest_stage, _LEAST_DETAIL))
    return compress(merged, detail, _ACCURACY, thresholds)[0]


def join_tail(mixture: LossModel, gpd: Gpd, merged: MergedRows) -> LossModel:
    """The mixture up to the threshold and the GPD above, in the shares that the rows show.

    A threshold at the window's lower end gives the GPD alone.
    """
    threshold, xi, sigma = gpd
    lower = merged.lower
    if threshold == lower:
        return LossModel.build([0.0], [1], sigma, lower, merged.upper, (lower, 1.0, xi, sigma))
    _, stages, scales = (field[0] for field in mixture.body)
    log_below = mixture.continuous.log_factors[0]
    log_below = log_below + window_log_masses(stages, scales, lower, threshold)
    kept = log_below >= min(math.log(_LEAST_ROWS / merged.n), log_below.max())
    body = (normalise(log_below[kept]), stages[kept], scales[kept])

    def splice(tail_prob: float) -> LossModel:
        return LossModel.build(*body, lower, merged.upper, (threshold, tail_prob, xi, sigma))

    above = float(merged.counts[merged.values > threshold].sum())
    if len(merged.intervals) == 0 and len(merged.windows) == 1 and 0 < above < merged.n:
        return splice(above / merged.n)
    expected_share = math.exp(mixture.logsf(threshold).item())
    return splice(_likeliest_tail_prob(splice(0.5), merged, above, expected_share))


def _likeliest_tail_prob(
    halves: LossModel, merged: MergedRows, above: float, expected_share: float
) -> float:
    """Under censoring or truncation. `halves` has the shapes, and `above` exact losses in its tail.

    One imagined loss, split by the expected share, keeps the result inside (0, 1).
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
    found = minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 1e-7})
    return float(expit(found.x))
