"""The regression's log-likelihood, with its gradient and its curvature.

The terms act on each row through channels: its log scale, any tilts of its shape, and any changes
in its odds of the point masses. A point holds each channel's slopes on the basis, then the shape's
vector, and then the log odds of each point mass against all other losses.

`MergedRows.loglik` cannot serve here: it merges equal rows, and every row has its own distribution.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from erlmix_dist._regression.blocks import Block, blocks_of
from erlmix_dist._regression.rows import Rows
from erlmix_dist._regression.terms import AnyShape, RowShapes, Terms
from erlmix_dist._support.types import Flags, Floats

_CHANNEL_STEP = 0.05  # of a finite difference


class Parts(NamedTuple):
    """A point, or several along a first axis."""

    slopes: Floats  # with shape (channels, basis)
    vector: Floats
    log_odds: Floats


class Scores(NamedTuple):
    """The log-likelihood of one loss in each row, with its derivatives. Rows are the last axis."""

    values: Floats
    by_channel: Floats
    by_shared: Floats  # the shape's vector, and then the log odds


class Expansion(NamedTuple):
    """The log-likelihood around a point."""

    point: Floats
    loglik: float
    gradient: Floats
    outer: Floats  # the sum of the outer products of the rows' scores
    information: Floats  # the same, mended where it would mislead


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Of these rows, for one family of shapes."""

    rows: Rows
    shape: AnyShape
    tilts: int = 0
    masses_vary: bool = False
    counts: Floats | None = None  # in place of the rows' own, whose basis stays

    @cached_property
    def _blocks(self) -> list[Block]:
        return blocks_of(self.rows, self.rows.counts if self.counts is None else self.counts)

    @property
    def channels(self) -> int:
        return 1 + self.tilts + self.masses_vary * len(self.rows.mass_features)

    @property
    def slope_count(self) -> int:
        return self.channels * self.rows.basis.size

    @property
    def size(self) -> int:
        """Of a point."""
        return self.slope_count + self.shape.start.size + self.rows.mass_amounts.size

    def split(self, points: Floats) -> Parts:
        """As views."""
        ends = [self.slope_count, self.slope_count + self.shape.start.size]
        slopes, vector, log_odds = np.split(points, ends, axis=-1)
        by_channel = slopes.reshape(*points.shape[:-1], self.channels, self.rows.basis.size)
        return Parts(by_channel, vector, log_odds)

    def joined(self, scale_slopes: Floats, vector: Floats, log_odds: Floats) -> Floats:
        """The point where the terms change nothing but the scale."""
        others = np.zeros(self.slope_count - scale_slopes.size)
        return np.concatenate([scale_slopes, others, vector, log_odds])

    def _scores(self, parts: Parts, block: Block, nudge: Floats | float = 0.0) -> Scores:
        """`nudge` is added to every row's channels."""
        channels = parts.slopes @ block.columns + np.reshape(nudge, (-1, 1))
        shapes = self.shape.for_rows(parts.vector, channels[1 : 1 + self.tilts])
        log_scales = channels[0] + block.offset
        shrink = np.exp(-log_scales)

        terms = shapes.terms(block.left * shrink, block.right * shrink)
        terms.values[:] -= log_scales * block.is_exact
        terms.by_log_scale[:] -= block.is_exact
        if parts.log_odds.size:
            log_odds = parts.log_odds[:, None]
            if self.masses_vary:
                log_odds = log_odds + self.rows.mass_features.T @ channels[1 + self.tilts :]
            terms, by_log_odds = self._with_masses(terms, block, shapes, shrink, np.exp(log_odds))
        elif block.is_truncated:
            terms = terms.given(shapes.terms(block.lower * shrink, block.upper * shrink))

        by_channel = [terms.by_log_scale[None], shapes.by_tilts(terms)]
        by_shared = terms.by_vector
        if parts.log_odds.size:
            by_shared = np.vstack([by_shared, by_log_odds])
        if self.masses_vary:
            by_channel.append(self.rows.mass_features @ by_log_odds)
        return Scores(terms.values, np.vstack(by_channel), by_shared)

    def _with_masses(
        self, seen: Terms, block: Block, shapes: RowShapes, shrink: Floats, odds: Floats
    ) -> tuple[Terms, Floats]:
        """Each row's terms within its window, and their slopes in the log odds.

        The odds of a point mass are against all the other losses in the data's widest window.
        """
        lowest, highest = self.rows.window
        widest = shapes.terms(lowest * shrink, highest * shrink)
        window = widest
        if block.is_narrower:
            window = shapes.terms(block.lower * shrink, block.upper * shrink)
        seen.values[block.is_on_mass] = -np.inf
        seen, by_seen = _plus_masses(seen.given(widest), odds, block.masses_seen)
        window, by_window = _plus_masses(window.given(widest), odds, block.masses_in_window)
        return seen.given(window), by_seen - by_window

    def _each_block(self, point: Floats) -> Iterator[tuple[Block, Scores]]:
        parts = self.split(point)
        for block in self._blocks:
            with np.errstate(all="ignore"):
                scores = self._scores(parts, block)
            yield block, scores

    def _totals(self, scored: Iterable[tuple[Block, Scores]]) -> tuple[float, Floats]:
        total = 0.0
        gradient = np.zeros(self.size)
        with np.errstate(all="ignore"):
            for block, scores in scored:
                total += float(scores.values @ block.counts)
                by_slopes = (scores.by_channel * block.counts) @ block.columns.T
                gradient[: self.slope_count] += by_slopes.ravel()
                gradient[self.slope_count :] += scores.by_shared @ block.counts
            is_finite = np.isfinite(total + gradient.sum())
        return (total, gradient) if is_finite else (-np.inf, np.zeros(self.size))

    def loglik(self, point: Floats) -> tuple[float, Floats]:
        """With its gradient. Where either fails, it is -inf."""
        return self._totals(self._each_block(point))

    def expansion(self, point: Floats) -> Expansion:
        """From one pass over the rows."""
        outer = np.zeros((point.size, point.size))
        between_channels = np.zeros((self.channels, self.channels))

        def noting_products() -> Iterator[tuple[Block, Scores]]:
            for block, scores in self._each_block(point):
                root_counts = np.sqrt(block.counts)
                by_channel = scores.by_channel * root_counts
                by_slope = (by_channel[:, None] * block.columns).reshape(-1, root_counts.size)
                stacked = np.vstack([by_slope, scores.by_shared * root_counts])
                outer[:] += stacked @ stacked.T
                between_channels[:] += by_channel @ by_channel.T
                yield block, scores

        loglik, gradient = self._totals(noting_products())
        # A row that decides a slope by itself has no score at the maximum. So each row is also
        # given the average row's information, in proportion to its leverage.
        information = outer.copy()
        slopes = slice(self.slope_count)
        per_row = between_channels / self.rows.counts.sum()
        information[slopes, slopes] += np.kron(per_row, self.rows.effect_sizes)
        # Whether a loss is on a point mass says next to nothing about the other losses. Under a
        # shape that is still wrong, the scores would say otherwise and hide the masses' effects.
        is_for_masses = self._is_for_masses()
        information *= is_for_masses[:, None] == is_for_masses
        return Expansion(point, loglik, gradient, outer, information)

    def _is_for_masses(self) -> Flags:
        """Which parameters of a point decide the probabilities of the point masses."""
        flags = np.zeros(self.size)
        parts = self.split(flags)
        parts.slopes[1 + self.tilts :] = 1
        parts.log_odds[:] = 1
        return flags > 0

    def observed_information(self, at: Expansion, scale_step: float) -> Floats:
        """Minus the second derivatives, by differences of the scores.

        The log density bends at the threshold, and `scale_step` must be wide enough to see that.
        Between log weights, the scores' outer products are already all but the same thing.
        """
        information = at.outer.copy()
        size = self.rows.basis.size
        for channel in range(self.channels):
            step = _CHANNEL_STEP if channel else scale_step
            its_slopes = slice(channel * size, (channel + 1) * size)
            information[its_slopes] = self._channel_information(at.point, channel, step)
        shared = self.slope_count
        information[shared:, :shared] = information[:shared, shared:].T
        return (information + information.T) / 2

    def _channel_information(self, point: Floats, channel: int, step: float) -> Floats:
        """The rows of the information that belong to one channel's slopes."""
        parts = self.split(point)
        nudge = step * np.eye(self.channels)[channel]
        total = np.zeros((self.rows.basis.size, point.size))
        for block in self._blocks:
            with np.errstate(all="ignore"):
                below = self._scores(parts, block, -nudge)
                above = self._scores(parts, block, nudge)
            weighted = block.columns * (block.counts / (2 * step))
            falls = below.by_channel - above.by_channel
            by_slopes = [(weighted * fall) @ block.columns.T for fall in falls]
            by_shared = weighted @ (below.by_shared - above.by_shared).T
            total += np.hstack([*by_slopes, by_shared])
        return total


def _plus_masses(continuous: Terms, odds: Floats, is_included: Flags) -> tuple[Terms, Floats]:
    """Terms with the odds of some point masses added, and their slopes in the log odds."""
    included = odds * is_included
    total = included.sum(axis=0)
    values = np.logaddexp(continuous.values, np.log(total))
    share = np.exp(continuous.values - values)
    by_log_odds = included * np.where(total > 0, np.exp(-values), 0.0)
    return Terms(values, share * continuous.by_log_scale, share * continuous.by_vector), by_log_odds
