"""The search for the order, with the stages as real numbers.

It walks down a ladder of scales. Each rung starts as Tijms does, prunes with the iSCAD EM, and then
merges one pair of neighbours at a time, with Newton steps after each. The best mixture of every
order is kept, and those near the best overall are then improved by splits and other merges.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from erlmix_dist._support.types import Floats
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.iscad import HOLD
from erlmix_dist.em._engine.optimiser import Optimiser
from erlmix_dist.em._search.objective import LEAST_MEMBERS, MAX_ORDER, Objective, keep_best

_PATIENCE = 4  # rungs in a row that may bring nothing: a multimodal sample has plateaus
_LONG_WAY = 30  # components
_SPACING = 0.5  # of candidate stages in sqrt(stage): one standard deviation


def _rough_points(optimiser: Optimiser, theta: float) -> tuple[Floats, Floats]:
    """Amounts with counts that show roughly where the losses are, for starting values."""
    nodes = optimiser.nodes(theta)
    seen = nodes.spans[nodes.spans["count"] > 0]
    left, width, counts = seen["left"], seen["width"], seen["count"]
    # A censored loss is somewhere above its bound: start it within two standard deviations.
    width = np.where(
        left + width < optimiser.cut, width, np.minimum(width, 2 * np.sqrt(left * theta))
    )
    inside = [left + share * width for share in (1 / 6, 1 / 2, 5 / 6)]
    points = np.concatenate([nodes.points["amount"], *inside])
    return points, np.concatenate([nodes.points["count"], *[counts / 3] * 3])


@dataclass(eq=False)
class Search:
    """The best mixture of each order found so far."""

    optimiser: Optimiser
    objective: Objective
    found: dict[int, Candidate] = field(default_factory=dict)
    above_lam: dict[int, Candidate] = field(
        default_factory=dict
    )  # the same, among those that clear it
    balanced: list[Candidate] = field(default_factory=list)  # starts with whole stages, for a lam
    limited: bool = False  # whether a limit ended the ladder while the fit was still improving

    def best_score(self) -> float:
        scores = (self.objective.score(m) for m in self.found.values() if self.objective.admits(m))
        return min(scores, default=math.inf)

    def relax(self, start: Candidate, max_steps: int = 60) -> Candidate:
        """Refit with real stages, drop what explains nothing, and keep the result if it is best."""
        while True:
            mixture = self.optimiser.newton(start, True, max_steps=max_steps).in_order()
            alive = mixture.members > 0.1 * LEAST_MEMBERS
            if alive.all() or not alive.any():
                break
            start = mixture.only(alive)
        keep_best(self.found, mixture)
        if self.objective.lam and self.objective.support(mixture).min() > 1:
            keep_best(self.above_lam, mixture)
        return mixture

    def run(self) -> None:
        """The whole search with a common scale."""
        objective = self.objective
        self.climb_down()
        self.refine()
        unlimited = min(self.found.values(), key=objective.score)
        # So near the limit, the finer rungs that might have done better were out of reach.
        self.limited |= unlimited.order > 0.9 * MAX_ORDER and not objective.order
        if objective.lam or self.best_score() == np.inf:
            self.extend_down(1)
        if objective.lam:
            self.balance()

    def climb_down(self) -> None:
        """Walk the ladder of scales."""
        optimiser = self.optimiser
        points, counts = _rough_points(optimiser, optimiser.reach * 1e-4)
        mean = np.average(points, weights=counts)
        spread = np.average((points / mean - 1) ** 2, weights=counts)
        theta, idle = max(float(mean * min(spread, 1.0)), optimiser.theta_min), 0
        while idle < _PATIENCE:
            before = self.best_score()
            start = self._tijms(theta)
            if start.order > 1.5 * MAX_ORDER:
                self.limited = idle == 0
                return
            self._descend(start)
            waiting = before == math.inf and start.order < 4 * (self.objective.order or 1) + 8
            idle = 0 if waiting or self.best_score() < before - 0.5 else idle + 1
            if theta <= optimiser.theta_min:
                self.limited = idle == 0 and optimiser.theta_min > optimiser.theta_floor
                return
            theta = max(theta / 2, optimiser.theta_min)

    def _tijms(self, theta: float) -> Candidate:
        """A pruned mixture at this scale, from candidate stages wherever there are data."""
        optimiser = self.optimiser
        points, counts = _rough_points(optimiser, theta)
        cells = np.maximum(np.round((np.sqrt(points / theta + 0.5) - 1) / _SPACING), 0)
        cells, which = np.unique(cells, return_inverse=True)
        weights = np.bincount(which, counts)
        whole = (
            counts.sum()
            if optimiser.threshold is None
            else max(optimiser.merged.n - counts.sum(), 1.0)
        )
        start = Candidate.common(np.log(weights / whole), (1 + _SPACING * cells) ** 2, theta)
        if start.order > 6 * MAX_ORDER:
            return start
        lam = 0.2 * LEAST_MEMBERS / optimiser.complete_size(start)
        return _merge_close(optimiser.em(start, lam, 0.05, 12, rule=HOLD)[0])

    def _descend(self, start: Candidate) -> None:
        """Merge neighbours one pair at a time, until that stops being worth following."""
        objective = self.objective
        mixture, least = self.relax(start, max_steps=15), math.inf
        # Merging only lowers the likelihood. If it would take most of a long way down before any
        # order could win, the coarser rungs have been there.
        winning = (self.best_score() + 2 * mixture.loglik) / (2 * objective.cost)
        if mixture.order > _LONG_WAY and winning < 0.6 * mixture.order and not objective.order:
            return
        while mixture.order > (objective.order or 1):
            least = min(least, objective.score(mixture))
            if not objective.order and objective.score(mixture) > least + 6 * objective.cost + 10:
                return
            mixture = self.relax(self.optimiser.merges(mixture, 1)[0], max_steps=15)

    def extend_down(self, order: int) -> None:
        """Make sure that there are candidates down to this order, however poor."""
        for above in range(max(self.found), max(order, 1), -1):
            if above in self.found and above - 1 not in self.found:
                self.relax(self.optimiser.merges(self.found[above], 1)[0])

    def balance(self) -> None:
        """For a floor on the weights, which the best mixtures may break: start from equal ones."""
        optimiser = self.optimiser
        theta = min(self.found.values(), key=self.objective.score).theta
        points, counts = _rough_points(optimiser, theta)
        rank = points.argsort()
        below = np.cumsum(counts[rank]) / counts.sum()
        most = min(int(1 / self.objective.lam), max(self.found))
        for order in range(2, min(most, 20) + 1):
            means = np.interp((np.arange(order) + 0.5) / order, below, points[rank])
            scale = max(float(np.diff(np.sqrt(means)).max()) ** 2 / 2, theta)
            start = Candidate.common(
                np.full(order, -math.log(order)), np.maximum(means / scale, 1.0), scale
            )
            self.balanced.append(replace(start, stages=np.round(start.stages)))
            self.relax(start)

    def refine(self) -> None:
        """Try other merges and splits around the best order, until nothing improves."""
        objective, tried = self.objective, set()
        for _ in range(12):
            admitted = [
                m for m in self.found.values() if objective.admits(m)
            ] or self.found.values()
            best = min(admitted, key=objective.score)
            near = [m for m in self.found.values() if abs(m.order - best.order) <= 1]
            fresh = [m for m in near if (m.order, m.loglik) not in tried]
            if not fresh:
                return
            for mixture in fresh:
                order = mixture.order
                moves = [mixture]
                if order >= max(best.order, 2):
                    moves += self.optimiser.merges(mixture, 3)
                if order <= best.order:
                    moves += _splits(mixture)
                for move in moves:
                    self.relax(move)
                tried.add((order, mixture.loglik))
                if abs(self.found[order].loglik - mixture.loglik) < 0.1:
                    tried.add((order, self.found[order].loglik))


def _merge_close(mixture: Candidate) -> Candidate:
    """Merge candidates that are within 1.5 standard deviations of the first of their group."""
    group, anchor, groups = -1, -math.inf, []
    for root in np.sqrt(mixture.stages).tolist():
        if root - anchor > 1.5 * _SPACING:
            group, anchor = group + 1, root
        groups.append(group)
    weights = np.exp(mixture.log_weights)
    total = np.bincount(groups, weights)
    return Candidate.common(
        np.log(total), np.bincount(groups, weights * mixture.stages) / total, mixture.theta
    )


def _splits(mixture: Candidate, most: int = 10) -> list[Candidate]:
    """The mixture with one component split in two, for up to `most` components spread over it."""
    moves = []
    for j in np.unique(np.linspace(0, mixture.order - 1, most).round().astype(int)):
        roots = np.maximum(math.sqrt(mixture.stages[j]) + np.array([-0.35, 0.35]), 1.0)
        halves = [mixture.log_weights[j] - math.log(2)] * 2
        moves.append(mixture.replacing(slice(j, j + 1), halves, roots**2))
    return moves
