"""The moves that the Metropolis walkers try, shaped by the posterior's curvature."""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from erlmix_dist._support.types import Flags, Floats, Ints
from erlmix_dist.bayes._workflow.target import Target

_DIFFERENCE_STEP = 2e-4  # in each column of a state, to find the curvature
_TINY = 1e-300  # stands for a variance of 0 as a divisor

# A step is about this many standard deviations, over the root of the number of columns that move.
_NOISE_SIZE = 2.4  # the usual choice for a random walk on a normal density
_JUMP_SIZE = 2.0  # for the stages

# Each step is multiplied by one of these at random, since the curvature is only a rough guide.
_NOISE_FACTORS = (0.4, 1.0)
_JUMP_FACTORS = (0.5, 1.0, 2.0)
_NOISE_BESIDE_JUMP = 0.4  # a further factor on the noise when the stages move too


class Move(Enum):
    """What a proposal does to the stages."""

    KEEP_STAGES = auto()
    ALL_STAGES = auto()  # they all jump at random
    ONE_STAGE = auto()  # one moves by 1, and the others as far as they tend to move with it


def _curvature(log_density: Callable[[Floats], Floats], centre: Floats, free: Ints) -> Floats:
    """Minus the Hessian in the `free` columns, by central differences. It is 0 where not finite."""
    steps = _DIFFERENCE_STEP * np.eye(centre.size)[free]
    first, second = np.triu_indices(free.size)
    pair_steps = steps[first] + steps[second]
    offsets = [np.zeros((1, centre.size)), steps, -steps, pair_steps, -pair_steps]
    values = log_density(centre + np.vstack(offsets))
    block_ends = np.cumsum([len(block) for block in offsets[:-1]])
    middle, up, down, pair_up, pair_down = np.split(values, block_ends)
    with np.errstate(invalid="ignore"):
        fall = 2 * middle - up - down
        pair_fall = 2 * middle - pair_up - pair_down
        mixed = (pair_fall - fall[first] - fall[second]) / (2 * _DIFFERENCE_STEP * _DIFFERENCE_STEP)
    mixed = np.where(np.isfinite(mixed), mixed, 0.0)
    curvature = np.zeros((free.size, free.size))
    curvature[first, second] = mixed
    curvature[second, first] = mixed
    return curvature


def _covariance(log_density: Callable[[Floats], Floats], centre: Floats, is_free: Flags) -> Floats:
    """The inverse curvature, kept positive and no wider than 1. It is 0 for fixed columns."""
    free = np.flatnonzero(is_free)
    eigenvalues, axes = np.linalg.eigh(_curvature(log_density, centre, free))
    covariance = np.zeros((centre.size, centre.size))
    covariance[np.ix_(free, free)] = (axes / (np.abs(eigenvalues) + 1)) @ axes.T
    return covariance


def _square_root(covariance: Floats) -> Floats:
    """A matrix that gives standard normals this covariance, and leaves fixed columns exactly 0."""
    eigenvalues, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(eigenvalues, 0))
    return np.where(np.diag(covariance)[:, None] > 0, root, 0.0)


class _Steps(NamedTuple):
    """The matrices that shape one alternative's moves. Stacked, they serve a batch of walkers."""

    noise: Floats  # (columns, columns): from standard normals to a step that keeps the stages
    slopes: Floats  # (columns, order): of each column's regression on the log stages
    jumps: Floats  # (order, order): from standard normals to a change in the stages
    unit_jumps: Floats  # (order, order): row j is the change in the stages when stage j rises by 1

    @classmethod
    def of(cls, target: Target, alternative: int) -> "_Steps":
        """From a normal approximation at the alternative's centre."""
        centre = target.centres[alternative]
        is_free = target.free_columns(alternative)
        stages = target.stage_columns

        def smooth_log_density(states: Floats) -> Floats:
            alternatives = np.full(len(states), alternative)
            masses = target.fitted_masses
            return target.log_density(states, alternatives, masses, whole_stages=False)

        covariance = _covariance(smooth_log_density, centre, is_free)
        of_log_stages = covariance[stages, stages]
        slopes = covariance[:, stages] @ np.linalg.pinv(of_log_stages, hermitian=True)
        given_stages = covariance - slopes @ covariance[stages]
        given_stages[stages] = 0.0
        given_stages[:, stages] = 0.0
        fitted_stages = np.exp(centre[stages])
        of_stages = of_log_stages * np.outer(fitted_stages, fitted_stages)

        order = target.used[alternative].sum()
        other_columns = is_free.sum() - is_free[stages].sum()
        return cls(
            noise=_square_root(given_stages) * _NOISE_SIZE / math.sqrt(other_columns),
            slopes=slopes,
            jumps=_square_root(of_stages) * _JUMP_SIZE / math.sqrt(order),
            unit_jumps=np.round(of_stages / np.maximum(np.diag(of_stages), _TINY)).T,
        )


def _each_times(matrices: Floats, vectors: Floats) -> Floats:
    """Each walker's matrix times its vector."""
    return np.einsum("wij,wj->wi", matrices, vectors)


class Proposals:
    """Symmetric moves for a batch of walkers, each shaped by its alternative's covariance.

    A move changes the stages by whole numbers, or not at all. The other columns follow their
    regression on the log stages, plus noise.
    """

    def __init__(self, target: Target, alternatives: Ints) -> None:
        self._stage_columns = target.stage_columns
        self._orders = target.used[alternatives].sum(axis=1)
        by_alternative = {number: _Steps.of(target, number) for number in np.unique(alternatives)}
        by_walker = [by_alternative[number] for number in alternatives]
        self._steps = _Steps(*(np.array(matrices) for matrices in zip(*by_walker, strict=True)))

    def propose(self, states: Floats, rng: np.random.Generator, move: Move) -> Floats:
        """A new state for each walker, in the shape of `states`.

        A walker whose jump would take a stage below 1 gets the state that it has.
        """
        factor = rng.choice(_NOISE_FACTORS, (len(states), 1))
        if move is not Move.KEEP_STAGES:
            factor = factor * _NOISE_BESIDE_JUMP
        moved = states + factor * _each_times(self._steps.noise, rng.standard_normal(states.shape))
        if move is Move.KEEP_STAGES:
            return moved

        log_stages = states[:, self._stage_columns]
        stages = np.exp(log_stages).round()
        jumped = stages + self._jump(rng, move)
        possible = (jumped >= 1).all(axis=1, keepdims=True)
        new_log_stages = np.log(np.where(possible, jumped, stages))
        moved += _each_times(self._steps.slopes, new_log_stages - log_stages)
        moved[:, self._stage_columns] = new_log_stages
        return np.where(possible, moved, states)

    def _jump(self, rng: np.random.Generator, move: Move) -> Floats:
        """Whole-number changes to the stages, with shape (walkers, order)."""
        walkers, order, _ = self._steps.jumps.shape
        if move is Move.ALL_STAGES:
            jump = _each_times(self._steps.jumps, rng.standard_normal((walkers, order)))
            return np.round(jump * rng.choice(_JUMP_FACTORS, (walkers, 1)))
        component = rng.integers(self._orders)
        direction = rng.choice([-1, 1], (walkers, 1))
        return self._steps.unit_jumps[np.arange(walkers), component] * direction
