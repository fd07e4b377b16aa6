"""The optimisers as the searches see them: a candidate goes in, and a better one comes out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from erlmix_dist._data.compression import SEARCH, compress
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._support.jit import records
from erlmix_dist._support.types import Flags, Floats
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.iscad import SOLVE, penalised_em
from erlmix_dist.em._engine.likelihood import log_likelihood, merge_losses
from erlmix_dist.em._engine.limits import steepest_stage
from erlmix_dist.em._engine.newton import newton
from erlmix_dist.em._engine.records import (
    POINT,
    SPAN,
    Components,
    Limits,
    Nodes,
    new_responsibilities,
)

MAX_FITTED_STAGE = 10**8


@dataclass(eq=False)
class Optimiser:
    """Fits candidates to one data set, compressed for whichever scale is in use.

    For a splice, `merged` holds the rows that reach below `threshold`, and `set_tail` supplies the
    rest. The tail is one more component, of weight 1, so the same search fits both.
    """

    merged: MergedRows
    theta_floor: float = 0.0
    threshold: float | None = None

    def __post_init__(self) -> None:
        self.cut = self.merged.upper if self.threshold is None else self.threshold
        self.reach = self.merged.reach if self.threshold is None else float(self.threshold)
        self.theta_min = max(float(self.theta_floor), self.reach / MAX_FITTED_STAGE)
        self.theta_max = max(1e4 * self.reach, self.theta_min)
        self._narrowest = math.sqrt(self.reach * self.theta_floor)
        self._nodes: dict[tuple[int, float], Nodes] = {}
        self._tail_share: Callable[[Floats], Floats] = np.zeros_like
        self._tail_loglik = 0.0
        self._sharpness = 1.0  # a factor on the compression's tolerance

    def set_tail(self, share: Callable[[Floats], Floats], loglik: float) -> None:
        """Give the tail's share below any amount, and the log-likelihood of rows wholly in it."""
        self._tail_share, self._tail_loglik = share, loglik
        for nodes in self._nodes.values():
            nodes.spans["tail_share"] = share(nodes.spans["right"])

    def _grade(self, theta: float) -> tuple[int, float]:
        """The power of 2 to compress for, and the smallest theta that this serves."""
        power = min(math.floor(math.log2(theta / self.reach) + 0.3183), 0)
        return power, max(self.reach * 2.0 ** (power - 1), self.theta_min)

    def nodes(self, theta: float, accuracy: float = SEARCH) -> Nodes:
        """The data, compressed for scales near `theta` or above."""
        power = self._grade(theta)[0]
        if (power, accuracy) not in self._nodes:
            self._nodes[power, accuracy] = self._compress(self.reach * 2.0**power, accuracy)
        return self._nodes[power, accuracy]

    def _compress(self, theta: float, accuracy: float) -> Nodes:
        breaks = np.array([] if self.threshold is None else [self.threshold])
        small, offset = compress(self.merged, theta, accuracy * self._sharpness, breaks)
        values, signed = small.values, small.signed_spans()
        points = records(
            POINT, values.size, amount=values, log_amount=np.log(values), count=small.counts
        )
        spans = records(
            SPAN,
            len(signed),
            left=signed.left,
            width=np.minimum(signed.right, self.cut) - signed.left,
            count=signed.counts,
            right=signed.right,
            tail_share=self._tail_share(signed.right),
        )
        return Nodes(points, spans, float(small.lower), float(self.cut - small.lower), offset)

    def _limits(self, least_scale: float) -> Limits:
        return Limits(False, least_scale, self.theta_max, self.reach, self._narrowest)

    def _clipped(self, start: Candidate) -> Components:
        components = start.components()
        components.scales[:] = min(max(start.theta, self.theta_min), self.theta_max)
        return components

    def sharpen_for(self, candidate: Candidate) -> bool:
        """Compress less from now on if this candidate owes its likelihood to the compression.

        A component with a huge weight that most windows hide puts a sharp kink in their log mass.
        Windows count negatively, so an optimiser will seek out the error at such a kink.
        """
        if len(self.merged.windows) <= 4 or self._sharpness < 1e-10:
            return False
        values = []
        for accuracy in (SEARCH, 1e-6):
            nodes = self.nodes(candidate.theta, accuracy)
            rows = new_responsibilities(nodes, candidate.order)
            values.append(log_likelihood(nodes, candidate.components(), rows) + nodes.offset)
        if values[0] - values[1] < 1:
            return False
        self._sharpness *= 1e-4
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
        """Maximise the likelihood over the weights, theta and the `free` stages."""
        components = self._clipped(start)
        members, mask = np.empty(start.order), np.full(start.order, free)
        for _ in range(30):
            theta = components.scales.item(0)
            nodes, least = self.nodes(theta, accuracy), self._grade(theta)[1]
            loglik, converged = newton(
                nodes, components, mask, self._limits(least), tolerance, max_steps, members
            )
            if components.scales[0] > least * (1 + 1e-6) or least == self.theta_min:
                break
        return Candidate(*components, loglik + nodes.offset + self._tail_loglik, converged, members)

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
        history, theta = np.empty(max_steps + 1), self._clipped(start).scales.item(0)
        while True:
            components, nodes = self._clipped(start), self.nodes(theta, accuracy)
            order, steps, converged = penalised_em(
                nodes,
                components,
                float(lam),
                rule,
                self._limits(self.theta_min),
                tolerance,
                history,
            )
            if order == 0 or not math.isfinite(history[steps]):
                raise ValueError("EM broke down: the data may not identify a fit from this start.")
            if not components.scales[0] < self._grade(theta)[1]:
                break
            # It fell below what these nodes serve, so repeat the run on finer ones.
            theta = components.scales.item(0)
        history = history[: steps + 1] + nodes.offset + self._tail_loglik
        log_weights, stages, scales = (field[:order] for field in components)
        return Candidate(log_weights, stages, scales, history[-1], converged), history

    def merges(self, candidate: Candidate, most: int) -> list[Candidate]:
        """The `most` best ways to merge two neighbours, not yet refitted."""
        nodes = self.nodes(candidate.theta)
        losses, log_weights, stages = merge_losses(nodes, candidate.components())
        return [
            candidate.replacing(slice(j, j + 2), log_weights[j : j + 1], stages[j : j + 1])
            for j in losses.argsort(kind="stable")[:most]
        ]

    def spikes(self, candidate: Candidate) -> bool:
        """Whether a stage far beyond a right truncation point makes a spike of the ties there."""
        lower = float(self.merged.lower)
        steepest = steepest_stage(lower, self.cut - lower, self._narrowest, candidate.theta)
        return candidate.order > 1 and candidate.stages.max() > steepest + math.sqrt(steepest)

    def complete_size(self, candidate: Candidate) -> float:
        """`MergedRows.complete_size` under this candidate."""
        if len(self.merged.windows) == 1:
            return self.merged.n
        return self.merged.complete_size(candidate.model(self.merged.lower, self.cut))
