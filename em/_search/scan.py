"""The threshold with the best criterion."""

import numpy as np

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.searches import ScannedProfile
from erlmix_dist._results.trials import ScannedThreshold, TrialTail
from erlmix_dist._support.types import Floats
from erlmix_dist.em._search.at_threshold import AtThreshold, Splice, SpliceKind
from erlmix_dist.em._search.objective import Objective, trial_of

PROFILE_LEVEL = 0.995

# A search for the body is slow and a refit is quick, so few thresholds get the one, and many the
# other. The criterion is jagged, so the scan closes in on several of the best, not just one.
_ANCHORS = 8
_GRID_POINTS = 48
_ZOOMED = 4
_POINTS_IN_A_ZOOM = 9
_ANCHORS_EACH_SIDE = 2  # whose bodies are tried at a threshold between them
_SLACK = 1 + 1e-9  # so that a target which equals a number of exceedances finds it


class Scan:
    """The criterion over the candidate thresholds, which ascend, and are known by their index.

    The body is searched afresh at a few anchors. On a finer grid, and then closer and closer around
    the best few thresholds, the bodies of the nearest anchors are refitted.
    """

    def __init__(
        self,
        merged: MergedRows,
        objective: Objective,
        kind: SpliceKind,
        thresholds: Floats,
        exceedances: Floats,
    ) -> None:
        self.merged = merged
        self.objective = objective
        self.kind = kind
        self.thresholds = thresholds
        self.exceedances = exceedances
        self.tried: dict[int, Splice] = {}

    def run(self) -> int:
        """The index of the best threshold."""
        anchors = self._spaced(_ANCHORS)
        for index in anchors:
            self._search_at(index)
        pending = set(self._spaced(_GRID_POINTS)) - self.tried.keys()
        while pending:
            for index in sorted(pending):
                self._refit_at(index, anchors)
            pending = self._around_the_best() - self.tried.keys()
        return self._ranked()[0]

    def _spaced(self, count: int) -> list[int]:
        """This many indices, evenly spaced in the logarithm of their exceedances."""
        exceedances = self.exceedances
        if exceedances.size <= count:
            return list(range(exceedances.size))
        targets = np.geomspace(exceedances[0], exceedances[-1], count) * _SLACK
        return np.unique(np.searchsorted(-exceedances, -targets)).tolist()

    def _problem_at(self, index: int) -> AtThreshold:
        """With its tail started from that of the nearest threshold tried."""
        nearest = min(self.tried, key=lambda other: abs(other - index), default=-1)
        threshold = float(self.thresholds[index])
        return AtThreshold(self.merged, threshold, self.kind, near=self.tried.get(nearest))

    def _search_at(self, index: int) -> None:
        problem = self._problem_at(index)
        latest_body = [splice.body for splice in list(self.tried.values())[-1:]]
        self.tried[index] = problem.couple(problem.search(self.objective, latest_body).best)

    def _refit_at(self, index: int, anchors: list[int]) -> None:
        position = int(np.searchsorted(anchors, index))
        nearby = anchors[max(position - _ANCHORS_EACH_SIDE, 0) : position + _ANCHORS_EACH_SIDE]
        bodies = [self.tried[anchor].body for anchor in nearby]
        by_stages = {body.stages.tobytes(): body for body in bodies}
        self.tried[index] = self._problem_at(index).refit(list(by_stages.values()), self.objective)

    def _ranked(self) -> list[int]:
        return sorted(self.tried, key=lambda index: self.objective.score(self.tried[index].body))

    def _around_the_best(self) -> set[int]:
        """Indices between the neighbours of each of the best few."""
        tried = sorted(self.tried)
        indices: set[int] = set()
        for index in self._ranked()[:_ZOOMED]:
            position = tried.index(index)
            below = tried[max(position - 1, 0)]
            above = tried[min(position + 1, len(tried) - 1)]
            indices.update(
                np.linspace(below, above, _POINTS_IN_A_ZOOM).round().astype(int).tolist()
            )
        return indices

    def profile(self, criterion: str, tail_parameters: int, best: int) -> ScannedProfile:
        """Every threshold that was tried, with its prices."""
        merged = self.merged
        indices = sorted(self.tried)
        models = LossModel.stack([self.tried[i].model(merged.lower, merged.upper) for i in indices])
        var = models.quantile(PROFILE_LEVEL, 1 - PROFILE_LEVEL)
        tvar = var + np.exp(models.log_layer(var, np.inf, 1)) / (1 - PROFILE_LEVEL)
        trials = []
        for position, index in enumerate(indices):
            splice = self.tried[index]
            mixture = trial_of(splice.body, merged.n, more_parameters=tail_parameters)
            trial = ScannedThreshold(
                body=mixture.body,
                tail=TrialTail(splice.threshold, splice.tail_prob, splice.xi, splice.sigma),
                exceedances=round(self.exceedances[index]),
                criterion=mixture.score(criterion) + 2 * splice.body.penalty,
                value_at_risk=var[position].item(),
                tail_value_at_risk=tvar[position].item(),
                chosen=index == best,
            )
            trials.append(trial)
        return ScannedProfile(tuple(trials))
