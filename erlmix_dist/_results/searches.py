"""Each kind of search: its trials, and those among them that were nearly as good as its choice.

A posterior is pooled over these alternatives. Holding the fit's own order and threshold would make
its intervals too narrow.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from erlmix_dist._results.trials import (
    MixtureTrial,
    Record,
    ScannedThreshold,
    TailEstimate,
    TrialBody,
    TrialTail,
)
from erlmix_dist._support.types import Floats

_LEAST_WEIGHT = 1e-4
_LEAST_SPACING = 1e-9  # in log exceedances, between thresholds that ties make equal


class Alternative(NamedTuple):
    """A model that the search might have chosen. With no `tail`, it has the fit's own, if any."""

    body: TrialBody
    tail: TrialTail | None
    weight: float


def threshold_weights(higher: int) -> Floats:
    """The weights of a stable threshold, and then of this many higher ones.

    The tail may only settle further up than it seems to, so the higher ones share half.
    """
    if higher == 0:
        return np.ones(1)
    return np.append(0.5, np.full(higher, 0.5 / higher))


def _criterion_weights(scores: Sequence[float], priors: Floats | float = 1.0) -> dict[int, float]:
    """exp(-score / 2) by position, scaled to sum to 1, without those that are negligible."""
    weights = priors * np.exp((min(scores) - np.array(scores)) / 2)
    kept = np.flatnonzero(weights > _LEAST_WEIGHT * weights.sum())
    return dict(zip(kept.tolist(), weights[kept] / weights[kept].sum(), strict=True))


@dataclass(frozen=True)
class Path:
    """The mixtures that were tried. They are only alternatives if a `criterion` chose the order."""

    trials: tuple[MixtureTrial, ...] = ()
    criterion: str | None = None

    def __len__(self) -> int:
        return len(self.trials)

    def rows(self) -> list[Record]:
        return [trial.row() for trial in self.trials]

    def alternatives(self) -> list[Alternative]:
        if self.criterion is None or not self.trials:
            return []
        scores = [trial.penalised_score(self.criterion) for trial in self.trials]
        return [
            Alternative(self.trials[index].body, tail=None, weight=weight)
            for index, weight in _criterion_weights(scores).items()
        ]


@dataclass(frozen=True)
class ScannedProfile:
    """Thresholds that were ranked by the criterion of the whole splice, ascending."""

    trials: tuple[ScannedThreshold, ...]

    def __len__(self) -> int:
        return len(self.trials)

    def rows(self) -> list[Record]:
        return [trial.row() for trial in self.trials]

    def alternatives(self) -> list[Alternative]:
        trials = self.trials
        if len(trials) == 1:
            return []
        # More thresholds were tried near the best, but the prior is flat in log exceedances.
        log_exceedances = np.log([trial.exceedances for trial in trials])
        spacing = np.maximum(-np.gradient(log_exceedances), _LEAST_SPACING)
        weights = _criterion_weights([trial.criterion for trial in trials], spacing)
        return [Alternative(trials[i].body, trials[i].tail, share) for i, share in weights.items()]


@dataclass(frozen=True)
class StableProfile:
    """Thresholds that were judged by their tails alone, ascending."""

    trials: tuple[TailEstimate, ...] = ()

    def __len__(self) -> int:
        return len(self.trials)

    def rows(self) -> list[Record]:
        return [trial.row() for trial in self.trials]

    def alternatives(self) -> list[Alternative]:
        """The chosen threshold and those above it, if there are any, and they have bodies."""
        chosen = [trial.chosen for trial in self.trials]
        if True not in chosen[:-1]:
            return []
        trials = self.trials[chosen.index(True) :]
        alternatives = []
        for trial, weight in zip(trials, threshold_weights(higher=len(trials) - 1), strict=True):
            if trial.body is not None and trial.tail_prob is not None:
                tail = TrialTail(trial.threshold, trial.tail_prob, trial.xi, trial.sigma)
                alternatives.append(Alternative(trial.body, tail, weight))
        return alternatives


Profile = ScannedProfile | StableProfile
