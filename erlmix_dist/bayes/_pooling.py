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

from erlmix_dist._distributions.erlang import ErlangFamily, ErlangGPD, ErlangMixture
from erlmix_dist._law import Law, log, normalise
from erlmix_dist._tally import Tally
from erlmix_dist._types import Flags, Floats, Ints
from erlmix_dist.bayes._model import LOG_SCALE_SD, XI_SD, is_pareto
from erlmix_dist.bayes._nodes import compressed
from erlmix_dist.em._compress import SEARCH
from erlmix_dist.em._result import Fit

_CHAINS, _WARM_UP = 64, 400
THETA, TAIL_PROB, XI, SIGMA = range(-4, 0)  # the end of a state, after log weights and log stages


def _rivals(fit: Fit) -> tuple[list[ErlangFamily], Floats]:
    """The fit's rivals, itself included, and their weights."""
    dist, spacing = fit.dist, np.ones(1)
    rows = [dict(row) for row in fit._profile]
    if len(rows) > 1:
        # More thresholds were tried near the best, but the prior is flat in log exceedances.
        place = np.log([row["exceedances"] for row in rows])
        spacing = np.maximum(-np.gradient(place), 1e-9)
    elif fit.method in ("fit", "fit_splice") and not fit._settings.get("order"):
        rows = [
            {**(rows[0] if rows else {}), **row, "criterion": row[fit.criterion]}
            for row in fit._path
        ]
    else:
        return [dist], np.ones(1)
    scores = np.array([row["criterion"] for row in rows])
    weights = spacing * np.exp((scores.min() - scores) / 2)
    kept = np.flatnonzero(weights > weights.sum() / 1e4)
    names: tuple[str, ...] = ("truncated_weights", "stages", "theta")
    names += ("threshold", "tail_prob", "xi", "sigma") if isinstance(dist, ErlangGPD) else ()
    family = ErlangGPD if isinstance(dist, ErlangGPD) else ErlangMixture
    window = {"lower": dist.lower, "upper": dist.upper}
    dists = [
        family.from_truncated_weights(**{n: rows[i][n] for n in names}, **window) for i in kept
    ]
    return list(dists), weights[kept] / weights[kept].sum()


@dataclass(frozen=True, eq=False)
class _Target:
    """The log posterior of a batch of states, each of which belongs to one of the rivals."""

    fit: Fit
    nodes: Tally
    centre: Floats  # each rival's own state
    used: Flags  # which of the padded components each rival has
    threshold: Floats | None
    largest: Floats

    @classmethod
    def build(cls, fit: Fit, tally: Tally, dists: list[ErlangFamily]) -> "_Target":
        order = max(dist.order for dist in dists)
        centre, used = np.zeros((len(dists), 2 * order + 4)), np.zeros((len(dists), order), bool)
        splices = [dist for dist in dists if isinstance(dist, ErlangGPD)]
        threshold = np.array([dist.threshold for dist in splices]) if splices else None
        largest = np.ones(len(dists)) if threshold is None else tally.highest - threshold
        for i, dist in enumerate(dists):
            used[i, : dist.order] = True
            centre[i, : dist.order] = np.maximum(
                log(dist.truncated_weights), -math.log(tally.n) - 5
            )
            centre[i, order : order + dist.order] = np.log(dist.stages)
            centre[i, THETA] = math.log(dist.theta)
            if isinstance(dist, ErlangGPD):
                xi = max(dist.xi, 0.01 - min(1.0, dist.sigma / largest[i]))
                centre[i, TAIL_PROB:] = logit(dist.tail_prob), xi, math.log(dist.sigma)
        return cls(fit, compressed(tally, dists, SEARCH)[0], centre, used, threshold, largest)

    @property
    def stages(self) -> slice:
        return slice(self.used.shape[1], 2 * self.used.shape[1])

    def moving(self, rival: int) -> Flags:
        """The coordinates that vary. Only ratios of weights matter, so the largest stays put."""
        used, spliced = self.used[rival], self.threshold is not None
        mask = np.r_[used, used, True, spliced, spliced, spliced and not is_pareto(self.fit)]
        mask[np.where(used, self.centre[rival, : used.size], -np.inf).argmax()] = False
        return mask

    def law(self, states: Floats, rivals: Ints, whole: bool = True) -> Law:
        dist, used = self.fit.dist, self.used[rivals]
        shares = normalise(np.where(used, states[:, : used.shape[1]], -np.inf))
        stages = np.exp(states[:, self.stages])
        body = (
            shares,
            stages.round() if whole else stages,
            np.exp(states[:, THETA]),
            dist.lower,
            dist.upper,
        )
        if self.threshold is None:
            return Law.build(*body)
        threshold, xi = self.threshold[rivals], states[:, XI]
        sigma = xi * threshold if is_pareto(self.fit) else np.exp(states[:, SIGMA])
        return Law.build(*body, threshold, expit(states[:, TAIL_PROB]), xi, sigma)

    def __call__(self, states: Floats, rivals: Ints, whole: bool = True) -> Floats:
        offset, used = states - self.centre[rivals], self.used[rivals]
        allowed = np.abs(offset).max(axis=1) < 25
        if self.threshold is not None:
            least = -np.minimum(
                1.0, np.exp(np.minimum(states[:, SIGMA], 600)) / self.largest[rivals]
            )
            least = np.zeros_like(least) if is_pareto(self.fit) else least
            allowed &= states[:, XI] > least
        if whole:
            allowed &= self._within_limits(states, rivals)
        law = self.law(np.where(allowed[:, None], states, self.centre[rivals]), rivals, whole)
        total = self.nodes.loglik(law) - (offset[:, THETA] / LOG_SCALE_SD) ** 2 / 2
        total += np.where(used, law.log_shares - whole * states[:, self.stages], 0.0).sum(axis=1)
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
        floor = 0.7 * self.fit._settings.get("theta_floor", 0.0)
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


def pool(fit: Fit, tally: Tally, draws: int, rng: np.random.Generator, hold: bool = False) -> Law:
    """The pooled draws. With `hold`, the fit's own stages and threshold stay, as in NUTS."""
    dists, weights = ([fit.dist], np.ones(1)) if hold else _rivals(fit)
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(_CHAINS) + rng.random()) / _CHAINS)
    kept, rivals = np.unique(np.minimum(chosen, len(dists) - 1), return_inverse=True)
    target = _Target.build(fit, tally, [dists[i] for i in kept])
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
    return target.law(np.concatenate(saved)[order], np.tile(rivals, len(saved))[order])
