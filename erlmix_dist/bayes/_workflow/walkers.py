"""A plain mixture's pooled draws, from Metropolis walkers that move its stages too.

Every chain has a walker for each of the fit's alternative orders. A walker samples all else under
the priors, with a flat prior on each log stage. At each draw the chain visits one walker, by the
alternatives' weights (Carlin and Chib 1995). Chains share no walker, so R-hat means what it does
for NUTS. The walkers take each of NUTS's draws of any point masses as given, in turn.
"""

import math
from itertools import cycle, islice

import numpy as np
from scipy.special import softmax

from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import PointMasses
from erlmix_dist._results.alternatives import alternatives_of
from erlmix_dist._results.fit import Fit
from erlmix_dist._support.types import Floats, Ints
from erlmix_dist.bayes._workflow.mixing import Mixing
from erlmix_dist.bayes._workflow.priors import UserPriors
from erlmix_dist.bayes._workflow.proposals import Move, Proposals
from erlmix_dist.bayes._workflow.target import Target, orders_of

_MOST_ALTERNATIVES = 16  # each costs a walker in every chain
_STEPS = (3000, 9000, 27_000)  # of each walker, in the first run and in any longer ones
_MOVES = (Move.KEEP_STAGES, Move.ALL_STAGES, Move.KEEP_STAGES, Move.ONE_STAGE)  # in turn

# The warm-up notes the log posterior after each round of steps, and averages the second half.
_WARM_UP_ROUNDS = 100
_STEPS_PER_ROUND = 6


class Walkers:
    """Metropolis walkers: one for each alternative in the first chain, then in the next, and so on.

    The package's main sampler is PyMC's NUTS, which cannot do this job: stages are whole numbers,
    and each must move together with its scale. PyMC's Metropolis steps would need a compiled model
    for each alternative, whereas this loop moves every walker with one call of the likelihood.
    """

    def __init__(
        self, target: Target, chains: int, rng: np.random.Generator, *, fix_stages: bool = False
    ) -> None:
        self._target = target
        self._chains = chains
        self._rng = rng
        self._alternatives = np.tile(np.arange(len(target.centres)), chains)
        self._proposals = Proposals(target, self._alternatives)
        self._moves = cycle([Move.KEEP_STAGES] if fix_stages else _MOVES)
        self._states = target.centres[self._alternatives]
        self._condition_on(target.fitted_masses)

    def _condition_on(self, masses: PointMasses | None) -> None:
        """Take these point masses as given from now on."""
        self._masses = masses
        self._log_density = self._target.log_density(self._states, self._alternatives, masses)

    def _advance(self, steps: int) -> None:
        for move in islice(self._moves, steps):
            proposed = self._proposals.propose(self._states, self._rng, move)
            log_density = self._target.log_density(proposed, self._alternatives, self._masses)
            log_uniform = np.log(self._rng.random(len(proposed)))
            accepted = log_density > self._log_density + log_uniform
            self._states = np.where(accepted[:, None], proposed, self._states)
            self._log_density = np.where(accepted, log_density, self._log_density)

    def warm_up(self) -> Floats:
        """Let the walkers settle.

        Returns
        -------
        ndarray of shape (alternatives,)
            Each alternative's mean log posterior towards the end.
        """
        rounds = []
        for _ in range(_WARM_UP_ROUNDS):
            self._advance(_STEPS_PER_ROUND)
            rounds.append(self._log_density.reshape(self._chains, -1))
        return np.mean(rounds[_WARM_UP_ROUNDS // 2 :], axis=(0, 1))

    def draws(
        self, count: int, steps: int, weights: Floats, masses: PointMasses | None
    ) -> LossModel:
        """Take `count` draws in each chain, spread over about this many steps.

        `weights` are the alternatives' probabilities. `masses` has a draw for each of those taken.

        Returns
        -------
        LossModel
            With chains * count draws: all those of the first chain, then the next, and so on.
        """
        chain_numbers = np.arange(self._chains)
        first_walkers = chain_numbers * weights.size
        first_draws = chain_numbers * count
        visits = self._rng.choice(weights.size, (count, self._chains), p=weights)
        # Unless they share rows with the rest, the point masses only add a constant.
        coupled = masses is not None and self._target.nodes.shares_with(masses.mass_amounts[0])
        states = []
        for draw, visited in enumerate(visits):
            if masses is not None and coupled:
                draw_of_walker = np.repeat(first_draws + draw, weights.size)
                self._condition_on(masses.some(draw_of_walker))
            self._advance(math.ceil(steps / count))
            states.append(self._states[first_walkers + visited])
        by_chain = np.swapaxes(states, 0, 1).reshape(count * self._chains, -1)
        return self._target.model(by_chain, visits.T.ravel(), masses)


def _resampled(weights: Floats, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """The alternatives that get walkers, and the counts that stand for their weights.

    This is systematic resampling: evenly spaced points, with one random shift, are laid along the
    cumulative weights. Each alternative's expected count is in proportion to its weight.
    """
    points = (np.arange(_MOST_ALTERNATIVES) + rng.random()) / _MOST_ALTERNATIVES * weights.sum()
    chosen = np.minimum(np.searchsorted(np.cumsum(weights), points), weights.size - 1)
    return np.unique(chosen, return_counts=True)


def _expected_log_density(target: Target) -> Floats:
    """Each alternative's mean log posterior, if that is normal: its peak, less 1/2 a dimension."""
    count = len(target.centres)
    peaks = target.log_density(target.centres, np.arange(count), target.fitted_masses)
    dimensions = np.array([target.free_columns(number).sum() for number in range(count)])
    return peaks - dimensions / 2


def walk(
    fit: Fit,
    shape: tuple[int, int],
    rng: np.random.Generator,
    *,
    fix_stages: bool = False,
    priors: UserPriors | None = None,
    masses: PointMasses | None = None,
) -> LossModel:
    """The pooled draws. The walkers run for longer if the prices have not mixed.

    Parameters
    ----------
    shape : (chains, draws)
    fix_stages : bool
        Keep the fit's stages and order, as NUTS does.
    priors : UserPriors, optional
    masses : PointMasses, optional
        NUTS's draws of the point masses, if the fit has any.

    Returns
    -------
    LossModel
        With chains * draws draws: all those of the first chain, then the next, and so on.
    """
    chains, draws = shape
    if fix_stages:
        models = model_of(fit.dist)
        weights = np.ones(1)
    else:
        models, weights = alternatives_of(fit)
    if priors is not None and priors.fix_the_order:
        weights = weights * (orders_of(models) == fit.order)
    kept, counts = _resampled(weights, rng)

    default_target = Target.build(fit, models[kept])
    target = default_target if priors is None else default_target.with_priors(priors)
    walkers = Walkers(target, chains, rng, fix_stages=fix_stages)
    mean_log_density = walkers.warm_up()
    log_weights = np.log(counts)
    if priors is not None:  # each alternative loses what these priors cost it, against the defaults
        log_weights += mean_log_density - _expected_log_density(default_target)

    for steps in _STEPS:
        drawn = walkers.draws(draws, steps, softmax(log_weights), masses)
        if not Mixing.of_prices(drawn, shape).could_improve(chains * draws):
            break
    return drawn
