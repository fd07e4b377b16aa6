"""The optimisers as the searches see them: a candidate goes in, and a better one comes out.

They work on compressed data, or *nodes*. Narrow components need finer nodes than wide ones, so
nodes come in *grades*, each made when it is first needed. A fit that outgrows its grade is
continued on a finer one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from erlmix_dist._data.compression import SEARCH, Detail, compress, gauss_nodes
from erlmix_dist._data.merged import MergedRows, Spans
from erlmix_dist._support.jit import records
from erlmix_dist._support.types import Flags, Floats
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.iscad import SOLVE, penalised_em
from erlmix_dist.em._engine.likelihood import loglik_of
from erlmix_dist.em._engine.limits import steepest_stage
from erlmix_dist.em._engine.newton import newton
from erlmix_dist.em._engine.records import POINT, SPAN, Components, Limits, Nodes
from erlmix_dist.em._engine.trials import merge_losses

MAX_FITTED_STAGE = 10**8
ON_LIMIT = 1e-6  # a scale or a stage within this share of its limit has reached it

_LARGEST_THETA = 1e4  # as a multiple of the largest amount
# Grade g is used from log2(theta / reach) = g - this. It is no round number, so a theta that is a
# round share of the reach does not fall on the border between two grades.
_GRADE_OFFSET = 0.3183
_MOST_GRADES = 30  # that one fit may pass through

# For `sharpen_for`.
_FEW_SPANS = 4  # with no more intervals than this, and no more windows, the nodes are not checked
_SEARCH_ERROR = 1.0  # what the nodes may get wrong in the log-likelihood, during a search
_FINE_ERROR = 0.02  # and at any other accuracy
_SHARPENING = 1e-2  # each failed check multiplies the compression's tolerance by this...
_LEAST_TOLERANCE_FACTOR = 1e-10  # ...until the product is below this
_BLOCK = 20_000  # spans at a time, where none is compressed


@dataclass(eq=False)
class Optimiser:
    """Fits candidates with a common scale to one data set, compressed as that scale needs.

    For a splice, `merged` holds the rows that reach below `threshold`, and `set_tail` supplies the
    rest. The tail is one more component, of weight 1, so the same search fits both.

    Attributes
    ----------
    theta_floor : float
        The least scale that the ties in the data allow, or 0.
    cut : float
        The amount at which the components are truncated: the threshold, or the windows' upper end.
    reach : float
        The largest amount that the components must describe.
    theta_min, theta_max : float
        The bounds on the scale.
    """

    merged: MergedRows
    theta_floor: float = 0.0
    threshold: float | None = None
    separate: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.threshold is None:
            self.cut = self.merged.upper
            self.reach = self.merged.reach
            self._breaks = np.empty(0)
        else:
            self.cut = self.threshold
            self.reach = float(self.threshold)
            self._breaks = np.array([self.threshold])  # no node stands for rows on both sides
        self.theta_min = max(float(self.theta_floor), self.reach / MAX_FITTED_STAGE)
        self.theta_max = max(_LARGEST_THETA * self.reach, self.theta_min)
        self._narrowest = math.sqrt(self.reach * self.theta_floor)
        self._nodes: dict[tuple[int, float], Nodes] = {}  # by grade and accuracy
        self._tail_share: Callable[[Floats], Floats] = np.zeros_like
        self._tail_loglik = 0.0
        self._tolerance_factor = 1.0  # on the compression's tolerance

    def set_tail(self, share: Callable[[Floats], Floats], loglik: float) -> None:
        """Give the tail's share below any amount, and the log-likelihood of rows wholly in it."""
        self._tail_share = share
        self._tail_loglik = loglik
        for nodes in self._nodes.values():
            nodes.spans["tail_share"] = share(nodes.spans["right"])

    # Fitting.

    def newton(
        self,
        start: Candidate,
        free: Flags | bool,
        tolerance: float = 0.01,
        max_steps: int = 60,
        accuracy: float = SEARCH,
    ) -> Candidate:
        """Maximise the merit over the weights, the scales and the `free` stages.

        `free` is one flag for all the stages, or one for each. `tolerance` is in log-likelihood.

        Returns
        -------
        Candidate
            With the same order, and with its log-likelihood and its members.
        """
        components = self._clipped(start)
        members = np.empty(start.order)
        is_free = np.full(start.order, free)
        for _ in range(_MOST_GRADES):
            nodes = self.nodes(components, accuracy)
            limits = self._limits(self._grade(components))
            merit, converged = newton(
                nodes, components, is_free, limits, tolerance, max_steps, members
            )
            if not self._outgrown(components, limits):
                break
        penalty = self._penalty(components.stages)
        loglik = merit + penalty + nodes.offset + self._constant
        return Candidate(*components, loglik, converged, members, penalty)

    def em(
        self,
        start: Candidate,
        lam: float,
        tolerance: float,
        max_steps: int,
        rule: int = SOLVE,
        accuracy: float = SEARCH,
    ) -> tuple[Candidate, Floats]:
        """Run the iSCAD EM, with the threshold `lam` on weights and this `rule` for the scales.

        Returns
        -------
        Candidate
            The surviving components, with their log-likelihood but not their members.
        history : (steps + 1,) array
            The log-likelihood before each step and after the last.
        """
        history = np.empty(max_steps + 1)
        near = self._clipped(start)
        while True:
            components = self._clipped(start)
            nodes = self.nodes(near, accuracy)
            order, steps, converged = penalised_em(
                nodes, components, float(lam), rule, self._limits(grade=None), tolerance, history
            )
            if order == 0 or not math.isfinite(history[steps]):
                raise ValueError("EM broke down: the data may not identify a fit from this start.")
            if not components.scales[0] < self._limits(self._grade(near)).least_scale:
                break
            near = components  # theta fell below what these nodes serve, so repeat on finer ones
        history = history[: steps + 1] + nodes.offset + self._constant
        log_weights, stages, scales = (field[:order] for field in components)
        penalty = self._penalty(stages)
        fitted = Candidate(log_weights, stages, scales, history[-1], converged, penalty=penalty)
        return fitted, history

    # Changing and judging a candidate.

    def restaged(self, candidate: Candidate, stages: Floats) -> Candidate:
        """Return the candidate with other stages, not yet refitted."""
        return Candidate(candidate.log_weights, stages, candidate.scales)

    def merges(self, candidate: Candidate, most: int) -> list[Candidate]:
        """Return the `most` best ways to merge two neighbours, best first, not yet refitted."""
        nodes = self.nodes(candidate)
        losses, log_weights, stages = merge_losses(nodes, candidate.components())
        return [
            candidate.replacing(slice(j, j + 2), log_weights[j : j + 1], stages[j : j + 1])
            for j in losses.argsort(kind="stable")[:most]
        ]

    def spikes(self, candidate: Candidate) -> bool:
        """Whether a stage far beyond a right truncation point makes a spike of the ties there."""
        if candidate.order <= 1:
            return False
        lower = float(self.merged.lower)
        # With a common scale, the largest stage is the steepest.
        suspects = range(candidate.order) if self.separate else [candidate.stages.argmax()]
        for j in suspects:
            steepest = steepest_stage(lower, self.cut - lower, self._narrowest, candidate.scales[j])
            if candidate.stages[j] > steepest + math.sqrt(steepest):
                return True
        return False

    def complete_size(self, candidate: Candidate) -> float:
        """Return the sample size if no row's window had hidden any loss, under this candidate."""
        if len(self.merged.windows) == 1:
            return self.merged.n
        return self.merged.complete_size(candidate.model(self.merged.lower, self.cut)).item()

    # Compressing the data.

    def nodes(self, near: Components | Candidate | float, accuracy: float = SEARCH) -> Nodes:
        """Return the data, compressed for components like these, or for this common scale."""
        if not isinstance(near, Components | Candidate):
            near = Candidate.common(np.zeros(1), np.ones(1), theta=near)
        grade = self._grade(near)
        if (grade, accuracy) not in self._nodes:
            self._nodes[grade, accuracy] = self._compress(self._detail(grade), accuracy)
        return self._nodes[grade, accuracy]

    def sharpen_for(self, candidate: Candidate, accuracy: float = SEARCH) -> bool:
        """Compress less from now on if the nodes misstate this candidate's likelihood.

        An optimiser seeks out their errors: at a clump of intervals, or at the kink that a
        component with a huge weight puts in the windows' log mass. Exact values need no such check,
        because their rule's error is bounded.

        Returns
        -------
        bool
            Whether the nodes have changed, so that the candidate should be fitted again.
        """
        has_few_spans = max(len(self.merged.windows), len(self.merged.intervals)) <= _FEW_SPANS
        if has_few_spans or self._tolerance_factor < _LEAST_TOLERANCE_FACTOR:
            return False
        nodes = self.nodes(candidate, accuracy)
        on_nodes = loglik_of(nodes, candidate.components()) + nodes.offset
        error = abs(on_nodes - self._loglik_with_every_span(candidate, accuracy))
        allowed = _SEARCH_ERROR if accuracy == SEARCH else _FINE_ERROR
        if error < allowed:
            return False
        self._tolerance_factor *= _SHARPENING
        self._nodes.clear()
        return True

    def _loglik_with_every_span(self, candidate: Candidate, accuracy: float) -> float:
        """The log-likelihood with only the exact values compressed."""
        merged = self.merged
        components = candidate.components()
        spans = merged.signed_spans()
        detail = self._detail(self._grade(candidate))
        tolerance = accuracy * self._tolerance_factor
        values, counts = gauss_nodes(merged.values, merged.counts, detail, tolerance, self._breaks)
        loglik = loglik_of(self._as_nodes(values, counts, spans[:0]), components)
        for first in range(0, len(spans), _BLOCK):
            block = self._as_nodes(np.empty(0), np.empty(0), spans[first : first + _BLOCK])
            loglik += loglik_of(block, components)
        return loglik

    def _compress(self, detail: Detail, accuracy: float) -> Nodes:
        tolerance = accuracy * self._tolerance_factor
        rows, offset = compress(self.merged, detail, tolerance, self._breaks)
        return self._as_nodes(rows.values, rows.counts, rows.signed_spans(), offset)

    def _as_nodes(
        self, values: Floats, counts: Floats, signed: Spans, offset: float = 0.0
    ) -> Nodes:
        """Exact values, and spans with signed counts, in the form that the kernels take."""
        points = records(POINT, values.size, amount=values, log_amount=np.log(values), count=counts)
        spans = records(
            SPAN,
            len(signed),
            left=signed.left,
            width=np.minimum(signed.right, self.cut) - signed.left,
            count=signed.counts,
            right=signed.right,
            tail_share=self._tail_share(signed.right),
        )
        lower = self.merged.lower
        return Nodes(points, spans, float(lower), float(self.cut - lower), offset)

    # What `SeparateOptimiser` does differently.

    @property
    def _constant(self) -> float:
        """The part of the log-likelihood that no node stands for."""
        return self._tail_loglik

    def _grade(self, components: Components | Candidate) -> int:
        """How finely to compress for these components: the power of 2 near theta / reach."""
        return min(math.floor(math.log2(components.scales[0] / self.reach) + _GRADE_OFFSET), 0)

    def _detail(self, grade: int) -> Detail:
        """The narrowest components that the nodes of this grade are made for."""
        return Detail(theta=self.reach * 2.0**grade)

    def _limits(self, grade: int | None) -> Limits:
        """As far as the nodes of this grade serve. None is as far as any do."""
        least_scale = self.theta_min
        if grade is not None:
            least_scale = max(self.reach * 2.0 ** (grade - 1), self.theta_min)
        return Limits(
            separate=False,
            least_scale=least_scale,
            largest_scale=self.theta_max,
            reach=self.reach,
            narrowest=self._narrowest,
        )

    def _outgrown(self, components: Components, limits: Limits) -> bool:
        """Whether the components have reached a limit that finer nodes would lift."""
        is_clear = components.scales[0] > limits.least_scale * (1 + ON_LIMIT)
        return limits.least_scale > self.theta_min and not is_clear

    def _clipped(self, start: Candidate) -> Components:
        """A copy for the kernels, with its scales within their bounds."""
        components = start.components()
        components.scales[:] = min(max(start.theta, self.theta_min), self.theta_max)
        return components

    def _penalty(self, stages: Floats) -> float:
        """The log-likelihood less the merit."""
        return 0.0
