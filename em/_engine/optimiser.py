"""The optimisers as the searches see them: a candidate goes in, and a better one comes out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from erlmix_dist._data.compression import SEARCH, Detail, compress, gauss_nodes
from erlmix_dist._data.merged import MergedRows, Spans
from erlmix_dist._support.jit import records
from erlmix_dist._support.types import Flags, Floats
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.iscad import SOLVE, penalised_em
from erlmix_dist.em._engine.likelihood import loglik_of, merge_losses
from erlmix_dist.em._engine.limits import steepest_stage
from erlmix_dist.em._engine.newton import newton
from erlmix_dist.em._engine.records import (
    POINT,
    SPAN,
    Components,
    Limits,
    Nodes,
)

MAX_FITTED_STAGE = 10**8
_BLOCK = 20_000  # spans at a time, where none is compressed


@dataclass(eq=False)
class Optimiser:
    """Fits candidates with a common scale to one data set, compressed as that scale needs.

    For a splice, `merged` holds the rows that reach below `threshold`, and `set_tail` supplies the
    rest. The tail is one more component, of weight 1, so the same search fits both.
    """

    merged: MergedRows
    theta_floor: float = 0.0
    threshold: float | None = None
    separate: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self.cut = self.merged.upper if self.threshold is None else self.threshold
        self.reach = self.merged.reach if self.threshold is None else float(self.threshold)
        self.theta_min = max(float(self.theta_floor), self.reach / MAX_FITTED_STAGE)
        self.theta_max = max(1e4 * self.reach, self.theta_min)
        self._narrowest = math.sqrt(self.reach * self.theta_floor)
        self._nodes: dict[tuple[int, float], Nodes] = {}
        self._tail_share: Callable[[Floats], Floats] = np.zeros_like
        self._breaks = np.array([] if self.threshold is None else [self.threshold])
        self._tail_loglik = 0.0
        self._sharpness = 1.0  # a factor on the compression's tolerance

    def set_tail(self, share: Callable[[Floats], Floats], loglik: float) -> None:
        """Give the tail's share below any amount, and the log-likelihood of rows wholly in it."""
        self._tail_share, self._tail_loglik = share, loglik
        for nodes in self._nodes.values():
            nodes.spans["tail_share"] = share(nodes.spans["right"])

    @property
    def _constant(self) -> float:
        """The part of the log-likelihood that no node stands for."""
        return self._tail_loglik

    def _grade(self, components: Components | Candidate) -> int:
        """How finely to compress for these components: the power of 2 that theta is near."""
        return min(math.floor(math.log2(components.scales[0] / self.reach) + 0.3183), 0)

    def _detail(self, grade: int) -> Detail:
        return Detail(theta=self.reach * 2.0**grade)

    def _limits(self, grade: int | None) -> Limits:
        """As far as the nodes of this grade serve. None is as far as any do."""
        least = 0.0 if grade is None else self.reach * 2.0 ** (grade - 1)
        return Limits(
            False, max(least, self.theta_min), self.theta_max, self.reach, self._narrowest
        )

    def _outgrown(self, components: Components, limits: Limits) -> bool:
        """Whether the components have reached a limit that finer nodes would lift."""
        least = limits.least_scale
        return least > self.theta_min and not components.scales[0] > least * (1 + 1e-6)

    def _clipped(self, start: Candidate) -> Components:
        components = start.components()
        components.scales[:] = min(max(start.theta, self.theta_min), self.theta_max)
        return components

    def _penalty(self, stages: Floats) -> float:
        return 0.0

    def restaged(self, candidate: Candidate, stages: Floats) -> Candidate:
        """The candidate with other stages, not yet refitted."""
        return Candidate(candidate.log_weights, stages, candidate.scales)

    def nodes(self, near: Components | Candidate | float, accuracy: float = SEARCH) -> Nodes:
        """The data, compressed for components like these, or for this common scale."""
        if not isinstance(near, Components | Candidate):
            near = Candidate.common(np.zeros(1), np.ones(1), near)
        key = (self._grade(near), accuracy)
        if key not in self._nodes:
            self._nodes[key] = self._compress(self._detail(key[0]), accuracy)
        return self._nodes[key]

    def _compress(self, detail: Detail, accuracy: float) -> Nodes:
        small, offset = compress(self.merged, detail, accuracy * self._sharpness, self._breaks)
        return self._as_nodes(small.values, small.counts, small.signed_spans(), offset)

    def _as_nodes(self, values: Floats, counts: Floats, signed: Spans, offset: float) -> Nodes:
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
        return Nodes(
            points, spans, float(self.merged.lower), float(self.cut - self.merged.lower), offset
        )

    def sharpen_for(self, candidate: Candidate, accuracy: float = SEARCH) -> bool:
        """Compress less from now on if the nodes misstate this candidate's likelihood.

        An optimiser seeks out their errors: at a clump of intervals, or at the kink that a
        component with a huge weight puts in the windows' log mass. Exact values need no such check,
        because their rule's error is bounded.
        """
        merged = self.merged
        if max(len(merged.windows), len(merged.intervals)) <= 4 or self._sharpness < 1e-10:
            return False

        def loglik(nodes: Nodes) -> float:
            return loglik_of(nodes, candidate.components())

        nodes, signed = self.nodes(candidate, accuracy), merged.signed_spans()
        detail = self._detail(self._grade(candidate))
        values = gauss_nodes(
            merged.values, merged.counts, detail, accuracy * self._sharpness, self._breaks
        )
        exact = loglik(self._as_nodes(*values, signed[:0], 0.0))
        for first in range(0, len(signed), _BLOCK):
            exact += loglik(
                self._as_nodes(np.empty(0), np.empty(0), signed[first : first + _BLOCK], 0.0)
            )
        if abs(loglik(nodes) + nodes.offset - exact) < (1.0 if accuracy == SEARCH else 0.02):
            return False
        self._sharpness *= 1e-2
        self._nodes.clear()
        return True

    def newton(
        self,
        start: Candidate,
        free: Flags | bool,
        tolerance: float = 0.01,
        max_steps: int = 60,
        accuracy: float = SEARCH,
    ) -> Candidate:
        """Maximise the likelihood over the weights, the scales and the `free` stages."""
        components = self._clipped(start)
        members, mask = np.empty(start.order), np.full(start.order, free)
        for _ in range(30):
            nodes, limits = self.nodes(components, accuracy), self._limits(self._grade(components))
            merit, converged = newton(
                nodes, components, mask, limits, tolerance, max_steps, members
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
        """The iSCAD EM, and the log-likelihood before each of its steps and after the last."""
        history, near = np.empty(max_steps + 1), self._clipped(start)
        while True:
            components, nodes = self._clipped(start), self.nodes(near, accuracy)
            order, steps, converged = penalised_em(
                nodes, components, float(lam), rule, self._limits(None), tolerance, history
            )
            if order == 0 or not math.isfinite(history[steps]):
                raise ValueError("EM broke down: the data may not identify a fit from this start.")
            if not components.scales[0] < self._limits(self._grade(near)).least_scale:
                break
            near = components  # theta fell below what these nodes serve, so repeat on finer ones
        history = history[: steps + 1] + nodes.offset + self._constant
        log_weights, stages, scales = (field[:order] for field in components)
        result = Candidate(log_weights, stages, scales, history[-1], converged)
        return replace(result, penalty=self._penalty(stages)), history

    def merges(self, candidate: Candidate, most: int) -> list[Candidate]:
        """The `most` best ways to merge two neighbours, not yet refitted."""
        nodes = self.nodes(candidate)
        losses, log_weights, stages = merge_losses(nodes, candidate.components())
        return [
            candidate.replacing(slice(j, j + 2), log_weights[j : j + 1], stages[j : j + 1])
            for j in losses.argsort(kind="stable")[:most]
        ]

    def spikes(self, candidate: Candidate) -> bool:
        """Whether a stage far beyond a right truncation point makes a spike of the ties there."""
        lower = float(self.merged.lower)
        for j in range(candidate.order) if self.separate else [candidate.stages.argmax()]:
            steepest = steepest_stage(lower, self.cut - lower, self._narrowest, candidate.scales[j])
            if candidate.order > 1 and candidate.stages[j] > steepest + math.sqrt(steepest):
                return True
        return False

    def complete_size(self, candidate: Candidate) -> float:
        """`MergedRows.complete_size` under this candidate."""
        if len(self.merged.windows) == 1:
            return self.merged.n
        return self.merged.complete_size(candidate.model(self.merged.lower, self.cut)).item()
