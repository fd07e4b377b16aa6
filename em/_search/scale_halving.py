"""The search for the order with a common scale, and with the stages as real numbers.

It starts from a wide scale theta, and halves it again and again. At each scale it starts as Tijms
does, with a component wherever there are data, and prunes with the iSCAD EM. It then merges one
pair of neighbours at a time, with Newton steps after each. The best mixture of every order is kept,
and those near the best overall are then improved by splits and other merges.

Distances between components are measured in sqrt(stage), where a standard deviation is always 0.5.
Scores are `Objective.score`, so lower is better, and 2 is one point of log-likelihood.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from erlmix_dist._support.types import Floats
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.iscad import HOLD
from erlmix_dist.em._engine.optimiser import Optimiser
from erlmix_dist.em._search.objective import LEAST_MEMBERS, MAX_ORDER, Objective, keep_best

# Halving the scale.
_SURVEY_THETA = 1e-4  # times the reach: the scale of the nodes from which the first theta is chosen
_PATIENCE = 4  # scales in a row that may bring nothing: a multimodal sample has plateaus
_LEAST_PROGRESS = 0.5  # a scale that lowers the best score by no more has brought nothing
# Until some mixture is admitted, patience is not spent on starts with fewer components than the
# first of these times the order that is wanted, plus the second. Merging needs some to spare.
_START_PER_WANTED = 4
_START_SPARE = 8

# The start at each scale.
_SPACING = 0.5  # of its components: one standard deviation
_CLOSE = 1.5 * _SPACING  # after pruning, components this close are merged without a refit
# Pruning removes only components with a fifth of the members that a finished one needs, and it is
# brief, since Newton steps follow.
_PRUNED_MEMBERS = 0.2 * LEAST_MEMBERS
_PRUNING_TOLERANCE = 0.05
_PRUNING_STEPS = 12
# Larger starts cost too much: the first to prune, and the second to refit. They end the halving.
_MOST_TO_PRUNE = 6 * MAX_ORDER
_MOST_TO_REFIT = 1.5 * MAX_ORDER
_NEAR_MAX_ORDER = 0.9 * MAX_ORDER  # above it, finer scales that might do better were out of reach

# Merging down from a start.
_DEAD_MEMBERS = 0.1 * LEAST_MEMBERS  # a component with no more than this explains nothing
_QUICK_STEPS = 15  # Newton steps after each merge. `refine` gives the best mixtures more.
# A start with more components than the first is abandoned if no order above the second, as a share
# of them, could win.
_MANY_COMPONENTS = 30
_LEAST_WINNING_SHARE = 0.6
# Merging stops once the score is above its lowest by the cost of this many parameters (three
# components), plus a margin.
_OVERSHOOT_PARAMETERS = 6
_OVERSHOOT_MARGIN = 10

# Refining the best orders. The counts bound the work.
_MOST_REFINEMENTS = 12
_MERGES_TO_TRY = 3
_SPLITS_TO_TRY = 10
_SPLIT_DISTANCE = 0.35  # of each half from its parent: 0.7 standard deviations
_SAME_LOGLIK = 0.1  # a mixture that gained less than this is not refined again

_MOST_BALANCED = 20  # the highest order that is also started from equal weights


@dataclass(eq=False)
class Search:
    """The best mixture with real stages of each order found so far.

    `run` fills it for a common scale. For separate scales, `Growth` fills it through `relax`.
    """

    optimiser: Optimiser
    objective: Objective
    found: dict[int, Candidate] = field(default_factory=dict)
    # The same, among mixtures whose weights all clear the user's lam.
    above_lam: dict[int, Candidate] = field(default_factory=dict)
    # Starts with equal weights and whole stages, where there is such a lam.
    balanced: list[Candidate] = field(default_factory=list)
    hit_limit: bool = False  # whether a limit ended the search while the fit was still improving

    def run(self) -> None:
        """Do all of the search with a common scale."""
        objective = self.objective
        self.halve_scales()
        self.refine()
        if not objective.order and self._best_of_any_order().order > _NEAR_MAX_ORDER:
            self.hit_limit = True
        if objective.lam or self.best_score() == np.inf:
            self.extend_down(1)
        if objective.lam:
            self.balance()

    def best_score(self) -> float:
        """Return the lowest score of a mixture that the objective admits, or inf if none."""
        return min(map(self.objective.score, self._admitted()), default=math.inf)

    def _admitted(self) -> list[Candidate]:
        return [mixture for mixture in self.found.values() if self.objective.admits(mixture)]

    def _best_of_any_order(self) -> Candidate:
        return min(self.found.values(), key=self.objective.score)

    def relax(self, start: Candidate, max_steps: int = 60) -> Candidate:
        """Refit with real stages, and keep the result if it is the best of its order.

        Returns
        -------
        Candidate
            The refitted mixture, kept or not, less any components that explain nothing.
        """
        while True:
            mixture = self.optimiser.newton(start, free=True, max_steps=max_steps).in_order()
            alive = mixture.members > _DEAD_MEMBERS
            if alive.all() or not alive.any():
                break
            start = mixture.only(alive)
        keep_best(self.found, mixture)
        if self.objective.lam and self.objective.support(mixture).min() > 1:
            keep_best(self.above_lam, mixture)
        return mixture

    def halve_scales(self) -> None:
        """Start afresh at each scale, from wide to narrow, until narrower ones stop helping."""
        optimiser = self.optimiser
        ample_order = _START_PER_WANTED * (self.objective.order or 1) + _START_SPARE
        theta = _first_theta(optimiser)
        idle_scales = 0
        while idle_scales < _PATIENCE:
            score_before = self.best_score()
            start = _tijms_start(optimiser, theta)
            if start.order > _MOST_TO_REFIT:
                self.hit_limit = idle_scales == 0
                return
            self._merge_down(start)
            too_early_to_tell = score_before == math.inf and start.order < ample_order
            if too_early_to_tell or self.best_score() < score_before - _LEAST_PROGRESS:
                idle_scales = 0
            else:
                idle_scales += 1
            if theta <= optimiser.theta_min:
                # A floor that the ties set is part of the model, and no limit of the search.
                self.hit_limit = idle_scales == 0 and optimiser.theta_min > optimiser.theta_floor
                return
            theta = max(theta / 2, optimiser.theta_min)

    def _merge_down(self, start: Candidate) -> None:
        """Merge neighbours one pair at a time: to the order that is wanted, or while that pays."""
        objective = self.objective
        mixture = self.relax(start, max_steps=_QUICK_STEPS)
        if not objective.order and self._is_far_from_winning(mixture):
            return
        lowest_score = math.inf
        while mixture.order > (objective.order or 1):
            score = objective.score(mixture)
            lowest_score = min(lowest_score, score)
            hopeless = lowest_score + _OVERSHOOT_PARAMETERS * objective.cost + _OVERSHOOT_MARGIN
            if not objective.order and score > hopeless:
                return
            mixture = self.relax(self._best_merge(mixture), max_steps=_QUICK_STEPS)

    def _is_far_from_winning(self, mixture: Candidate) -> bool:
        """Whether it would take many merges to win. If so, the wider scales have been there."""
        # Merging only lowers the likelihood, and each component has two parameters to pay for.
        highest_winning_order = (self.best_score() + 2 * mixture.loglik) / (2 * self.objective.cost)
        return (
            mixture.order > _MANY_COMPONENTS
            and highest_winning_order < _LEAST_WINNING_SHARE * mixture.order
        )

    def _best_merge(self, mixture: Candidate) -> Candidate:
        return self.optimiser.merges(mixture, most=1)[0]

    def refine(self) -> None:
        """Try other merges and splits around the best order, until nothing improves."""
        tried: set[tuple[int, float]] = set()  # each mixture's order and log-likelihood
        for _ in range(_MOST_REFINEMENTS):
            best = min(self._admitted() or self.found.values(), key=self.objective.score)
            untried = [
                mixture
                for order, mixture in self.found.items()
                if abs(order - best.order) <= 1 and (order, mixture.loglik) not in tried
            ]
            if not untried:
                return
            for mixture in untried:
                for move in self._moves(mixture, best.order):
                    self.relax(move)
                order = mixture.order
                tried.add((order, mixture.loglik))
                if abs(self.found[order].loglik - mixture.loglik) < _SAME_LOGLIK:
                    tried.add((order, self.found[order].loglik))

    def _moves(self, mixture: Candidate, best_order: int) -> list[Candidate]:
        """The mixture itself, and its merges and splits that stay within 1 of the best order."""
        moves = [mixture]
        if mixture.order >= max(best_order, 2):
            moves += self.optimiser.merges(mixture, most=_MERGES_TO_TRY)
        if mixture.order <= best_order:
            moves += _splits(mixture)
        return moves

    def extend_down(self, order: int) -> None:
        """Make sure that there are candidates down to this order, however poor."""
        for above in range(max(self.found), max(order, 1), -1):
            if above in self.found and above - 1 not in self.found:
                self.relax(self._best_merge(self.found[above]))

    def balance(self) -> None:
        """For a floor on the weights, which the best mixtures may break: start from equal ones."""
        best_theta = self._best_of_any_order().theta
        amounts, counts = _rough_amounts(self.optimiser, best_theta)
        ascending = amounts.argsort()
        share_below = np.cumsum(counts[ascending]) / counts.sum()
        highest_order = min(int(1 / self.objective.lam), max(self.found), _MOST_BALANCED)
        for order in range(2, highest_order + 1):
            levels = (np.arange(order) + 0.5) / order
            means = np.interp(levels, share_below, amounts[ascending])
            # Wide enough that no neighbours are more than sqrt(2) apart in sqrt(stage).
            widest_gap = float(np.diff(np.sqrt(means)).max())
            theta = max(widest_gap**2 / 2, best_theta)
            log_weights = np.full(order, -math.log(order))
            start = Candidate.common(log_weights, np.maximum(means / theta, 1.0), theta)
            self.balanced.append(replace(start, stages=np.round(start.stages)))
            self.relax(start)


def _rough_amounts(optimiser: Optimiser, theta: float) -> tuple[Floats, Floats]:
    """Amounts with counts that show roughly where the losses are, for starting values.

    Unlike `MergedRows.rough_amounts`, they come from the nodes for this scale, and are not sorted.
    """
    nodes = optimiser.nodes(theta)
    intervals = nodes.spans[nodes.spans["count"] > 0]
    left = intervals["left"]
    width = intervals["width"]
    # A censored loss is somewhere above its bound: start it within two standard deviations.
    censored_width = np.minimum(width, 2 * np.sqrt(left * theta))
    width = np.where(left + width < optimiser.cut, width, censored_width)
    # A third of each interval's losses go in the middle of each third of it.
    middles = [left + share * width for share in (1 / 6, 1 / 2, 5 / 6)]
    amounts = np.concatenate([nodes.points["amount"], *middles])
    counts = np.concatenate([nodes.points["count"], np.tile(intervals["count"] / 3, 3)])
    return amounts, counts


def _first_theta(optimiser: Optimiser) -> float:
    """The scale of one gamma with the data's mean and variance, but of stage 1 at least."""
    amounts, counts = _rough_amounts(optimiser, optimiser.reach * _SURVEY_THETA)
    mean = np.average(amounts, weights=counts)
    relative_variance = np.average((amounts / mean - 1) ** 2, weights=counts)
    return max(float(mean * min(relative_variance, 1.0)), optimiser.theta_min)


def _tijms_start(optimiser: Optimiser, theta: float) -> Candidate:
    """A pruned mixture at this scale, from evenly spaced components weighted by the data near each.

    One that is too large to prune is returned as it is.
    """
    amounts, counts = _rough_amounts(optimiser, theta)
    root_stages = np.sqrt(amounts / theta + 0.5)  # of the gamma that is likeliest at each amount
    cells = np.maximum(np.round((root_stages - 1) / _SPACING), 0)
    occupied_cells, cell_of_amount = np.unique(cells, return_inverse=True)
    stages = (1 + _SPACING * occupied_cells) ** 2
    # A weight of 1 stands for all the losses, or in a splice for those in the tail.
    losses_per_weight = counts.sum()
    if optimiser.threshold is not None:
        losses_per_weight = max(optimiser.merged.n - counts.sum(), 1.0)
    weights = np.bincount(cell_of_amount, counts) / losses_per_weight
    start = Candidate.common(np.log(weights), stages, theta)
    if start.order > _MOST_TO_PRUNE:
        return start
    lam = _PRUNED_MEMBERS / optimiser.complete_size(start)
    pruned, _ = optimiser.em(start, lam, _PRUNING_TOLERANCE, _PRUNING_STEPS, rule=HOLD)
    return _merge_close(pruned)


def _merge_close(mixture: Candidate) -> Candidate:
    """Merge each run of components that are `_CLOSE` to its first, keeping their mean stage."""
    groups = []
    group = -1
    first_root = -math.inf
    for root in np.sqrt(mixture.stages).tolist():
        if root - first_root > _CLOSE:
            group += 1
            first_root = root
        groups.append(group)
    weights = np.exp(mixture.log_weights)
    group_weights = np.bincount(groups, weights)
    mean_stages = np.bincount(groups, weights * mixture.stages) / group_weights
    return Candidate.common(np.log(group_weights), mean_stages, mixture.theta)


def _splits(mixture: Candidate) -> list[Candidate]:
    """The mixture with one component split in two, for some components spread evenly over it."""
    chosen = np.unique(np.linspace(0, mixture.order - 1, _SPLITS_TO_TRY).round().astype(int))
    offsets = np.array([-_SPLIT_DISTANCE, _SPLIT_DISTANCE])
    moves = []
    for j in chosen:
        stages = np.maximum(math.sqrt(mixture.stages[j]) + offsets, 1.0) ** 2
        log_weights = np.full(2, mixture.log_weights[j] - math.log(2))
        moves.append(mixture.replacing(slice(j, j + 1), log_weights, stages))
    return moves
