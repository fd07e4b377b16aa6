"""Draws that also allow for the uncertainty in the stages, the order and the threshold.

With those held, a posterior is too narrow. The fit's near-best rivals (other orders, or other
thresholds) share a population of Metropolis chains by their criterion weights, exp(-delta / 2).
Each chain keeps its rival's order and threshold, and samples everything else, whole stages
included, under the default priors and a flat prior on each log stage. NUTS cannot do this, because
the stages are integers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, logit

from erlmix_dist._data.compression import SEARCH
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.logs import normalise
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit, provenance, require_fit
from erlmix_dist._results.rivals import rivals_of
from erlmix_dist._support.types import Flags, Floats, Ints
from erlmix_dist.bayes._workflow.model import LOG_SCALE_SD, XI_SD
from erlmix_dist.bayes._workflow.nodes import compressed

_CHAINS, _WARM_UP = 64, 400
THETA, TAIL_PROB, XI, SIGMA = range(-4, 0)  # the end of a state, after log weights and log stages


@dataclass(frozen=True, eq=False)
class _Target:
    """The log posterior of a batch of states, each of which belongs to one of the rivals."""

    fit: Fit
    nodes: MergedRows
    centre: Floats  # each rival's own state
    used: Flags  # which of the padded components each rival has
    threshold: Floats | None
    largest: Floats

    @classmethod
    def build(cls, fit: Fit, merged: MergedRows, rivals: LossModel) -> "_Target":
        (log_shares, stages, scales), tail = rivals.body, rivals.tail
        used = log_shares > -np.inf
        order = used.sum(axis=1).max()
        shares = np.where(used, np.maximum(log_shares, -math.log(merged.n) - 5), 0.0)
        centre = np.zeros((len(rivals), 2 * order + 4))
        centre[:, :THETA] = np.hstack([shares[:, :order], np.log(stages[:, :order])])
        centre[:, THETA] = np.log(scales[:, 0])
        largest = merged.highest - rivals.cut
        if tail is not None:
            xi = np.maximum(tail.xi, 0.01 - np.minimum(1.0, tail.sigma / largest))
            centre[:, TAIL_PROB:] = np.transpose([logit(tail.tail_prob), xi, np.log(tail.sigma)])
        nodes, threshold = compressed(merged, rivals, SEARCH)[0], tail and tail.threshold
        return cls(fit, nodes, centre, used[:, :order], threshold, largest)

    @property
    def stages(self) -> slice:
        return slice(self.used.shape[1], 2 * self.used.shape[1])

    def moving(self, rival: int) -> Flags:
        """The coordinates that vary. Only ratios of weights matter, so the largest stays put."""
        used, spliced = self.used[rival], self.threshold is not None
        mask = np.r_[
            used, used, True, spliced, spliced, spliced and not provenance(self.fit).pareto
        ]
        mask[np.where(used, self.centre[rival, : used.size], -np.inf).argmax()] = False
        return mask

    def model(self, states: Floats, rivals: Ints, whole: bool = True) -> LossModel:
        dist, used = self.fit.dist, self.used[rivals]
        shares = normalise(np.where(used, states[:, : used.shape[1]], -np.inf))
        stages = np.exp(states[:, self.stages])
        body = (
            shares,
            stages.round() if whole else stages,
            np.exp(states[:, THETA, None]),
            dist.lower,
            dist.upper,
        )
        if self.threshold is None:
            return LossModel.build(*body)
        threshold, xi = self.threshold[rivals], states[:, XI]
        sigma = xi * threshold if provenance(self.fit).pareto else np.exp(states[:, SIGMA])
        return LossModel.build(*body, (threshold, expit(states[:, TAIL_PROB]), xi, sigma))

    def __call__(self, states: Floats, rivals: Ints, whole: bool = True) -> Floats:
        offset, used = states - self.centre[rivals], self.used[rivals]
        allowed = np.abs(offset).max(axis=1) < 25
        if self.threshold is not None:
            least = -np.minimum(
                1.0, np.exp(np.minimum(states[:, SIGMA], 600)) / self.largest[rivals]
            )
            least = np.zeros_like(least) if provenance(self.fit).pareto else least
            allowed &= states[:, XI] > least
        if whole:
            allowed &= self._within_limits(states, rivals)
        model = self.model(np.where(allowed[:, None], states, self.centre[rivals]), rivals, whole)
        total = self.nodes.loglik(model) - (offset[:, THETA] / LOG_SCALE_SD) ** 2 / 2
        total += np.where(used, model.body.log_shares - whole * states[:, self.stages], 0.0).sum(
            axis=1
        )
        if self.threshold is not None:
            total += log_expit(states[:, TAIL_PROB]) + log_expit(-states[:, TAIL_PROB])
            total -= ((states[:, XI] / XI_SD) ** 2 + (offset[:, SIGMA] / LOG_SCALE_SD) ** 2) / 2
            total -= log_ndtr(-least / XI_SD)
        return np.where(allowed & np.isfinite(total), total, -np.inf)

    def _within_limits(self, states: Floats, rivals: Ints) -> Flags:
        """The fitter's own limits, loosened so that a fit which sits on one can move either way."""
        theta = np.exp(np.minimum(states[:, THETA], 600))
        reach = self.nodes.reach
        cut = reach if self.threshold is None else self.threshold[rivals]
        cap = 2 * np.log(np.sqrt(cut / theta) + 3)
        own = self.centre[rivals, self.stages].max(axis=1)
        floor = 0.7 * provenance(self.fit).theta_floor
        return (theta > floor) & (states[:, self.stages].max(axis=1) <= np.maximum(cap, own + 0.3))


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

    def __init__(self, target: _Target, rivals: Ints) -> None:
        self.stages, self.rivals = target.stages, rivals
        parts = {rival: self._parts(target, rival) for rival in np.unique(rivals)}
        self.noise, self.follow, self.jumps, self.ridges = (
            np.array([parts[rival][i] for rival in rivals]) for i in range(4)
        )
        self.orders = target.used[rivals].sum(axis=1)

    def _parts(self, target: _Target, rival: int) -> tuple[Floats, ...]:
        centre, moving, stages = target.centre[rival], target.moving(rival), self.stages

        def density(states: Floats) -> Floats:
            return target(states, np.full(len(states), rival), whole=False)

        covariance = _covariance(density, centre, moving)
        follow = covariance[:, stages] @ np.linalg.pinv(covariance[stages, stages], hermitian=True)
        rest = covariance - follow @ covariance[stages]
        rest[stages], rest[:, stages] = 0.0, 0.0
        size = np.exp(centre[stages])
        among = covariance[stages, stages] * np.outer(size, size)
        ridges = np.round(among / np.maximum(np.diag(among), 1e-300)).T
        order = target.used[rival].sum()
        noise = _root(rest) * 2.4 / math.sqrt(moving.sum() - order)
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


def pool(fit: Fit, draws: int, rng: np.random.Generator, hold: bool = False) -> LossModel:
    """The pooled draws. With `hold`, the fit's own stages and threshold stay, as in NUTS."""
    models, weights = (model_of(fit.dist), np.ones(1)) if hold else rivals_of(fit)
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(_CHAINS) + rng.random()) / _CHAINS)
    kept, rivals = np.unique(np.minimum(chosen, len(models) - 1), return_inverse=True)
    target = _Target.build(fit, merged_rows(require_fit(fit, "Pooling")), models[kept])
    propose = _Proposals(target, rivals)
    states = target.centre[rivals]
    density, saved = target(states, rivals), []
    thin = min(12 + 4 * target.used.shape[1], 48)
    for step in range(-_WARM_UP - 10 * thin, thin * math.ceil(draws / _CHAINS)):
        moved = propose(states, rng, 0 if hold else (0, 1, 0, 2)[step % 4])
        new = target(moved, rivals)
        accepted = new > density + np.log(rng.random(_CHAINS))
        states, density = (
            np.where(accepted[:, None], moved, states),
            np.where(accepted, new, density),
        )
        if step >= 0 and step % thin == thin - 1:
            saved.append(states)
    order = rng.permutation(len(saved) * _CHAINS)[:draws]
    return target.model(np.concatenate(saved)[order], np.tile(rivals, len(saved))[order])
