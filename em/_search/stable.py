"""The threshold from the tail alone: the lowest at which xi has settled."""

import math
from dataclasses import dataclass

import numpy as np

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.provenance import Record
from erlmix_dist._support.types import Floats
from erlmix_dist.em._search.at_threshold import AtThreshold, Form
from erlmix_dist.em._search.objective import Objective
from erlmix_dist.em._search.selection import make_optimiser, select
from erlmix_dist.em._search.thresholds import MIN_EXCEEDANCES, count_above, has_body

_RUNGS = 10
AGREEMENT = 1.5  # standard errors


@dataclass(frozen=True)
class Rung:
    """The tail's own estimate at one threshold."""

    threshold: float
    exceedances: float
    xi: float
    sigma: float
    size: float  # how many exact exceedances would say as much about xi

    @property
    def error(self) -> float:
        """The standard error of xi."""
        return (1 + max(self.xi, 0.0)) / math.sqrt(self.size)

    def agrees_with(self, higher: "Rung") -> bool:
        """The estimates are nested, so the variances of the two subtract."""
        gap = max(1 / higher.size - 1 / self.size, 0.05 / higher.size)
        return abs(higher.xi - self.xi) <= AGREEMENT * (1 + max(higher.xi, 0.0)) * math.sqrt(gap)


@dataclass(frozen=True)
class Ladder:
    """Rungs by ascending threshold."""

    rungs: list[Rung]

    @property
    def chosen(self) -> Rung:
        """The lowest rung that agrees with every higher one."""
        rungs = self.rungs
        return next(r for i, r in enumerate(rungs) if all(map(r.agrees_with, rungs[i + 1 :])))

    def profile(self) -> list[Record]:
        """The rows of `Fit.profile`."""
        return [
            {
                "threshold": rung.threshold,
                "exceedances": round(rung.exceedances),
                "xi": rung.xi,
                "xi_se": rung.error,
                "sigma": rung.sigma,
                "chosen": rung is self.chosen,
            }
            for rung in self.rungs
        ]

    def reason(self) -> str:
        """Why the chosen threshold, in plain words."""
        chosen, count = self.chosen, len(self.rungs)
        start = (
            f"The threshold {chosen.threshold:,.7g} has {chosen.exceedances:,.0f} losses above it"
        )
        if count == 1:
            return f"{start}. The data are too few to try another."
        if chosen is self.rungs[-1]:
            return (
                f"{start}. It is the highest of {count} tried, because xi had not settled at any "
                "lower one, so the tail is uncertain (see .profile)."
            )
        return (
            f"{start}. It is the lowest of {count} tried whose xi agrees with that of every higher "
            "one (see .profile)."
        )


def _sizes(every: Floats, seen: Floats) -> Floats:
    """How many exact exceedances would say as much about xi as these, of which some are seen.

    xi is the trend in the hazard, so each uncensored loss counts by the variance of the cumulative
    hazard over the range that is seen. That is 1 without censoring, and tiny just under a limit.
    """
    if np.array_equal(every, seen):
        return seen
    hidden = np.clip(1 - seen / np.maximum(every, 1e-300), 1e-300, 0.999)
    return seen * np.where(hidden > 1e-12, 1 - hidden * (np.log(hidden) / (1 - hidden)) ** 2, 1.0)


def _thresholds(merged: MergedRows, pareto: bool) -> Floats:
    """From a quarter of the whole data's size above, to max(20, sqrt of it), in geometric steps."""
    total, ends = _sizes(*count_above(merged, np.array([-1.0]))[:2])[0], merged.intervals.right
    top = merged.values[0 if ends.size else -int(max(total / 4, 2 * MIN_EXCEEDANCES)) - 2 :]
    # Half way between two losses, so that rounding does not hide the smallest excesses.
    points = (top[:-1] + top[1:]) / 2
    points = np.union1d(points, ends[ends < merged.upper]) if ends.size else points
    every, seen, distinct = count_above(merged, points)
    sizes = np.minimum.accumulate(_sizes(every, seen))
    usable = (sizes >= MIN_EXCEEDANCES) & (sizes <= total / 2) & (distinct >= 3 - pareto)
    usable &= has_body(merged, points) & ~np.isin(points, merged.windows.left)
    points, sizes = points[usable], sizes[usable]
    if points.size == 0:
        return points
    fewest = max(20.0, math.sqrt(total))
    wanted = (
        np.geomspace(fewest, total / 4, _RUNGS) if total / 4 > fewest else np.array([total / 4])
    )
    # The highest threshold that leaves at least each size, or else the lowest that there is.
    return points[np.unique(np.maximum(np.searchsorted(-sizes, -np.floor(wanted), "right") - 1, 0))]


def rung_of(problem: AtThreshold, merged: MergedRows) -> Rung:
    """What the tail's current estimate says."""
    (every, seen, _), xi = count_above(merged, np.array([problem.threshold])), problem.xi
    size = max(float(_sizes(every, seen)[0]), 0.01)
    if problem.rows.spans.size > 1 or merged.upper < np.inf:
        # Bands and right truncation lose information too, which only the curvature shows.
        observed = problem.rows.information(xi, problem.sigma) * (1 + max(xi, 0.0)) ** 2
        size = min(size, max(observed, 0.01)) if math.isfinite(observed) else size
    return Rung(problem.threshold, float(every[0]), xi, problem.sigma, size)


def stable_ladder(
    merged: MergedRows, pareto: bool = False, whole: LossModel | None = None
) -> Ladder | None:
    """None if the data leave too few exceedances for any threshold.

    `whole` is a model of all the losses, which only serves to share out rows that straddle a
    threshold. One is fitted if it is needed and not given.
    """
    form, rungs = Form(pareto=pareto, separate=True), []
    for threshold in _thresholds(merged, pareto).tolist():
        problem = AtThreshold(merged, threshold, form, whole=whole)
        if problem.coupled and whole is None:
            mixture = select(make_optimiser(merged, True), Objective(2.0), rivals=False).best
            return stable_ladder(merged, pareto, mixture.model(merged.lower, merged.upper))
        rungs.append(rung_of(problem, merged))
    return Ladder(rungs) if rungs else None
