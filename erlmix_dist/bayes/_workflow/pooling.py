"""Draws that also allow for the uncertainty in the stages, the order and the threshold.

With those held, a posterior is too narrow. The fit's near-best rivals (other orders, or other
thresholds) share a population of Metropolis chains by their criterion weights, exp(-delta / 2).
Each chain keeps its rival's order and threshold, and samples everything else, whole stages
included, under the default priors and a flat prior on each log stage. NUTS cannot do this, because
the stages are integers.

Point masses hardly depend on the stages, so they keep their draws from NUTS, and the chains sample
the rest given each of those in turn.
"""

import math
from collections.abc import Callable

import numpy as np

from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import PointMasses
from erlmix_dist._results.fit import Fit
from erlmix_dist._results.rivals import rivals_of
from erlmix_dist._support.types import Flags, Floats, Ints
from erlmix_dist.bayes._workflow.target import Target

_CHAINS, _WARM_UP = 64, 400


def _covariance(density: Callable[[Floats], Floats], centre: Floats, moving: Flags) -> Floats:
    """The inverse curvature at a rival, with real stages, kept positive and no wider than 1."""
    h, index = 2e-4, np.flatnonzero(moving)
    steps = h * np.eye(centre.size)[index]
    first, second = np.triu_indices(index.size)
    both = steps[first] + steps[second]
    values = density(centre + np.vstack([0 * centre, steps, -steps, both, -both]))
    middle, up, down, both_up, both_down = np.split(
        values, np.cumsum([1, len(steps), len(steps), len(both)])
    )
    curvature = np.zeros((index.size, index.size))
    with np.errstate(invalid="ignore"):
        single = 2 * middle - up - down
        mixed = (2 * middle - both_up - both_down - single[first] - single[second]) / (2 * h * h)
    curvature[first, second] = curvature[second, first] = np.where(np.isfinite(mixed), mixed, 0.0)
    sizes, axes = np.linalg.eigh(curvature)
    covariance = np.zeros((centre.size, centre.size))
    covariance[np.ix_(index, index)] = axes / (np.abs(sizes) + 1) @ axes.T
    return covariance


def _root(covariance: Floats) -> Floats:
    sizes, axes = np.linalg.eigh(covariance)
    return np.where(np.diag(covariance)[:, None] > 0, axes * np.sqrt(np.maximum(sizes, 0)), 0.0)


class _Proposals:
    """Symmetric moves for every chain, shaped by its rival's covariance.

    A move changes the stages by whole numbers, or not at all. The other coordinates follow their
    regression on the log stages, plus noise.
    """

    def __init__(self, target: Target, rivals: Ints) -> None:
        self.stages, self.rivals = target.stages, rivals
        parts = {rival: self._parts(target, rival) for rival in np.unique(rivals)}
        self.noise, self.follow, self.jumps, self.ridges = (
            np.array([parts[rival][i] for rival in rivals]) for i in range(4)
        )
        self.orders = target.used[rivals].sum(axis=1)

    def _parts(self, target: Target, rival: int) -> tuple[Floats, ...]:
        centre, moving, stages = target.centre[rival], target.moving(rival), self.stages

        def density(states: Floats) -> Floats:
            return target(
                states, np.full(len(states), rival), model_of(target.fit.dist).masses, whole=False
            )

        covariance = _covariance(density, centre, moving)
        follow = covariance[:, stages] @ np.linalg.pinv(covariance[stages, stages], hermitian=True)
        rest = covariance - follow @ covariance[stages]
        rest[stages], rest[:, stages] = 0.0, 0.0
        size = np.exp(centre[stages])
        among = covariance[stages, stages] * np.outer(size, size)
        ridges = np.round(among / np.maximum(np.diag(among), 1e-300)).T
        order = target.used[rival].sum()
        noise = _root(rest) * 2.4 / math.sqrt(moving.sum() - moving[stages].sum())
        return noise, follow, _root(among) * 2.0 / math.sqrt(order), ridges

    def __call__(self, states: Floats, rng: np.random.Generator, kind: int) -> Floats:
        """Kind 0 holds the stages, 1 moves them all, and 2 moves one by 1 along its ridge."""
        chains = len(states)
        scale = rng.choice([0.4, 1.0], (chains, 1)) * (1.0 if kind == 0 else 0.4)
        moved = states + scale * np.einsum(
            "cij,cj->ci", self.noise, rng.standard_normal(states.shape)
        )
        if kind == 0:
            return moved
        stages = np.exp(states[:, self.stages]).round()
        if kind == 1:
            jump = np.einsum("cij,cj->ci", self.jumps, rng.standard_normal(stages.shape))
            jump = np.round(jump * rng.choice([0.5, 1.0, 2.0], (chains, 1)))
        else:
            ridge = self.ridges[np.arange(chains), rng.integers(self.orders)]
            jump = ridge * rng.choice([-1, 1], (chains, 1))
        possible = (stages + jump >= 1).all(axis=1, keepdims=True)
        new = np.log(np.where(possible, stages + jump, stages))
        moved += np.einsum("cij,cj->ci", self.follow, new - states[:, self.stages])
        moved[:, self.stages] = new
        return np.where(possible, moved, states)


def pool(
    fit: Fit,
    draws: int,
    rng: np.random.Generator,
    hold: bool = False,
    masses: PointMasses | None = None,
) -> LossModel:
    """The pooled draws. With `hold`, the fit's own stages and threshold stay, as in NUTS.

    `masses` are draws of the point masses, if the fit has any.
    """
    models, weights = (model_of(fit.dist), np.ones(1)) if hold else rivals_of(fit)
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(_CHAINS) + rng.random()) / _CHAINS)
    kept, rivals = np.unique(np.minimum(chosen, len(models) - 1), return_inverse=True)
    target = Target.build(fit, models[kept])
    propose, states, saved = _Proposals(target, rivals), target.centre[rivals], []
    thin = min(12 + 4 * target.used.shape[1], 48)
    hold = hold or not target.moving(0)[target.stages].any()
    for turn in range(-math.ceil(_WARM_UP / thin) - 10, math.ceil(draws / _CHAINS)):
        given = masses and masses.some(rng.integers(len(masses.places), size=_CHAINS))
        density = target(states, rivals, given)
        for step in range(thin):
            moved = propose(states, rng, 0 if hold else (0, 1, 0, 2)[step % 4])
            new = target(moved, rivals, given)
            accepted = new > density + np.log(rng.random(_CHAINS))
            states, density = (
                np.where(accepted[:, None], moved, states),
                np.where(accepted, new, density),
            )
        if turn >= 0:
            saved.append(target.model(states, rivals, given))
    return LossModel.stack(saved)[rng.permutation(len(saved) * _CHAINS)[:draws]]
