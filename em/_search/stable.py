"""The threshold from the tail alone: where the estimate of xi has settled.

The choice moves smoothly with the data. A rule that picks one of a few thresholds would jump when a
single row is added or deleted, and prices would jump with it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.searches import StableProfile
from erlmix_dist._results.trials import TailEstimate
from erlmix_dist._support.types import Floats, Ints
from erlmix_dist.em._engine.tail import TailData
from erlmix_dist.em._search.at_threshold import AtThreshold, SpliceKind
from erlmix_dist.em._search.objective import Objective
from erlmix_dist.em._search.selection import make_optimiser, select
from erlmix_dist.em._search.thresholds import MIN_EXCEEDANCES, count_above, has_body

# The numbers of exceedances that may be tried, descending. They do not depend on the sample's size,
# so that a small loss has no say in them. About ten fall in the range for any one sample.
_TAIL_SIZES = np.round(MIN_EXCEEDANCES ** (1.055 ** np.arange(48.0)))[::-1]

# A threshold counts in full if it leaves from sqrt(n) to n ** 0.75 losses above it, and fades out
# beyond those. So the tail's share falls as the sample grows, and its bias with it.
_MOST_POWER = 0.75
_LARGEST_SHARE = 0.25
_FADE_AFTER_MOST = 1.6
_FEWEST_IN_FULL = 20.0
_FADE_BEFORE_FEWEST = 0.8

# Two estimates of xi agree fully up to the first of these many standard errors apart, and not at
# all from the second.
_AGREEMENT = 1.25
_DISAGREEMENT = 2.25
_LEAST_REGULAR_XI = -0.5  # below this the estimate has no standard error (Smith 1985)
_LEAST_SIZE = 0.01
_LEAST_VARIANCE = 0.05  # of a difference in xi, as a share of that above the higher threshold
_HIDDEN_SHARES = (1e-12, 0.999)  # beyond these, the formula for a censored sample's size cancels


@dataclass(frozen=True, eq=False)
class Exceedances:
    """The rows above one threshold, with their maximum-likelihood GPD."""

    threshold: float
    count: float
    xi: float
    sigma: float
    size: float  # how many exact exceedances would say as much about xi
    rows: TailData

    @classmethod
    def of(cls, problem: AtThreshold, merged: MergedRows) -> "Exceedances":
        """From the problem's current estimate."""
        every, seen, _ = count_above(merged, np.array([problem.threshold]))
        size = float(_effective_sizes(every, seen)[0])
        if problem.rows.spans.size > 1 or merged.upper < np.inf:
            # Bands and right truncation lose information too, which only the curvature shows.
            information = problem.rows.information(problem.xi, problem.sigma)
            if math.isfinite(information):
                size = min(size, information * _error_of_one(problem.xi) ** 2)
        size = max(size, _LEAST_SIZE)
        count = float(every[0])
        return cls(problem.threshold, count, problem.xi, problem.sigma, size, problem.rows)

    @property
    def error(self) -> float:
        """The standard error of xi."""
        return _error_of_one(self.xi) / math.sqrt(self.size)

    def distance_to(self, higher: "Exceedances") -> float:
        """How many standard errors lie between this xi and that above a higher threshold."""
        difference = max(higher.xi, _LEAST_REGULAR_XI) - max(self.xi, _LEAST_REGULAR_XI)
        # The samples are nested, so their variances subtract. Ties can make the two sizes equal.
        variance = max(1 / higher.size - 1 / self.size, _LEAST_VARIANCE / higher.size)
        return abs(difference) / (_error_of_one(higher.xi) * math.sqrt(variance))


@dataclass(frozen=True, eq=False)
class StableThreshold:
    """The thresholds that were tried, ascending, and the one among them that was chosen."""

    tried: list[Exceedances]
    chosen: Exceedances

    @property
    def higher(self) -> list[Exceedances]:
        """Those above the chosen one."""
        return self.tried[self.tried.index(self.chosen) + 1 :]

    def profile(self) -> StableProfile:
        """For `Fit.profile`."""
        trials = (
            TailEstimate(
                threshold=above.threshold,
                exceedances=round(above.count),
                xi=above.xi,
                xi_se=above.error,
                sigma=above.sigma,
                chosen=above is self.chosen,
            )
            for above in self.tried
        )
        return StableProfile(tuple(trials))

    def reason(self) -> str:
        """Why the chosen threshold, in plain words."""
        chosen = self.chosen
        start = f"The threshold {chosen.threshold:,.7g} has {chosen.count:,.0f} losses above it"
        if len(self.tried) == 1:
            return f"{start}. The data are too few to try another."
        if len(self.higher) <= 1 < self.tried.index(chosen):
            return (
                f"{start}. It is among the highest of {len(self.tried)} tried, because xi had not "
                "settled at the lower ones, so the tail is uncertain (see .profile)."
            )
        return f"{start}. From there up, the estimate of xi has settled (see .profile)."


def _error_of_one(xi: float) -> float:
    """The standard error of xi, times the root of the number of exceedances."""
    return 1 + max(xi, 0.0)


def _effective_sizes(every: Floats, seen: Floats) -> Floats:
    """How many exact exceedances would say as much about xi as these, of which some are seen.

    xi is the trend in the hazard, so each uncensored loss counts by the variance of the cumulative
    hazard over the range that is seen. That is 1 without censoring, and tiny just under a limit.
    """
    if np.array_equal(every, seen):
        return seen
    least, most = _HIDDEN_SHARES
    tiny = np.finfo(float).tiny
    hidden = np.clip(1 - seen / np.maximum(every, tiny), tiny, most)
    variance = 1 - hidden * (np.log(hidden) / (1 - hidden)) ** 2
    return seen * np.where(hidden > least, variance, 1.0)


class _Candidates(NamedTuple):
    """The amounts that may serve as a threshold, ascending."""

    amounts: Floats
    sizes: Floats  # the effective number of exceedances of each
    total: float  # the effective size of the whole sample

    def leaving(self, wanted: Floats) -> Ints:
        """For each size, the highest that leaves at least so many, or else the lowest of all."""
        return np.maximum(np.searchsorted(-self.sizes, -wanted, "right") - 1, 0)


def _most_in_full(total: float) -> float:
    return min(total**_MOST_POWER, total * _LARGEST_SHARE)


def _candidates(merged: MergedRows, pareto: bool) -> _Candidates:
    every, seen, _ = count_above(merged, np.array([-1.0]))
    total = float(_effective_sizes(every, seen)[0])
    ends = merged.intervals.right
    values = merged.values
    if ends.size == 0:
        most = max(_FADE_AFTER_MOST * _most_in_full(total), _FEWEST_IN_FULL)
        values = values[-int(most) - 2 :]
    # Half way between two losses, so that rounding does not hide the smallest excesses.
    amounts = (values[:-1] + values[1:]) / 2
    if ends.size:
        amounts = np.union1d(amounts, ends[ends < merged.upper])
    every, seen, distinct = count_above(merged, amounts)
    sizes = np.minimum.accumulate(_effective_sizes(every, seen))
    tail_parameters = 1 if pareto else 2
    usable = (sizes >= MIN_EXCEEDANCES) & (sizes <= total / 2) & (distinct >= tail_parameters + 1)
    usable &= has_body(merged, amounts) & ~np.isin(amounts, merged.windows.left)
    return _Candidates(amounts[usable], sizes[usable], total)


def _ramp(value: Floats | float, nothing: float, full: float) -> Floats:
    """0 at `nothing` and beyond, 1 at `full` and beyond, and a straight line between."""
    return np.clip((np.asarray(value) - nothing) / (full - nothing), 0.0, 1.0)


class _Trial(NamedTuple):
    """A threshold to try, and how fully it counts, from 0 to 1."""

    candidate: int
    as_choice: float  # a very low one is seldom chosen
    as_witness: float  # a very high one has little say against the others


def _trials(candidates: _Candidates) -> list[_Trial]:
    """By ascending threshold."""
    most = _most_in_full(candidates.total)
    fewest = max(_FEWEST_IN_FULL, math.sqrt(candidates.total))
    fewest = max(min(fewest, most), MIN_EXCEEDANCES)
    as_choice = _ramp(_TAIL_SIZES / most, _FADE_AFTER_MOST, 1.0)
    as_witness = _ramp(_TAIL_SIZES / fewest, _FADE_BEFORE_FEWEST, 1.0)
    wanted = np.flatnonzero(as_choice * as_witness > 0)
    if wanted.size == 0:
        wanted = np.array([_TAIL_SIZES.size - 1])
    indices = candidates.leaving(_TAIL_SIZES[wanted])
    trials = []
    for index in np.unique(indices):  # ties can give several sizes the same threshold
        same = wanted[indices == index]
        trials.append(_Trial(int(index), as_choice[same].max(), as_witness[same].max()))
    return trials


def _weights(trials: list[_Trial], tails: list[Exceedances]) -> Floats:
    """For each threshold, how far it is the lowest whose xi agrees with every higher one."""
    agreement = np.ones(len(trials))
    for low in range(len(trials) - 1):
        distance = max(
            trials[high].as_witness * tails[low].distance_to(tails[high])
            for high in range(low + 1, len(trials))
        )
        agreement[low] = trials[low].as_choice * _ramp(distance, _DISAGREEMENT, _AGREEMENT)
    return np.diff(np.maximum.accumulate(agreement), prepend=0.0)


def stable_threshold(
    merged: MergedRows, pareto: bool = False, mixture: LossModel | None = None
) -> StableThreshold | None:
    """Try about ten thresholds, and take the weighted geometric mean of their tails' sizes.

    `mixture` is a model of all the losses, which only serves to share out rows that straddle a
    threshold. One is fitted if it is needed and not given.

    Returns None if the data leave too few exceedances for any threshold.
    """
    candidates = _candidates(merged, pareto)
    if candidates.amounts.size == 0:
        return None
    kind = SpliceKind(pareto=pareto, separate=True)
    tails: dict[int, Exceedances] = {}

    def try_at(index: int) -> None:
        nonlocal mixture
        threshold = float(candidates.amounts[index])
        problem = AtThreshold(merged, threshold, kind, all_losses=mixture)
        if problem.coupled and mixture is None:
            optimiser = make_optimiser(merged, separate=True)
            best = select(optimiser, Objective(cost=2.0), thorough=False).best
            mixture = best.model(merged.lower, merged.upper)
            problem = AtThreshold(merged, threshold, kind, all_losses=mixture)
        tails[index] = Exceedances.of(problem, merged)

    trials = _trials(candidates)
    for trial in trials:
        try_at(trial.candidate)
    weights = _weights(trials, list(tails.values()))
    log_size = weights @ np.log(candidates.sizes[list(tails)])
    chosen = int(np.abs(np.log(candidates.sizes) - log_size).argmin())
    if chosen not in tails:
        try_at(chosen)
    return StableThreshold([tails[index] for index in sorted(tails)], tails[chosen])
