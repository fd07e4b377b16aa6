"""`fit_splice`, and the choice of its threshold."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from erlmix_dist._data.compression import FINE
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import Bound, Losses, Observations, as_observations, merged_rows
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit, Record
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats, Ints
from erlmix_dist._support.warnings import ConvergenceWarning, TailWarning, warn
from erlmix_dist.em._engine.tail import XI_MAX, XI_MIN
from erlmix_dist.em._fitters.reporting import check_identified, check_small_losses, make_fit
from erlmix_dist.em._search.at_threshold import AtThreshold, Splice
from erlmix_dist.em._search.objective import Objective, record
from erlmix_dist.em._search.selection import LIMITS, Floor, finish, make_objective, tie_floor

MIN_EXCEEDANCES = 10  # uncensored, above a threshold that the user gives
PROFILE_LEVEL = 0.995
_ANCHORS, _GRID, _ZOOMS = 8, 48, 4


def fit_splice(
    data: Losses,
    *,
    lower: Bound = None,
    upper: Bound = None,
    threshold: float | str = "auto",
    tail: str = "gpd",
    criterion: str = "bic",
) -> Fit:
    """Fit an Erlang body up to a threshold and a generalised Pareto tail above it.

    The model is Yin, Lin and Yuan's (2016). A loss equal to the threshold belongs to the body.

    Parameters
    ----------
    data, lower, upper, criterion
        As for `fit`.
    threshold : float or "auto"
        "auto" minimises the criterion over order statistics that leave at most n / 4 rows in the
        tail, and at least 20 and sqrt(n) uncensored ones. `Fit.profile` shows each one tried. The
        profile is usually flat, so take intervals from `bootstrap`, which repeats the choice.
    tail : {"gpd", "pareto"}
        "pareto" is the one-parameter tail (x / threshold) ** (-1 / xi).
    """
    criterion = checks.choice("criterion", criterion, ("bic", "aic"))
    tail = checks.choice("tail", tail, ("gpd", "pareto"))
    if isinstance(threshold, str):
        threshold = checks.choice("threshold, unless it is a number,", threshold, ("auto",))
    else:
        threshold = checks.number("threshold", threshold)
    return fit_spliced(as_observations(data, lower, upper), threshold, tail, criterion)


def fit_spliced(
    data: Observations,
    threshold: float | str,
    tail: str,
    criterion: str,
    theta_floor: float | None = None,
) -> Fit:
    """`fit_splice`. A bootstrap passes the floor of the original data, as resampling makes ties."""
    merged, pareto = merged_rows(data), tail == "pareto"
    check_identified(merged)
    objective = make_objective(merged.n, criterion, None, None)
    if isinstance(threshold, str):
        thresholds, exceedances = _candidates(merged, pareto)
    else:
        thresholds, exceedances = np.array([threshold]), _check_threshold(merged, threshold, pareto)
    floor = (
        tie_floor(merged, criterion, thresholds[0]) if theta_floor is None else Floor(theta_floor)
    )
    scan = _Scan(merged, objective, pareto, floor.theta, thresholds)
    best = scan.run(exceedances) if thresholds.size > 1 else 0

    near = scan.tried.get(best)
    problem = AtThreshold(merged, float(thresholds[best]), pareto, floor.theta, near, FINE)
    selection = problem.search(objective, [near.body] if near else [], rivals=True)
    splice = problem.couple(selection.best)
    body, history, lam = finish(problem.optimiser, splice.body, None)
    scan.tried[best] = splice = replace(splice, body=body)

    floor.report(body.theta)
    _report_tail(splice, merged.upper)
    if selection.search.limited:
        warn(
            f"The body reached its limit of {LIMITS}, so it is too coarse. Give a lower threshold.",
            ConvergenceWarning,
        )
    more = (2 if pareto else 3) + isinstance(threshold, str)
    settings = {"threshold": threshold, "tail": tail, "criterion": criterion}
    result = make_fit(
        "fit_splice",
        data,
        splice.model(merged.lower, merged.upper),
        converged=splice.converged and body.converged,
        limited=selection.search.limited,
        history=history,
        path=selection.path(body, merged.n, more),
        settings={**settings, "theta_floor": floor.theta},
        lam=lam,
        criterion=criterion,
        more_parameters=more,
        profile=scan.profile(exceedances, criterion, more, best),
    )
    check_small_losses(result, merged, "Give a lower threshold, or fit above a higher lower.")
    return result


def _report_tail(splice: Splice, upper: float) -> None:
    if splice.xi >= 1 and upper == np.inf:
        warn(
            f"xi is {splice.xi:.3g}, so the mean, TVaR and unlimited premiums are infinite. "
            "VaR and limited layers stay finite.",
            TailWarning,
        )
    elif not XI_MIN + 1e-4 < splice.xi < XI_MAX - 1e-2:
        warn(
            f"xi is on its bound, {splice.xi:.3g}, so the tail is not really estimated. If losses "
            "are capped, declare them censored or give upper; otherwise try a lower threshold.",
            TailWarning,
        )


def _above(merged: MergedRows, thresholds: Floats) -> tuple[Floats, Floats, Floats]:
    """For each threshold, the losses known to exceed it: all, uncensored, and distinct rows."""

    def beyond(ends: Floats, counts: Floats, side: Any) -> tuple[Floats, Ints]:
        first = np.searchsorted(ends, thresholds, side)
        return np.r_[np.cumsum(counts[::-1])[::-1], 0.0][first], ends.size - first

    spans = merged.intervals
    exact, values = beyond(merged.values, merged.counts, "right")
    banded, bands = beyond(spans.left, spans.counts, "left")
    censored = spans[
        (spans.right == merged.upper) & (merged.values.size > 0 or merged.upper == np.inf)
    ]
    hidden, limits = beyond(censored.left, censored.counts, "left")
    return exact + banded, exact + banded - hidden, values + bands - np.maximum(limits - 1, 0)


def _has_body(merged: MergedRows, thresholds: Floats) -> np.ndarray:
    """Whether at least two distinct rows lie wholly at or below each threshold."""
    ends = np.sort(np.r_[merged.values[:2], merged.intervals.right, np.inf, np.inf])
    return thresholds >= ends[1]


def _candidates(merged: MergedRows, pareto: bool) -> tuple[Floats, Floats]:
    """The order statistics that may serve as threshold, ascending, and their exceedances."""
    ends = merged.intervals.right
    # Only the top quarter of the rows can qualify.
    top = merged.values[-(int(merged.n / 4) + 1) :]
    points = np.union1d(top, ends[ends < merged.upper])
    every, seen, distinct = _above(merged, points)
    least = max(20, math.isqrt(round(merged.n)))
    usable = (every <= merged.n / 4) & (seen >= least) & (distinct >= 3 - pareto)
    # On a deductible, a loss equal to it would be in the body while its window is all tail.
    usable &= _has_body(merged, points) & ~np.isin(points, merged.windows.left)
    if not usable.any():
        raise ValueError(
            f"Too few exceedances to choose a threshold: none leaves at most a quarter of the "
            f"{merged.n:,.0f} losses in the tail and at least {least} uncensored ones. "
            "Give a threshold, or use em.fit."
        )
    return points[usable], every[usable]


def _check_threshold(merged: MergedRows, threshold: float, pareto: bool) -> Floats:
    at = np.array([threshold])
    if not (merged.lower < threshold < merged.reach and _has_body(merged, at)[0]):
        raise ValueError(
            f"threshold ({threshold:.10g}) is outside the data, which end at {merged.reach:.10g}. "
            "It needs at least two different losses at or below it, and some above."
        )
    every, seen, distinct = _above(merged, at)
    if seen[0] < MIN_EXCEEDANCES or distinct[0] < 3 - pareto:
        raise ValueError(
            f"Too few exceedances: threshold {threshold:.10g} leaves {seen[0]:.0f} uncensored "
            f"losses in {distinct[0]} distinct rows above it, and the tail needs {MIN_EXCEEDANCES} "
            f"in {3 - pareto}. Lower the threshold."
        )
    return every


class _Scan:
    """The criterion over the candidate thresholds.

    The body is searched afresh at a few anchors. On a finer grid, and then closer and closer around
    the best few thresholds, the bodies of the nearest anchors are refitted.
    """

    def __init__(
        self,
        merged: MergedRows,
        objective: Objective,
        pareto: bool,
        theta_floor: float,
        thresholds: Floats,
    ) -> None:
        self.merged, self.objective, self.pareto = merged, objective, pareto
        self.theta_floor, self.thresholds = theta_floor, thresholds
        self.tried: dict[int, Splice] = {}

    def _at(self, index: int) -> AtThreshold:
        nearest = min(self.tried, key=lambda other: abs(other - index), default=-1)
        threshold = float(self.thresholds[index])
        return AtThreshold(
            self.merged, threshold, self.pareto, self.theta_floor, self.tried.get(nearest)
        )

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
                    "criterion": body[criterion],
                    "VaR": high,
                    "TVaR": mean,
                    "chosen": index == best,
                    **{name: body[name] for name in ("theta", "stages", "truncated_weights")},
                }
            )
        return rows
