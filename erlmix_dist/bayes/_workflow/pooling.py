"""Draws that also allow for the uncertainty in the stages, the order and the threshold.

With those held, a posterior is too narrow. NUTS cannot move them, because stages are integers and
each must move together with its scale. So every chain has a Metropolis walker for each of the
fit's near-best rivals (other orders, or other thresholds), which samples all else under the priors
and a flat prior on each log stage. At each draw the chain visits one walker, by the rivals' weights
(Carlin and Chib 1995). Chains share no walker, so R-hat means what it does for NUTS.

Point masses hardly depend on the stages, so they keep their draws from NUTS, and the walkers sample
the rest given each of those in turn.
"""

import math
from collections.abc import Callable
from itertools import cycle, islice

import numpy as np
from scipy.special import softmax

from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import PointMasses
from erlmix_dist._results.alternatives import alternatives_of
from erlmix_dist._results.fit import Fit
from erlmix_dist._support.types import Flags, Floats, Ints
from erlmix_dist.bayes._workflow.mixing import Mixing
from erlmix_dist.bayes._workflow.priors import UserPriors
from erlmix_dist.bayes._workflow.target import Target

_RIVALS = 16
_STEPS = (3000, 9000, 27_000)  # of each walker, in the first run and in any longer ones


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


class Walkers:
    """One for each chain and rival, in that order."""

    def __init__(self, target: Target, chains: int, rng: np.random.Generator, hold: bool) -> None:
        self.target, self.rng, self.chains = target, rng, chains
        self.rivals = np.tile(np.arange(len(target.centre)), chains)
        self.propose, self.states = _Proposals(target, self.rivals), target.centre[self.rivals]
        self.kinds = cycle(
            [0] if hold or not target.moving(0)[target.stages].any() else [0, 1, 0, 2]
        )
        self.masses = model_of(target.fit.dist).masses
        self.density = target(self.states, self.rivals, self.masses)

    def advance(self, steps: int) -> None:
        for kind in islice(self.kinds, steps):
            moved = self.propose(self.states, self.rng, kind)
            new = self.target(moved, self.rivals, self.masses)
            accepted = new > self.density + np.log(self.rng.random(len(moved)))
            self.states = np.where(accepted[:, None], moved, self.states)
            self.density = np.where(accepted, new, self.density)

    def warm_up(self) -> Floats:
        """Returns each rival's mean log posterior towards the end."""
        seen = []
        for _ in range(100):
            self.advance(6)
            seen.append(self.density.reshape(self.chains, -1))
        return np.mean(seen[50:], axis=(0, 1))

    def draws(
        self, count: int, steps: int, weights: Floats, masses: PointMasses | None
    ) -> LossModel:
        """This many for each chain, chain by chain, over this many steps."""
        visits = self.rng.choice(weights.size, (count, self.chains), p=weights)
        first, states = np.arange(self.chains) * weights.size, []
        coupled = masses is not None and self.target.nodes.shares_with(masses.mass_amounts[0])
        for draw, visited in enumerate(visits):
            if masses is not None and coupled:
                self.masses = masses.some(
                    np.repeat(np.arange(self.chains) * count + draw, weights.size)
                )
                self.density = self.target(self.states, self.rivals, self.masses)
            self.advance(math.ceil(steps / count))
            states.append(self.states[first + visited])
        by_chain = np.swapaxes(states, 0, 1).reshape(count * self.chains, -1)
        return self.target.model(by_chain, visits.T.ravel(), masses)


def pool(
    fit: Fit,
    shape: tuple[int, int],
    rng: np.random.Generator,
    *,
    hold: bool = False,
    priors: UserPriors | None = None,
    masses: PointMasses | None = None,
) -> LossModel:
    """The pooled draws of these chains and draws, run for longer if their prices have not mixed.

    With `hold`, the fit's own stages and threshold stay, as in NUTS. `masses` are NUTS's draws of
    the point masses, if the fit has any.
    """
    models, weights = (model_of(fit.dist), np.ones(1)) if hold else alternatives_of(fit)
    if priors is not None and priors.fix_the_order:
        weights = weights * ((models.body.log_shares > -np.inf).sum(axis=1) == fit.order)
    places = (np.arange(_RIVALS) + rng.random()) / _RIVALS * weights.sum()
    chosen = np.minimum(np.searchsorted(np.cumsum(weights), places), len(models) - 1)
    kept, shares = np.unique(chosen, return_counts=True)
    usual = Target.build(fit, models[kept])
    walkers = Walkers(usual if priors is None else usual.under(priors), shape[0], rng, hold)
    level, logs = walkers.warm_up(), np.log(shares)
    if priors is not None:  # each rival loses what these priors cost it, against the defaults
        each = np.arange(kept.size)
        sizes = np.array([usual.moving(rival).sum() for rival in each.tolist()])
        logs += level - (usual(usual.centre, each, model_of(fit.dist).masses) - sizes / 2)
    for steps in _STEPS:
        drawn = walkers.draws(shape[1], steps, softmax(logs), masses)
        if not Mixing.of_prices(drawn, shape).could_improve(math.prod(shape)):
            break
    return drawn
