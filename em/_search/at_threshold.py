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

from erlmix_dist._data.compression import GPD_DETAIL, SEARCH, compress
from erlmix_dist._data.merged import MergedRows, Spans
from erlmix_dist._model.logs import normalise
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._support.jit import records
from erlmix_dist._support.types import Floats
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.optimiser import Optimiser
from erlmix_dist.em._engine.tail import TAIL_SPAN, TailData, tail_shares
from erlmix_dist.em._search.objective import Objective
from erlmix_dist.em._search.selection import Selection, make_optimiser, select


@dataclass(frozen=True)
class SpliceKind:
    """The kind of splice to fit."""

    pareto: bool = False
    separate: bool = False
    theta_floor: float = 0.0


@dataclass(frozen=True, eq=False)
class Splice:
    """A fitted body and tail. The body's `loglik` is that of all the rows."""

    threshold: float
    body: Candidate
    xi: float
    sigma: float
    converged: bool

    @property
    def tail_prob(self) -> float:
        return 1 / (1 + float(np.exp(self.body.log_weights).sum()))

    def model(self, lower: float, upper: float) -> LossModel:
        body = (normalise(self.body.log_weights), self.body.stages, self.body.scales)
        return LossModel.build(
            *body, lower, upper, (self.threshold, self.tail_prob, self.xi, self.sigma)
        )


class AtThreshold:
    """The data split at a threshold, with the tail's current estimate.

    That starts from `near`, a splice at another threshold. If rows straddle the threshold, it is
    only a first guess unless `whole` gives a model of all the losses to share them out by.
    """

    def __init__(
        self,
        merged: MergedRows,
        threshold: float,
        form: SpliceKind,
        near: Splice | None = None,
        accuracy: float = SEARCH,
        whole: LossModel | None = None,
    ) -> None:
        self.threshold, self.form, self.accuracy = threshold, form, accuracy
        body, excesses = _split(merged, threshold)
        self._body_rows = body
        self.coupled = any(
            ((spans.right > threshold) & (spans.right < merged.upper)).any()
            for spans in (body.intervals, body.windows)
        )
        small, self._offset = compress(excesses, GPD_DETAIL, accuracy)
        seen, signed = small.intervals, small.signed_spans()
        width = signed.right - signed.left
        spans = records(TAIL_SPAN, len(signed), start=signed.left, width=width, count=signed.counts)
        points = np.append(small.values, np.where(seen.right < np.inf, seen.right, seen.left))
        typical = float(np.median(points[points > 0]))
        self.tail = TailData(
            small.values, small.counts, spans, small.upper, excesses.highest, typical
        )
        self._optimiser: Optimiser | None = None
        if near is None:
            self.xi, self.sigma = 0.3, typical
        else:
            moved = near.sigma + near.xi * (threshold - near.threshold)
            self.xi, self.sigma = near.xi, max(moved, near.sigma / 10)
        self._fit_tail(self._with_straddlers(whole))

    def _with_straddlers(self, body: Candidate | LossModel | None) -> TailData:
        """The tail's own rows, and those that start in the body and end inside the tail.

        They are shared out by a body, by a model of all the losses, or else evenly.
        """
        if not self.coupled:
            return self.tail
        threshold, lower, upper = self.threshold, self._body_rows.lower, self._body_rows.upper
        near = body if isinstance(body, Candidate) else threshold / 30
        spans = self.optimiser.nodes(near, self.accuracy).spans
        spans = spans[(spans["right"] > threshold) & (spans["right"] < upper)]
        left, width = spans["left"], spans["right"] - threshold
        if body is None:
            below = self._odds() * np.maximum(threshold - left, 0) / (threshold - lower)
        elif isinstance(body, Candidate):
            share = np.exp(body.model(lower, threshold).log_between(left, threshold)[0])
            below = np.exp(body.log_weights).sum() * share
        else:
            below = np.exp(body.log_between(left, threshold) - body.logsf(threshold))[0]
        more = records(TAIL_SPAN, left.size, width=width, count=spans["count"], body=below)
        return replace(self.tail, spans=np.concatenate([self.tail.spans, more], dtype=TAIL_SPAN))

    def _odds(self) -> float:
        """A first guess at the odds of body against tail."""
        body = self._body_rows
        inside = body.counts.sum() + body.intervals.counts.sum()
        return float(inside / max(body.n - inside, 1.0))

    def _fit_tail(self, rows: TailData) -> None:
        found = (
            rows.fit_pareto(self.threshold)
            if self.form.pareto
            else rows.fit_gpd(self.xi, self.sigma)
        )
        self.xi, self.sigma, self.converged = found
        self.rows = rows
        if self._optimiser is not None:
            self._hand_over(self._optimiser)

    def _hand_over(self, optimiser: Optimiser) -> None:
        xi, sigma, threshold, top = self.xi, self.sigma, self.threshold, self.tail.top

        def share(right: Floats) -> Floats:
            return tail_shares(right - threshold, top, xi, sigma)

        optimiser.set_tail(share, self.tail_loglik)

    @property
    def tail_loglik(self) -> float:
        """Of the rows that are wholly in the tail, given that they are."""
        return self.tail.loglik(self.xi, self.sigma) + self._offset

    @property
    def optimiser(self) -> Optimiser:
        """For the body. It is made on first use, because the tail alone seldom needs it."""
        if self._optimiser is None:
            form = self.form
            self._optimiser = make_optimiser(
                self._body_rows, form.separate, form.theta_floor, self.threshold
            )
            self._hand_over(self._optimiser)
        return self._optimiser

    def moved(self, body: Candidate) -> Candidate:
        """A body from another threshold, as a start here."""
        return Candidate(
            normalise(body.log_weights) + math.log(self._odds()), body.stages, body.scales
        )

    def couple(self, body: Candidate) -> Splice:
        """Maximise jointly over the tail, `tail_prob`, the weights and theta."""
        settled, tolerance = not self.coupled, 1e-2 if self.accuracy == SEARCH else 1e-8
        for _ in range(200 if self.coupled else 0):
            before = body.loglik
            self._fit_tail(self._with_straddlers(body))
            body = self.optimiser.newton(body, False, tolerance / 10, accuracy=self.accuracy)
            if settled := abs(body.loglik - before) < tolerance:
                break
        return Splice(self.threshold, body, self.xi, self.sigma, self.converged and settled)

    def refit(self, bodies: Sequence[Candidate], objective: Objective) -> Splice:
        """The best of these bodies here, with their stages held."""
        fitted = [self.optimiser.newton(self.moved(body), False, 0.003) for body in bodies]
        smooth = [body for body in fitted if not self.optimiser.spikes(body)]
        return self.couple(
            min(smooth, key=objective.score) if smooth else self.search(objective).best
        )

    def search(
        self, objective: Objective, seeds: Sequence[Candidate] = (), rivals: bool = False
    ) -> Selection:
        """The body's order and stages, chosen afresh."""
        starts = [self.moved(seed) for seed in seeds]
        if self.coupled:
            starts.append(self.couple(select(self.optimiser, objective, False, starts).best).body)
        return select(self.optimiser, objective, rivals, starts)


def _split(merged: MergedRows, threshold: float) -> tuple[MergedRows, MergedRows]:
    """The rows that reach below the threshold, and the excesses of those wholly above it."""
    # With no body, a loss on the threshold has only the tail to belong to.
    cut = int(np.searchsorted(merged.values, threshold, "right")) if threshold > merged.lower else 0
    below, above = [], []
    for spans in (merged.intervals, merged.windows):
        first = int(np.searchsorted(spans.left, threshold))
        below.append(Spans(spans.left[:first], spans.right[:first], spans.counts[:first]))
        left, right = spans.left[first:] - threshold, spans.right[first:] - threshold
        above.append(Spans(left, right, spans.counts[first:]))
    values, counts, top = merged.values, merged.counts, merged.upper - threshold
    return (
        MergedRows(values[:cut], counts[:cut], below[0], below[1], merged.lower, merged.upper),
        MergedRows(values[cut:] - threshold, counts[cut:], above[0], above[1], 0.0, top),
    )
