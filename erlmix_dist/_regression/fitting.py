"""Fitting a regression: the scale first, and then whatever else the terms are seen to change."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from erlmix_dist._model.xi_prior import XiPrior
from erlmix_dist._regression.likelihood import Likelihood
from erlmix_dist._regression.objective import Objective
from erlmix_dist._regression.penalties import Ridge, Ridges, largest_change
from erlmix_dist._regression.rows import Rows
from erlmix_dist._regression.shape import TILTS, Shape
from erlmix_dist._regression.terms import AnyShape
from erlmix_dist._support.types import Floats

SpreadOption = bool | Literal["auto"]

# Each ridge's first strength, and its least and its most.
_SMOOTHING = (10.0, 0.3, 1e5)
_EFFECTS = (1.0, 0.01, 1e5)

_TUNINGS = 4
_TUNED = 0.5  # the change in the log of every strength below which another fit would gain nothing
_GRIDS = 3
_GRID_MOVED = 0.5  # in components' widths, as a root mean square over the rows
# The terms may change the shape, or the point masses, if that raises the log marginal likelihood
# by this much. Where they change nothing, it happens in about one sample in fifteen.
_LEAST_EVIDENCE = 1.0


class Options(NamedTuple):
    """All that a fit depends on, besides its rows."""

    spread: SpreadOption
    xi_prior: XiPrior | None
    tail_share: float  # of the rows, or 0 for no tail


@dataclass(frozen=True, eq=False)
class Solution:
    """An objective with its maximum."""

    objective: Objective
    point: Floats
    converged: bool

    @property
    def likelihood(self) -> Likelihood:
        return self.objective.likelihood

    @property
    def scale_slopes(self) -> Floats:
        return self.likelihood.split(self.point).slopes[0]

    @property
    def parameters(self) -> float:
        """Their effective number, in which one that a penalty holds counts for less than 1."""
        return float(self.objective.effective_parameters(self.point).sum())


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
    return extended(solution, options.spread)


def solve_scale(rows: Rows, shape: AnyShape, slopes: Floats) -> Solution:
    """With terms that change nothing but the scale."""
    likelihood = Likelihood(rows, shape)
    start = likelihood.joined(slopes, shape.start, rows.log_odds)
    return _tuned(Objective(likelihood, _ridges(likelihood, like={})), start)


def extended(solution: Solution, spread: SpreadOption) -> Solution:
    """With the terms' effects on the shape and on the point masses, where the data show them."""
    simple = solution.likelihood
    if not simple.rows.basis.size:
        return solution
    has_masses = bool(simple.rows.mass_amounts.size)
    fullest = replace(simple, tilts=TILTS if spread else 0, masses_vary=has_masses)
    if fullest.channels == 1:
        return solution

    _, vector, log_odds = simple.split(solution.point)
    start = fullest.joined(solution.scale_slopes, vector, log_odds)
    objective = Objective(fullest, _ridges(fullest, like=solution.objective.ridges))
    quadratic = objective.quadratic(start)
    ridges = quadratic.tuned(objective.ridges)
    evidence = quadratic.log_evidence(ridges)

    def pays(name: str) -> bool:
        if name not in ridges:
            return False
        without = {**ridges, name: replace(ridges[name], strength=ridges[name].most)}
        return evidence - quadratic.log_evidence(without) > _LEAST_EVIDENCE

    tilts = TILTS if spread is True or pays("tilts") else 0
    chosen = replace(simple, tilts=tilts, masses_vary=pays("masses"))
    if chosen.channels == 1:
        return solution
    start = chosen.joined(solution.scale_slopes, vector, log_odds)
    return _tuned(Objective(chosen, _ridges(chosen, like=ridges)), start)


def _tuned(objective: Objective, start: Floats) -> Solution:
    """Maximise, and choose the ridges' strengths there, in turn."""
    found = objective.maximum(start)
    for _ in range(_TUNINGS if objective.ridges else 0):
        ridges = objective.quadratic(found.point).tuned(objective.ridges)
        if largest_change(objective.ridges, ridges) < _TUNED:
            break
        objective = replace(objective, ridges=ridges)
        found = objective.maximum(found.point)
    return Solution(objective, found.point, found.converged)


def _ridges(likelihood: Likelihood, like: Ridges) -> Ridges:
    """Those that this likelihood needs. Any that are in `like` keep their strengths."""
    ridges = {}
    if (roughness := likelihood.shape.roughness) is not None:
        vector = slice(likelihood.slope_count, likelihood.slope_count + len(roughness))
        rank = int(np.linalg.matrix_rank(roughness))
        ridges["smoothing"] = Ridge(vector, roughness, rank, *_SMOOTHING)
    size = likelihood.rows.basis.size
    first_for_masses = 1 + likelihood.tilts
    channels = {"tilts": (1, first_for_masses), "masses": (first_for_masses, likelihood.channels)}
    for name, (first, last) in channels.items():
        if first < last:
            matrix = np.kron(np.eye(last - first), likelihood.rows.effect_sizes)
            ridges[name] = Ridge(slice(first * size, last * size), matrix, len(matrix), *_EFFECTS)
    for name in ridges.keys() & like.keys():
        ridges[name] = replace(ridges[name], strength=like[name].strength)
    return ridges
