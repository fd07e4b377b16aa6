"""The optimisers as the searches see them: a mixture goes in, and a better one comes out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from erlmix_dist._jit import plain
from erlmix_dist._law import Law, normalise
from erlmix_dist._tally import Tally
from erlmix_dist._types import Flags, Floats, Numbers
from erlmix_dist.em._compress import SEARCH, compress
from erlmix_dist.em._iscad import SOLVE, penalised_em
from erlmix_dist.em._likelihood import log_likelihood, merge_losses, new_rows
from erlmix_dist.em._newton import newton, steepest_stage

MAX_FITTED_STAGE = 10**8


@dataclass(frozen=True, eq=False)
class Mixture:
    """A candidate. Its stages may be real numbers while the search goes on.

    The weights are truncated weights. In a splice they sum to the odds of body against tail.
    """

    log_weights: Floats
    stages: Floats
    theta: float
    loglik: float = -math.inf
    converged: bool = False
    members: Floats = field(default_factory=lambda: np.empty(0))  # expected rows in each component

    @property
    def order(self) -> int:
        return self.stages.size

    @property
    def shares(self) -> Floats:
        return np.exp(normalise(self.log_weights))

    def only(self, components: Numbers) -> Mixture:
        """Some of the components, not yet refitted."""
        return Mixture(self.log_weights[components], self.stages[components], self.theta)

    def replacing(self, components: slice, log_weights: Numbers, stages: Numbers) -> Mixture:
        """With a run of components swapped for others, not yet refitted."""

        def spliced(old: Floats, new: Numbers) -> Floats:
            return np.concatenate((old[: components.start], new, old[components.stop :]))

        return Mixture(
            spliced(self.log_weights, log_weights), spliced(self.stages, stages), self.theta
        )

    def law(self, lower: float, upper: float) -> Law:
        return Law.build(normalise(self.log_weights), self.stages, self.theta, lower, upper)


@dataclass(frozen=True, eq=False)
class Terms:
    """Compressed data in the kernels' layout, and the constant to add to their log-likelihood."""

    exact: Floats
    spans: Floats
    frame: Floats
    right: Floats  # the spans' own right ends, which may lie in a splice's tail
    offset: float

    @property
    def arrays(self) -> tuple[Floats, Floats, Floats]:
        return self.exact, self.spans, self.frame


@dataclass(eq=False)
class Engine:
    """Fits mixtures to one data set, compressed for whichever scale is in use.

    For a splice, `tally` holds the rows that reach below `threshold`, and `set_tail` supplies the
    rest.
    """

    tally: Tally
    theta_floor: float = 0.0
    threshold: float | None = None

    def __post_init__(self) -> None:
        self.cut = self.tally.upper if self.threshold is None else self.threshold
        self.reach = self.tally.reach if self.threshold is None else float(self.threshold)
        self.theta_min = max(float(self.theta_floor), self.reach / MAX_FITTED_STAGE)
        self.theta_max = max(1e4 * self.reach, self.theta_min)
        self._terms: dict[tuple[int, float], Terms] = {}
        self._tail_share: Callable[[Floats], Floats] = np.zeros_like
        self._constant = 0.0
        self._sharpness = 1.0  # a factor on the compression's tolerance

    def set_tail(self, share: Callable[[Floats], Floats], loglik: float) -> None:
        """Give the tail's share below any amount, and the log-likelihood of rows wholly in it."""
        self._tail_share, self._constant = share, loglik
        for terms in self._terms.values():
            terms.spans[:, 3] = share(terms.right)

    def _scale(self, theta: float) -> tuple[int, float]:
        """The power of 2 to compress for, and the smallest theta that this serves."""
        power = min(math.floor(math.log2(theta / self.reach) + 0.3183), 0)
        return power, max(self.reach * 2.0 ** (power - 1), self.theta_min)

    def terms(self, theta: float, accuracy: float = SEARCH) -> Terms:
        key = (self._scale(theta)[0], accuracy)
        if key not in self._terms:
            self._terms[key] = self._build(self.reach * 2.0 ** key[0], accuracy)
        return self._terms[key]

    def _build(self, theta: float, accuracy: float) -> Terms:
        breaks = np.array([] if self.threshold is None else [self.threshold])
        small, offset = compress(self.tally, theta, accuracy * self._sharpness, breaks)
        exact = plain(np.column_stack([small.values, np.log(small.values), small.counts]))
        signed = small.signed_spans()
        left, right = signed.left, signed.right
        width = np.minimum(right, self.cut) - left
        spans = plain(np.column_stack([left, width, signed.counts, self._tail_share(right)]))
        narrowest = math.sqrt(self.reach * self.theta_floor)
        frame = np.array([small.lower, self.cut - small.lower, self.reach, narrowest])
        return Terms(exact, spans, frame, right, offset)

    def sharpen_for(self, mixture: Mixture) -> bool:
        """Compress less from now on if this mixture owes its likelihood to the compression.

        A component with a huge weight that most windows hide puts a sharp kink in their log mass.
        Windows count negatively, so an optimiser will seek out the error at such a kink.
        """
        if len(self.tally.windows) <= 4 or self._sharpness < 1e-10:
            return False
        values = []
        for accuracy in (SEARCH, 1e-6):
            terms = self.terms(mixture.theta, accuracy)
            rows = new_rows(len(terms.exact) + len(terms.spans), mixture.order)
            parameters = (mixture.log_weights, mixture.stages, mixture.theta)
            values.append(log_likelihood(*terms.arrays, *parameters, rows) + terms.offset)
        if values[0] - values[1] < 1:
            return False
        self._sharpness *= 1e-4
        self._terms.clear()
        return True

    def _clip(self, theta: float) -> float:
        return min(max(float(theta), self.theta_min), self.theta_max)

    def newton(
        self,
        start: Mixture,
        free: Flags | bool,
        tolerance: float = 0.01,
        max_steps: int = 60,
        accuracy: float = SEARCH,
    ) -> Mixture:
        """Maximise the likelihood over the weights, theta and the `free` stages."""
        b, a, theta = start.log_weights.copy(), start.stages.copy(), self._clip(start.theta)
        members, mask = np.empty(a.size), np.full(a.size, free)
        for _ in range(30):
            terms, least = self.terms(theta, accuracy), self._scale(theta)[1]
            theta, loglik, converged = newton(
                *terms.arrays,
                b,
                a,
                theta,
                mask,
                least,
                self.theta_max,
                tolerance,
                max_steps,
                members,
            )
            if theta > least * (1 + 1e-6) or least == self.theta_min:
                break
        return Mixture(b, a, theta, loglik + terms.offset + self._constant, converged, members)

    def em(
        self,
        start: Mixture,
        lam: float,
        tolerance: float,
        max_steps: int,
        rule: int = SOLVE,
        accuracy: float = SEARCH,
    ) -> tuple[Mixture, Floats]:
        """The iSCAD EM, and the log-likelihood before each of its steps and after the last."""
        history, first_theta = np.empty(max_steps + 1), self._clip(start.theta)
        scale = first_theta
        while True:
            b, a, terms = start.log_weights.copy(), start.stages.copy(), self.terms(scale, accuracy)
            limits = (self.theta_min, self.theta_max, tolerance)
            order, theta, steps, converged = penalised_em(
                *terms.arrays, b, a, first_theta, float(lam), rule, *limits, history
            )
            if order == 0 or not math.isfinite(history[steps]):
                raise ValueError("EM broke down: the data may not identify a fit from this start.")
            if not theta < self._scale(scale)[1]:
                break
            scale = theta  # it fell below what these nodes serve, so repeat the run on finer ones
        history = history[: steps + 1] + terms.offset + self._constant
        return Mixture(b[:order], a[:order], theta, history[-1], converged), history

    def merges(self, mixture: Mixture, most: int) -> list[Mixture]:
        """The `most` best ways to merge two neighbours, not yet refitted."""
        losses, log_weights, stages = merge_losses(
            *self.terms(mixture.theta).arrays, mixture.log_weights, mixture.stages, mixture.theta
        )
        return [
            mixture.replacing(slice(j, j + 2), log_weights[j : j + 1], stages[j : j + 1])
            for j in losses.argsort(kind="stable")[:most]
        ]

    def spikes(self, mixture: Mixture) -> bool:
        """Whether a stage far beyond a right truncation point makes a spike of the ties there."""
        steepest = steepest_stage(self.terms(mixture.theta).frame, mixture.theta)
        return mixture.order > 1 and mixture.stages.max() > steepest + math.sqrt(steepest)

    def complete_size(self, mixture: Mixture) -> float:
        """`Tally.complete_size` under this mixture."""
        if len(self.tally.windows) == 1:
            return self.tally.n
        return self.tally.complete_size(mixture.law(self.tally.lower, self.cut))


def in_order(mixture: Mixture) -> Mixture:
    """With the stages ascending."""
    if (mixture.stages[1:] >= mixture.stages[:-1]).all():
        return mixture
    rank = mixture.stages.argsort()
    return replace(
        mixture,
        log_weights=mixture.log_weights[rank],
        stages=mixture.stages[rank],
        members=mixture.members[rank],
    )
