"""The threshold with the best criterion."""

import numpy as np

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.provenance import Record
from erlmix_dist._support.types import Floats
from erlmix_dist.em._search.at_threshold import AtThreshold, Splice, SpliceKind
from erlmix_dist.em._search.objective import Objective, record

PROFILE_LEVEL = 0.995
_ANCHORS, _GRID, _ZOOMS = 8, 48, 4


class Scan:
    """The criterion over the candidate thresholds.

    The body is searched afresh at a few anchors. On a finer grid, and then closer and closer around
    the best few thresholds, the bodies of the nearest anchors are refitted.
    """

    def __init__(
        self,
        merged: MergedRows,
        objective: Objective,
        form: SpliceKind,
        thresholds: Floats,
    ) -> None:
        self.merged, self.objective, self.form = merged, objective, form
        self.thresholds = thresholds
        self.tried: dict[int, Splice] = {}

    def _at(self, index: int) -> AtThreshold:
        nearest = min(self.tried, key=lambda other: abs(other - index), default=-1)
        threshold = float(self.thresholds[index])
        return AtThreshold(self.merged, threshold, self.form, self.tried.get(nearest))

    def _ranked(self) -> list[int]:
        return sorted(self.tried, key=lambda index: self.objective.score(self.tried[index].body))

    def run(self, exceedances: Floats) -> int:
        """The index of the best threshold."""

        def spaced(count: int) -> list[int]:
            if exceedances.size <= count:
                return list(range(exceedances.size))
            targets = np.geomspace(exceedances[0], exceedances[-1], count) * (1 + 1e-9)
            return np.unique(np.searchsorted(-exceedances, -targets)).tolist()

        anchors = spaced(_ANCHORS)
        for index in anchors:
            problem = self._at(index)
            seeds = [splice.body for splice in list(self.tried.values())[-1:]]
            self.tried[index] = problem.couple(problem.search(self.objective, seeds).best)
        bodies = [self.tried[index].body for index in anchors]
        pending = set(spaced(_GRID))
        while pending := pending - set(self.tried):
            for index in sorted(pending):
                place = int(np.searchsorted(anchors, index))
                nearby = {b.stages.tobytes(): b for b in bodies[max(place - 2, 0) : place + 2]}
                self.tried[index] = self._at(index).refit(list(nearby.values()), self.objective)
            done = sorted(self.tried)
            for index in self._ranked()[:_ZOOMS]:
                place = done.index(index)
                ends = done[max(place - 1, 0)], done[min(place + 1, len(done) - 1)]
                pending |= set(np.linspace(ends[0], ends[1], 9).round().astype(int).tolist())
        return self._ranked()[0]

    def profile(self, exceedances: Floats, criterion: str, more: int, best: int) -> list[Record]:
        """The rows of `Fit.profile`."""
        merged, indices = self.merged, sorted(self.tried)
        model = LossModel.stack(
            [self.tried[index].model(merged.lower, merged.upper) for index in indices]
        )
        var = model.quantile(PROFILE_LEVEL, 1 - PROFILE_LEVEL)
        tvar = var + np.exp(model.log_layer(var, np.inf, 1)) / (1 - PROFILE_LEVEL)
        rows: list[Record] = []
        for index, high, mean in zip(indices, var[:, 0].tolist(), tvar[:, 0].tolist(), strict=True):
            splice = self.tried[index]
            body = record(splice.body, merged.n, more)
            rows.append(
                {
                    "threshold": splice.threshold,
                    "exceedances": round(exceedances[index]),
                    "order": body["order"],
                    "xi": splice.xi,
                    "sigma": splice.sigma,
                    "tail_prob": splice.tail_prob,
                    "criterion": body[criterion] + 2 * splice.body.penalty,
                    "VaR": high,
                    "TVaR": mean,
                    "chosen": index == best,
                    **{name: body[name] for name in ("theta", "stages", "truncated_weights")},
                }
            )
        return rows
