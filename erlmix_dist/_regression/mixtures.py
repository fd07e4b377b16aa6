"""Each row's own mixture on a shared grid: its terms in the likelihood, and its distribution.

Above the threshold u a GPD takes over the mixture's probability S(u). Its sigma is S(u) / f(u),
which makes the density continuous. So a row's tilts move its tail too, and only xi is shared.

The kernels' densities take any stages and one row at a time. One shared stage turns the density
into a matrix product, which is several times as fast for the many components here.

The arrays here have shape (components, rows), because sums over the first axis are the fast ones.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from erlmix_dist._model.logs import normalise, window_log_masses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._regression.terms import Terms
from erlmix_dist._support.types import Floats, Ints, Numbers

_MOST_TAIL_PROB = 1 - 1e-15  # exactly 1 would say that there is no body
_SHORT_SUM = 40  # terms
_LARGEST_IN_SUM = 1e7  # whose powers up to that do not overflow
_NEGLIGIBLE_LOG = -300.0  # exponentials of less are slow to compute, and add nothing


@dataclass(frozen=True, eq=False)
class Grid:
    """Erlang components of one stage, and how a row's tilts reweight them."""

    stage: int
    scales: Floats
    threshold: float  # inf with no tail
    features: Floats  # what each tilt adds to the log weights, with shape (tilts, components)

    @property
    def size(self) -> int:
        return self.scales.size

    @property
    def has_tail(self) -> bool:
        return self.threshold < math.inf

    def log_densities(self, amounts: Floats) -> Floats:
        """Of each component at each amount."""
        rates = 1 / self.scales
        constants = self.stage * np.log(rates) - math.lgamma(self.stage)
        by_component = np.column_stack([constants, np.full(self.size, self.stage - 1), -rates])
        return by_component @ np.array([np.ones(amounts.size), np.log(amounts), amounts])

    def log_masses(self, left: Numbers, right: Numbers) -> Floats:
        """Of each component in each interval."""
        if self.stage <= _SHORT_SUM and np.isinf(right).all():
            return _log_survival(self.stage, np.outer(1 / self.scales, left))
        stages = np.full((self.size, np.size(left)), float(self.stage))
        return window_log_masses(stages, self.scales[:, None], left, right)

    @cached_property
    def at_threshold(self) -> tuple[Floats, Floats]:
        """Each component's log probability above the threshold, and its log density there."""
        threshold = np.array([self.threshold])
        return self.log_masses(threshold, np.inf), self.log_densities(threshold)

    def models(self, log_weights: Floats, xi: Numbers) -> LossModel:
        """A distribution for each row of `log_weights`, whose shape is (draws, components)."""
        log_weights = normalise(log_weights)
        if not self.has_tail:
            return LossModel.build(log_weights, self.stage, self.scales, 0.0, np.inf)
        log_above, log_density = (
            logsumexp(log_weights + logs.T, axis=1) for logs in self.at_threshold
        )
        tail_prob = np.minimum(np.exp(log_above), _MOST_TAIL_PROB)
        tail = (self.threshold, tail_prob, xi, np.exp(log_above - log_density))
        log_shares = normalise(log_weights + self.log_masses(0.0, self.threshold).T)
        return LossModel.build(log_shares, self.stage, self.scales, 0.0, np.inf, tail)


def _log_survival(stage: int, amounts: Floats) -> Floats:
    """Of an Erlang with scale 1, as a sum of Poisson terms. It is the quick way for low stages."""
    capped = np.minimum(amounts, _LARGEST_IN_SUM)
    total = np.full(amounts.shape, 1 / math.factorial(stage - 1))
    for power in reversed(range(stage - 1)):
        total *= capped
        total += 1 / math.factorial(power)
    return np.log(total) - amounts


def _log_sum_and_shares(logs: Floats) -> tuple[Floats, Floats]:
    """The log of the sum over components, and each one's share of it."""
    largest = logs.max(axis=0)
    shares = logs - largest
    np.maximum(shares, _NEGLIGIBLE_LOG, out=shares)
    np.exp(shares, out=shares)
    total = shares.sum(axis=0)
    shares /= total
    return largest + np.log(total), shares


class _Hazard(NamedTuple):
    """The GPD's cumulative hazard up to an amount, with its derivatives."""

    value: Floats
    by_log_scale: Floats
    by_log_sigma: Floats
    by_xi: Floats


class RowMixtures:
    """Z in each of some rows. `by_vector` is in the rows' own log weights, and then in log xi."""

    def __init__(self, grid: Grid, curve: Floats, tilts: Floats, xi: float) -> None:
        self._grid = grid
        self._xi = xi
        self._is_tilted = len(tilts) > 0
        self._parameters = grid.size + grid.has_tail
        logits = curve[:, None]
        if self._is_tilted:
            logits = logits + grid.features.T @ tilts
        log_total, self._weights = _log_sum_and_shares(logits)
        self._log_weights = logits - log_total

    def terms(self, left: Floats, right: Floats) -> Terms:
        threshold = self._grid.threshold
        is_exact = left == right
        in_tail = left > threshold
        is_bounded = ~is_exact & ((left > 0) | (right < np.inf))
        crosses = is_bounded & ~in_tail & (right > threshold) & (right < np.inf)
        cases = [
            (is_exact & ~in_tail, self._body_density),
            (is_exact & in_tail, self._tail_density),
            (is_bounded & ~in_tail & ~crosses, self._body_probability),
            (is_bounded & in_tail, self._tail_probability),
            (crosses, self._probability_across),
        ]
        cases = [case for case in cases if case[0].any()]
        if cases and 2 * np.count_nonzero(cases[0][0]) > left.size:
            # Working out every row as the usual case is quicker than picking its rows out.
            is_usual, method = cases.pop(0)
            usual = is_usual.argmax()
            ends = (np.where(is_usual, end, end[usual]) for end in (left, right))
            terms = method(slice(None), *ends)
            certain = np.flatnonzero(~is_exact & ~is_bounded)
            terms.put(certain, Terms.filled(0.0, self._parameters, certain.size))
        else:
            terms = Terms.filled(0.0, self._parameters, left.size)
        for is_case, method in cases:
            rows = np.flatnonzero(is_case)
            terms.put(rows, method(rows, left[rows], right[rows]))
        return terms

    def by_tilts(self, terms: Terms) -> Floats:
        features = self._grid.features if self._is_tilted else self._grid.features[:0]
        return features @ terms.by_vector[: self._grid.size]

    def _of_rows(self, values: Floats, rows: Ints | slice) -> Floats:
        return values[:, rows] if self._is_tilted else values

    def _mixed(self, rows: Ints | slice, logs: Floats) -> tuple[Floats, Floats]:
        """The log of the components' weighted sum, and each one's share of it."""
        return _log_sum_and_shares(self._of_rows(self._log_weights, rows) + logs)

    def _by_vector(self, rows: Ints | slice, shares: Floats, by_xi: Numbers = 0.0) -> Floats:
        size = self._grid.size
        by_vector = np.empty((self._parameters, shares.shape[1]))
        np.subtract(shares, self._of_rows(self._weights, rows), out=by_vector[:size])
        by_vector[size:] = by_xi * self._xi
        return by_vector

    def _body_density(self, rows: Ints | slice, amounts: Floats, _: Floats) -> Terms:
        grid = self._grid
        values, shares = self._mixed(rows, grid.log_densities(amounts))
        by_log_scale = amounts * (1 / grid.scales @ shares) - (grid.stage - 1)
        return Terms(values, by_log_scale, self._by_vector(rows, shares))

    def _body_probability(self, rows: Ints | slice, left: Floats, right: Floats) -> Terms:
        """The mixture's own. It is also right for an interval with no end."""
        values, shares = self._mixed(rows, self._grid.log_masses(left, right))
        by_log_scale = self._flow(rows, left, values) - self._flow(rows, right, values)
        return Terms(values, by_log_scale, self._by_vector(rows, shares))

    def _flow(self, rows: Ints | slice, amounts: Floats, log_probabilities: Floats) -> Numbers:
        """x f(x) over a probability: how fast a growing scale carries losses up past x."""
        is_inside = (amounts > 0) & (amounts < np.inf)
        if not is_inside.any():
            return 0.0
        amounts = np.where(is_inside, amounts, 1.0)
        log_density = self._mixed(rows, self._grid.log_densities(amounts))[0]
        return np.where(is_inside, amounts * np.exp(log_density - log_probabilities), 0.0)

    def _probability_across(self, rows: Ints | slice, left: Floats, right: Floats) -> Terms:
        threshold = np.full(left.size, self._grid.threshold)
        body = self._body_probability(rows, left, threshold)
        tail = self._tail_probability(rows, threshold, right)
        # Each part moves the threshold with the scale, and the two moves cancel.
        return body.either(tail)

    def _tail_start(self, rows: Ints | slice) -> tuple[Floats, Floats, Floats, Floats]:
        """log S(u) and sigma, the components' shares of S(u), and the slopes of log sigma."""
        log_survivals, log_densities = self._grid.at_threshold
        log_above, shares = self._mixed(rows, log_survivals)
        log_density, density_shares = self._mixed(rows, log_densities)
        return log_above, np.exp(log_above - log_density), shares, shares - density_shares

    def _hazard(self, amounts: Floats, sigma: Floats) -> _Hazard:
        xi = self._xi
        excess = (amounts - self._grid.threshold) / sigma
        value = np.log1p(xi * excess) / xi
        rate = 1 / (1 + xi * excess)
        return _Hazard(value, -rate * amounts / sigma, -rate * excess, (rate * excess - value) / xi)

    def _tail_density(self, rows: Ints | slice, amounts: Floats, _: Floats) -> Terms:
        log_above, sigma, shares, moves_sigma = self._tail_start(rows)
        hazard = self._hazard(amounts, sigma)
        power = 1 + self._xi
        values = log_above - np.log(sigma) - power * hazard.value
        by_log_sigma = -1 - power * hazard.by_log_sigma
        by_xi = -hazard.value - power * hazard.by_xi
        by_vector = self._by_vector(rows, shares + by_log_sigma * moves_sigma, by_xi)
        return Terms(values, -power * hazard.by_log_scale, by_vector)

    def _tail_probability(self, rows: Ints | slice, left: Floats, right: Floats) -> Terms:
        log_above, sigma, shares, moves_sigma = self._tail_start(rows)
        has_end = right < np.inf
        first = self._hazard(left, sigma)
        last = self._hazard(np.where(has_end, right, left), sigma)
        gap = np.where(has_end, last.value - first.value, np.inf)
        values = log_above - first.value + np.log(-np.expm1(-gap))
        odds_beyond = 1 / np.expm1(gap)
        slopes = _Hazard(*(odds_beyond * (b - a) - a for a, b in zip(first, last, strict=True)))
        by_vector = self._by_vector(rows, shares + slopes.by_log_sigma * moves_sigma, slopes.by_xi)
        return Terms(values, slopes.by_log_scale, by_vector)
