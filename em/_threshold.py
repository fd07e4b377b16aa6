"""The splice at one threshold.

The tail enters the body's likelihood as one more component, of weight 1, so `tail_prob` is always
estimated together with the body. xi and sigma separate from the rest unless an interval or a
window starts in the body and ends inside the tail. Then the two are maximised in turn.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from erlmix_dist._jit import plain
from erlmix_dist._law import Law, normalise
from erlmix_dist._tally import Spans, Tally
from erlmix_dist._types import Floats
from erlmix_dist.em._compress import SEARCH, compress
from erlmix_dist.em._engine import Engine, Mixture
from erlmix_dist.em._search import Goal
from erlmix_dist.em._selection import Selection, select
from erlmix_dist.em._tail import TailData, tail_shares


@dataclass(frozen=True, eq=False)
class Splice:
    """A fitted body and tail. The body's `loglik` is that of all the rows."""

    threshold: float
    body: Mixture
    xi: float
    sigma: float
    converged: bool

    @property
    def tail_prob(self) -> float:
        return 1 / (1 + float(np.exp(self.body.log_weights).sum()))

    def law(self, lower: float, upper: float) -> Law:
        body = (normalise(self.body.log_weights), self.body.stages, self.body.theta)
        return Law.build(*body, lower, upper, self.threshold, self.tail_prob, self.xi, self.sigma)


class AtThreshold:
    """The data split at a threshold, with the tail's current estimate."""

    def __init__(
        self,
        tally: Tally,
        threshold: float,
        pareto: bool,
        theta_floor: float,
        near: Splice | None = None,
        accuracy: float = SEARCH,
    ) -> None:
        self.threshold, self.pareto, self.accuracy = threshold, pareto, accuracy
        body, excesses = _split(tally, threshold)
        self.engine = Engine(body, theta_floor, threshold)
        self.coupled = any(
            ((spans.right > threshold) & (spans.right < tally.upper)).any()
            for spans in (body.intervals, body.windows)
        )
        small, self._offset = compress(excesses, np.inf, accuracy)
        seen, signed = small.intervals, small.signed_spans()
        spans = np.column_stack(
            [signed.left, signed.right - signed.left, signed.counts, np.zeros(len(signed))]
        )
        self.tail = TailData(
            small.values, small.counts, plain(spans), small.upper, excesses.highest
        )
        if near is None:
            points = np.append(small.values, np.where(seen.right < np.inf, seen.right, seen.left))
            self.xi, self.sigma = 0.3, float(np.median(points[points > 0]))
        else:
            moved = near.sigma + near.xi * (threshold - near.threshold)
            self.xi, self.sigma = near.xi, max(moved, near.sigma / 10)
        self._fit_tail(self._with_straddlers(None))

    def _with_straddlers(self, body: Mixture | None) -> TailData:
        """The tail's own rows, and those that start in the body and end inside the tail."""
        if not self.coupled:
            return self.tail
        engine, threshold = self.engine, self.threshold
        lower = engine.tally.lower
        terms = engine.terms(threshold / 30 if body is None else body.theta, self.accuracy)
        rows = (terms.right > threshold) & (terms.right < engine.tally.upper)
        left = terms.spans[rows, 0]
        if body is None:
            below = self._odds() * np.maximum(threshold - left, 0) / (threshold - lower)
        else:
            share = np.exp(body.law(lower, threshold).log_between(left, threshold)[0])
            below = np.exp(body.log_weights).sum() * share
        more = np.column_stack(
            [0 * left, terms.right[rows] - threshold, terms.spans[rows, 2], below]
        )
        return replace(self.tail, spans=plain(np.vstack([self.tail.spans, more])))

    def _odds(self) -> float:
        """A first guess at the odds of body against tail."""
        body = self.engine.tally
        inside = body.counts.sum() + body.intervals.counts.sum()
        return float(inside / max(body.n - inside, 1.0))

    def _fit_tail(self, rows: TailData) -> None:
        found = (
            rows.fit_pareto(self.threshold) if self.pareto else rows.fit_gpd(self.xi, self.sigma)
        )
        self.xi, self.sigma, self.converged = found
        xi, sigma, threshold, top = self.xi, self.sigma, self.threshold, rows.top

        def share(right: Floats) -> Floats:
            return tail_shares(right - threshold, top, xi, sigma)

        self.engine.set_tail(share, self.tail.loglik(xi, sigma) + self._offset)

    def moved(self, body: Mixture) -> Mixture:
        """A body from another threshold, as a start here."""
        return Mixture(
            normalise(body.log_weights) + math.log(self._odds()), body.stages, body.theta
        )

    def couple(self, body: Mixture) -> Splice:
        """Maximise jointly over the tail, `tail_prob`, the weights and theta."""
        settled, tolerance = not self.coupled, 1e-2 if self.accuracy == SEARCH else 1e-8
        for _ in range(200 if self.coupled else 0):
            before = body.loglik
            self._fit_tail(self._with_straddlers(body))
            body = self.engine.newton(body, False, tolerance / 10, accuracy=self.accuracy)
            if settled := abs(body.loglik - before) < tolerance:
                break
        return Splice(self.threshold, body, self.xi, self.sigma, self.converged and settled)

    def refit(self, bodies: Sequence[Mixture], goal: Goal) -> Splice:
        """The best of these bodies here, with their stages held."""
        fitted = [self.engine.newton(self.moved(body), False, 0.003) for body in bodies]
        smooth = [body for body in fitted if not self.engine.spikes(body)]
        return self.couple(min(smooth, key=goal.score) if smooth else self.search(goal).best)

    def search(self, goal: Goal, seeds: Sequence[Mixture] = (), rivals: bool = False) -> Selection:
        """The body's order and stages, chosen afresh."""
        starts = [self.moved(seed) for seed in seeds]
        if self.coupled:
            starts.append(self.couple(select(self.engine, goal, False, starts).best).body)
        return select(self.engine, goal, rivals, starts)


def _split(tally: Tally, threshold: float) -> tuple[Tally, Tally]:
    """The rows that reach below the threshold, and the excesses of those wholly above it."""
    cut = int(np.searchsorted(tally.values, threshold, side="right"))
    below, above = [], []
    for spans in (tally.intervals, tally.windows):
        first = int(np.searchsorted(spans.left, threshold))
        below.append(Spans(spans.left[:first], spans.right[:first], spans.counts[:first]))
        left, right = spans.left[first:] - threshold, spans.right[first:] - threshold
        above.append(Spans(left, right, spans.counts[first:]))
    values, counts, top = tally.values, tally.counts, tally.upper - threshold
    return (
        Tally(values[:cut], counts[:cut], below[0], below[1], tally.lower, tally.upper),
        Tally(values[cut:] - threshold, counts[cut:], above[0], above[1], 0.0, top),
    )
