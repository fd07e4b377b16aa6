"""Fitting a regression: the scale first, and then whatever else the terms are seen to change."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from erlmix_dist._model.xi_prior import XiPrior
from erlmix_dist._regression.likelihood import Expansion, Likelihood
from erlmix_dist._regression.objective import Objective
from erlmix_dist._regression.penalties import Ridge, Ridges, halfway, largest_change
from erlmix_dist._regression.rows import Rows
from erlmix_dist._regression.shape import TILTS, Shape
from erlmix_dist._regression.terms import AnyShape
from erlmix_dist._support.types import Floats

SpreadOption = bool | Literal["auto"]

# Each ridge's first strength, and its least and its most.
_SMOOTHING = (10.0, 0.3, 1e5)
_EFFECTS = (1.0, 0.01, 1e5)
_LEVELS = (10.0, 0.1, 1e4)
_LEVELS_OF = "levels of "  # and a column: the name of a pooled factor's ridge

_TUNINGS = 12
_RETREATS = 3  # tries at new strengths, each half as far from the old ones as the last
_SETTLED = 0.5  # the gain in the log evidence below which the tuning ends
_TUNED = 0.5  # the change in the log of every strength below which it is left as it is
_GRIDS = 3
_GRID_MOVED = 0.5  # in components' widths, as a root mean square over the rows
# Effects on the shape, or on the point masses, are fitted if they promise to raise the log marginal
# likelihood by the first of these, and are kept if they then raise it by the second.
_EVIDENCE_TO_TRY = 0.5
_EVIDENCE_TO_KEEP = 2.0


class Options(NamedTuple):
    """All that a fit depends on, besides its rows."""

    spread: SpreadOption
    xi_prior: XiPrior | None
    tail_share: float  # of the rows, or 0 for no tail
    evidence_needed: float = _EVIDENCE_TO_KEEP


@dataclass(frozen=True, eq=False)
class Solution:
    """An objective with its maximum."""

    objective: Objective
    at: Expansion
    converged: bool

    @property
    def point(self) -> Floats:
        return self.at.point

    @property
    def likelihood(self) -> Likelihood:
        return self.objective.likelihood

    @property
    def scale_slopes(self) -> Floats:
        return self.likelihood.split(self.point).slopes[0]

    @property
    def level_ridges(self) -> Ridges:
        """Those of the factors that have credibility, in their order."""
        ridges = self.objective.ridges
        return {name: ridge for name, ridge in ridges.items() if name.startswith(_LEVELS_OF)}

    @property
    def parameters(self) -> float:
        """Their effective number, in which one that a penalty holds counts for less than 1."""
        return float(self.objective.effective_parameters(self.at).sum())


def solve(rows: Rows, options: Options) -> Solution:
    """The same rows and options always give the same solution."""
    slopes = rows.rough_slopes
    for _ in range(_GRIDS):
        # Truncation and censoring mislead the rough slopes, and the grid must follow the true ones.
        shape = Shape.around(rows, slopes, options.tail_share, options.xi_prior)
        solution = solve_scale(rows, shape, slopes)
        moved = np.linalg.norm(solution.scale_slopes - slopes)
        slopes = solution.scale_slopes
        if moved * shape.grid.stage**0.5 < _GRID_MOVED:
            break
    return extended(solution, options.spread, options.evidence_needed)


def solve_scale(rows: Rows, shape: AnyShape, slopes: Floats) -> Solution:
    """With terms that change nothing but the scale."""
    likelihood = Likelihood(rows, shape)
    start = likelihood.joined(slopes, shape.start, rows.log_odds)
    at = likelihood.expansion(start)
    if at.loglik == -np.inf:
        raise ValueError("em.fit_regression found no start that gives every row a likelihood.")
    return _tuned(Objective(likelihood, _ridges(likelihood, like={})), at)


def extended(
    solution: Solution, spread: SpreadOption, evidence_needed: float = _EVIDENCE_TO_KEEP
) -> Solution:
    """With the terms' effects on the shape and on the point masses, where the data show them.

    They are judged before they are fitted, which spares most fits the work, and again after. Either
    verdict keeps them, because the second is too weak where a level has no zeros at all.
    """
    simple = solution.likelihood
    wanted = {"tilts": bool(spread), "masses": bool(simple.rows.mass_amounts.size)}
    names = {name for name, is_wanted in wanted.items() if is_wanted}
    if not (names and simple.rows.basis.size):
        return solution
    _, vector, log_odds = simple.split(solution.point)

    def start_with(names: set[str], ridges: Ridges) -> tuple[Objective, Expansion]:
        tilts = TILTS if "tilts" in names else 0
        likelihood = replace(simple, tilts=tilts, masses_vary="masses" in names)
        start = likelihood.joined(solution.scale_slopes, vector, log_odds)
        return Objective(likelihood, _ridges(likelihood, like=ridges)), likelihood.expansion(start)

    promised, ridges = _evidence(names, *start_with(names, solution.objective.ridges))
    if spread is True:
        promised["tilts"] = np.inf
    names = {name for name in names if promised[name] > _EVIDENCE_TO_TRY}
    while names:
        fitted = _tuned(*start_with(names, ridges))
        shown, ridges = _evidence(names, fitted.objective, fitted.at)
        weak = {name for name in names if max(promised[name], shown[name]) < evidence_needed}
        if not weak:
            return fitted
        names -= weak
    return solution


def _evidence(
    names: set[str], objective: Objective, at: Expansion
) -> tuple[dict[str, float], Ridges]:
    """What each kind of effect adds to the log marginal likelihood, and the best ridges."""
    quadratic = objective.quadratic(at)
    ridges = quadratic.tuned(objective.ridges)
    with_all = quadratic.log_evidence(ridges)
    gains = {}
    for name in names:
        without = {**ridges, name: replace(ridges[name], strength=ridges[name].most)}
        gains[name] = with_all - quadratic.log_evidence(without)
    return gains, ridges


def _tuned(objective: Objective, at: Expansion) -> Solution:
    """Choose the ridges' strengths, and take a step under them, in turn. Then finish the climb."""
    at = objective.scoring_step(at)
    for _ in range(_TUNINGS):
        before = objective.log_evidence(at)
        objective, at = _retuned(objective, at)
        if objective.log_evidence(at) - before < _SETTLED:
            break
    return Solution(objective, *objective.maximum(at))


def _retuned(objective: Objective, at: Expansion) -> tuple[Objective, Expansion]:
    """New strengths and the step under them, if that raises the evidence, or else only a step.

    The strengths come from a quadratic, which can be far wrong: where a level has no zeros at all,
    it sees no information, and would remove the very effect that explains that.
    """
    ridges = objective.quadratic(at).tuned(objective.ridges)
    for _ in range(_RETREATS):
        if largest_change(objective.ridges, ridges) < _TUNED:
            break
        retuned = replace(objective, ridges=ridges)
        moved = retuned.scoring_step(at)
        if retuned.log_evidence(moved) > objective.log_evidence(at):
            return retuned, moved
        ridges = halfway(objective.ridges, ridges)
    return objective, objective.scoring_step(at)


def _ridges(likelihood: Likelihood, like: Ridges) -> Ridges:
    """Those that this likelihood needs. Any that are in `like` keep their strengths."""
    ridges = {}
    if (roughness := likelihood.shape.roughness) is not None:
        vector = slice(likelihood.slope_count, likelihood.slope_count + len(roughness))
        rank = int(np.linalg.matrix_rank(roughness))
        ridges["smoothing"] = Ridge(vector, roughness, rank, *_SMOOTHING)
    size = likelihood.rows.basis.size
    for factor in likelihood.rows.design.pooled:
        effects = factor.contrasts @ likelihood.rows.basis.to_coefficients
        matrix = effects.T @ effects
        ridge = Ridge(slice(size), matrix, len(effects) - 1, *_LEVELS, avoids_zero=True)
        ridges[_LEVELS_OF + factor.column] = ridge
    first_for_masses = 1 + likelihood.tilts
    channels = {"tilts": (1, first_for_masses), "masses": (first_for_masses, likelihood.channels)}
    for name, (first, last) in channels.items():
        if first < last:
            matrix = np.kron(np.eye(last - first), likelihood.rows.effect_sizes).astype(np.float64)
            ridges[name] = Ridge(slice(first * size, last * size), matrix, len(matrix), *_EFFECTS)
    for name in ridges.keys() & like.keys():
        ridges[name] = replace(ridges[name], strength=like[name].strength)
    return ridges
