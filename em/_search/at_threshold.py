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

_FIRST_XI = 0.3
_LEAST_SIGMA_RATIO = 10  # a start from a higher threshold has at least that sigma over this
_FIRST_THETA_RATIO = 30  # before there is a body, rows are compressed for the threshold over this

# In log-likelihood. A search only ranks its candidates, and the final fit must be a maximum.
_REFIT_TOLERANCE = 0.003
_SEARCH_TOLERANCE = 1e-2
_FINAL_TOLERANCE = 1e-8
_MOST_TURNS = 200  # between the tail and the body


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
    only a first guess unless there is a model of `all_losses` to share them out by.
    """

    def __init__(
        self,
        merged: MergedRows,
        threshold: float,
        kind: SpliceKind,
        *,
        near: Splice | None = None,
        accuracy: float = SEARCH,
        all_losses: LossModel | None = None,
    ) -> None:
        self.threshold = threshold
        self.kind = kind
        self.accuracy = accuracy
        self._body_rows, excesses = _split(merged, threshold)
        self.coupled = any(
            ((spans.right > threshold) & (spans.right < merged.upper)).any()
            for spans in (self._body_rows.intervals, self._body_rows.windows)
        )
        compressed, self._offset = compress(excesses, GPD_DETAIL, accuracy)
        self.tail, typical_excess = _tail_data(compressed, excesses.highest)
        self._optimiser: Optimiser | None = None
        self.xi = _FIRST_XI
        self.sigma = typical_excess
        if near is not None:  # a GPD keeps its xi above another threshold, and moves its sigma
            moved_sigma = near.sigma + near.xi * (threshold - near.threshold)
            self.xi = near.xi
            self.sigma = max(moved_sigma, near.sigma / _LEAST_SIGMA_RATIO)
        self._fit_tail(self._with_straddlers(all_losses))

    def _with_straddlers(self, body: Candidate | LossModel | None) -> TailData:
        """The tail's own rows, and those that start in the body and end inside the tail."""
        if not self.coupled:
            return self.tail
        threshold = self.threshold
        detail = body if isinstance(body, Candidate) else threshold / _FIRST_THETA_RATIO
        spans = self.optimiser.nodes(detail, self.accuracy).spans
        spans = spans[(spans["right"] > threshold) & (spans["right"] < self._body_rows.upper)]
        straddlers = records(
            TAIL_SPAN,
            spans.size,
            width=spans["right"] - threshold,
            count=spans["count"],
            body=self._odds_below(spans["left"], body),
        )
        all_spans = np.concatenate([self.tail.spans, straddlers], dtype=TAIL_SPAN)
        return replace(self.tail, spans=all_spans)

    def _odds_below(self, left: Floats, body: Candidate | LossModel | None) -> Floats:
        """P(left < X <= threshold) over P(X > threshold).

        It comes from a body, from a model of all the losses, or else from an even spread.
        """
        threshold = self.threshold
        lower = self._body_rows.lower
        if body is None:
            return self._odds() * np.maximum(threshold - left, 0) / (threshold - lower)
        if isinstance(body, Candidate):
            share = np.exp(body.model(lower, threshold).log_between(left, threshold)[0])
            return np.exp(body.log_weights).sum() * share
        return np.exp(body.log_between(left, threshold) - body.logsf(threshold))[0]

    def _odds(self) -> float:
        """A first guess at the odds of body against tail."""
        body = self._body_rows
        inside = body.counts.sum() + body.intervals.counts.sum()
        return float(inside / max(body.n - inside, 1.0))

    def _fit_tail(self, rows: TailData) -> None:
        if self.kind.pareto:
            self.xi, self.sigma, self.converged = rows.fit_pareto(self.threshold)
        else:
            self.xi, self.sigma, self.converged = rows.fit_gpd(self.xi, self.sigma)
        self.rows = rows
        if self._optimiser is not None:
            self._hand_over(self._optimiser)

    def _hand_over(self, optimiser: Optimiser) -> None:
        """Tell the body's optimiser about the tail as it now stands."""
        xi = self.xi
        sigma = self.sigma

        def share_up_to(right: Floats) -> Floats:
            return tail_shares(right - self.threshold, self.tail.top, xi, sigma)

        optimiser.set_tail(share_up_to, self.tail_loglik)

    @property
    def tail_loglik(self) -> float:
        """Of the rows that are wholly in the tail, given that they are."""
        return self.tail.loglik(self.xi, self.sigma) + self._offset

    @property
    def optimiser(self) -> Optimiser:
        """For the body. It is made on first use, because the tail alone seldom needs it."""
        if self._optimiser is None:
            kind = self.kind
            self._optimiser = make_optimiser(
                self._body_rows, kind.separate, kind.theta_floor, self.threshold
            )
            self._hand_over(self._optimiser)
        return self._optimiser

    def moved(self, body: Candidate) -> Candidate:
        """A body from another threshold, as a start here."""
        return Candidate(
            normalise(body.log_weights) + math.log(self._odds()), body.stages, body.scales
        )

    def couple(self, body: Candidate) -> Splice:
        """Maximise jointly over the tail, `tail_prob`, the weights and theta.

        Tail and body take turns, because each has its own quick optimiser.
        """
        tolerance = _SEARCH_TOLERANCE if self.accuracy == SEARCH else _FINAL_TOLERANCE
        settled = not self.coupled
        for _ in range(_MOST_TURNS):
            if settled:
                break
            before = body.loglik
            self._fit_tail(self._with_straddlers(body))
            body = self.optimiser.newton(
                body, free=False, tolerance=tolerance / 10, accuracy=self.accuracy
            )
            settled = abs(body.loglik - before) < tolerance
        return Splice(self.threshold, body, self.xi, self.sigma, self.converged and settled)

    def refit(self, bodies: Sequence[Candidate], objective: Objective) -> Splice:
        """The best of these bodies here, with their stages fixed."""
        fitted = [
            self.optimiser.newton(self.moved(body), free=False, tolerance=_REFIT_TOLERANCE)
            for body in bodies
        ]
        without_spikes = [body for body in fitted if not self.optimiser.spikes(body)]
        if not without_spikes:
            return self.couple(self.search(objective).best)
        return self.couple(min(without_spikes, key=objective.score))

    def search(
        self, objective: Objective, seeds: Sequence[Candidate] = (), *, thorough: bool = False
    ) -> Selection:
        """The body's order and stages, chosen afresh."""
        starts = [self.moved(seed) for seed in seeds]
        if self.coupled:  # a first search improves the tail, on which the body depends
            first = select(self.optimiser, objective, thorough=False, seeds=starts)
            starts.append(self.couple(first.best).body)
        return select(self.optimiser, objective, thorough=thorough, seeds=starts)


def _tail_data(excesses: MergedRows, highest: float) -> tuple[TailData, float]:
    """The excesses as the tail's optimiser takes them, and their median."""
    signed = excesses.signed_spans()
    widths = signed.right - signed.left
    spans = records(TAIL_SPAN, len(signed), start=signed.left, width=widths, count=signed.counts)
    intervals = excesses.intervals
    known_ends = np.where(intervals.right < np.inf, intervals.right, intervals.left)
    amounts = np.append(excesses.values, known_ends)
    typical = float(np.median(amounts[amounts > 0]))
    data = TailData(excesses.values, excesses.counts, spans, excesses.upper, highest, typical)
    return data, typical


def _split(merged: MergedRows, threshold: float) -> tuple[MergedRows, MergedRows]:
    """The rows that reach below the threshold, and the excesses of those wholly above it."""
    cut = 0  # with no body, a loss on the threshold has only the tail to belong to
    if threshold > merged.lower:
        cut = int(np.searchsorted(merged.values, threshold, "right"))
    intervals_below, intervals_above = _split_spans(merged.intervals, threshold)
    windows_below, windows_above = _split_spans(merged.windows, threshold)
    values = merged.values
    counts = merged.counts
    body = MergedRows(
        values[:cut], counts[:cut], intervals_below, windows_below, merged.lower, merged.upper
    )
    top = merged.upper - threshold
    excesses = MergedRows(
        values[cut:] - threshold, counts[cut:], intervals_above, windows_above, 0.0, top
    )
    return body, excesses


def _split_spans(spans: Spans, threshold: float) -> tuple[Spans, Spans]:
    """Those that start below the threshold, and the others as excesses over it."""
    cut = int(np.searchsorted(spans.left, threshold))
    below = Spans(spans.left[:cut], spans.right[:cut], spans.counts[:cut])
    above = Spans(spans.left[cut:] - threshold, spans.right[cut:] - threshold, spans.counts[cut:])
    return below, above
