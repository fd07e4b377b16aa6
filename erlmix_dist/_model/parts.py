"""The three parts of a model. Every array has a row for each draw."""

from typing import NamedTuple

import numpy as np

from erlmix_dist._support.types import Floats, Numbers


class Body(NamedTuple):
    """Erlang components, with shape (draws, order). A share of 0 pads a shorter mixture."""

    log_shares: Floats  # the log truncated weights: each component's share of the body
    stages: Floats
    scales: Floats


class Tail(NamedTuple):
    """A generalised Pareto tail, with shape (draws,)."""

    threshold: Floats
    tail_prob: Floats  # among the losses that are not on a point mass
    xi: Floats
    sigma: Floats

    @classmethod
    def empty(cls, upper: Floats) -> "Tail":
        """A tail of probability 0, for draws that share a batch with others that have one."""
        draws = upper.size
        return cls(
            threshold=upper, tail_prob=np.zeros(draws), xi=np.zeros(draws), sigma=np.ones(draws)
        )


class PointMasses(NamedTuple):
    """Amounts with a probability of their own, ascending, with shape (draws, amounts)."""

    mass_amounts: Floats
    log_probabilities: Floats
    log_rest: Floats  # what is left for the body and the tail, with shape (draws, 1)

    @classmethod
    def of(
        cls, draws: int, mass_amounts: Numbers, log_probabilities: Numbers, log_rest: Numbers
    ) -> "PointMasses | None":
        """From fields that are given once or for each draw. None if there are no amounts."""
        count = np.shape(mass_amounts)[-1]
        if count == 0:
            return None
        return cls(
            np.full((draws, count), mass_amounts, np.float64),
            np.full((draws, count), log_probabilities, np.float64),
            np.full((draws, 1), log_rest, np.float64),
        )

    def some(self, draws: Numbers) -> "PointMasses":
        """The point masses of the draws that this index selects."""
        return PointMasses(*(field[draws] for field in self))
