"""What a report is asked to price, checked before any long work."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from erlmix_dist import risk
from erlmix_dist._files.year_tables import read_by_year
from erlmix_dist._report.subject import Subject
from erlmix_dist._results.fit import provenance, require_fit
from erlmix_dist._support import checks
from erlmix_dist._support.by_year import ByYear
from erlmix_dist._support.types import Floats, SciPyDistribution
from erlmix_dist._support.warnings import silence
from erlmix_dist._totals.counts import Count
from erlmix_dist._totals.layers import Layer, has_annual_terms, tower_of

# For the limits that are chosen when the user gives none.
_MAX_ROUND_LIMITS = 8  # with more like 1, 2 and 5, only the powers of ten are kept
_MIN_ROUND_LIMITS = 3  # with fewer, the range is divided into equal ratios instead
_EQUAL_RATIO_LIMITS = 4
_NOMINAL_SIZE = 1000  # for draws that came without a fit
_MIN_SAMPLE_SIZE = 8  # a smaller one counts as this, so that the range ends above the quartile


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `report` that say what to price."""

    levels: Floats
    limits: Floats | None  # for the limit factors. If None, `for_subject` chooses them.
    layers: tuple[Layer, ...]
    count: SciPyDistribution | None  # of the losses in a year
    years: float | None  # that the data cover, in place of `count`
    exposure: dict[int, float] | None
    next_exposure: float | None
    fits_count: bool  # from the claims' own years, in place of either

    @classmethod
    def of(
        cls,
        *,
        levels: ArrayLike,
        limits: ArrayLike | None,
        layers: Layer | Sequence[Layer],
        count: SciPyDistribution | float | None,
        years: float | None,
        exposure: ByYear | str | os.PathLike[str] | None,
        next_exposure: float | None,
        is_dated: bool,
    ) -> Request:
        """The request, after every check that needs no fit. `is_dated` is about the claims."""
        if count is not None and years is not None:
            raise ValueError("Give the yearly count, or the years that the data cover, not both.")
        count_dist = None if count is None else _count_distribution(count)
        if years is not None:
            years = checks.positive("years", years)

        has_no_layers = isinstance(layers, Sequence) and not layers
        tower = () if has_no_layers else tower_of(layers)
        has_count = count is not None or years is not None
        if not (has_count or is_dated) and any(map(needs_a_year, tower)):
            raise ValueError(
                "A layer's annual terms need a yearly count, the data's years, or their dates."
            )
        has_exposure = exposure is not None or next_exposure is not None
        if has_exposure and (has_count or not is_dated):
            raise ValueError(
                "Exposure is for a count that is fitted to the claims' dates. So it needs those, "
                "and goes with no count or years."
            )

        sorted_limits = None if limits is None else np.unique(checks.floats("limits", limits))
        return cls(
            levels=np.ravel(checks.floats("levels", levels)),
            limits=sorted_limits,
            layers=tower,
            count=count_dist,
            years=years,
            exposure=None if exposure is None else read_by_year("exposure", exposure),
            next_exposure=next_exposure,
            fits_count=is_dated and not has_count,
        )

    @property
    def exposures(self) -> dict[str, Any]:
        """The keywords that `treaty` takes for them."""
        return {"exposure": self.exposure, "next_exposure": self.next_exposure}

    def for_subject(self, subject: Subject) -> Request:
        """The request with limits to suit it. It is refused now if it cannot be served."""
        if self.years is not None:
            if subject.fit is None:
                raise ValueError("years needs a fit with its data. For these draws, give a count.")
            require_fit(subject.fit, "years")
        limits = _round_limits(subject) if self.limits is None else self.limits
        # These are priced only for the errors that bad levels or limits raise.
        with silence():
            risk.value_at_risk(subject.dist, self.levels)
            risk.limit_factors(subject.dist, limits)
        return replace(self, limits=limits)

    def for_regression(self, has_rows: bool) -> Request:
        """The request, which is refused now if a regression cannot serve it."""
        if self.years is not None or self.limits is not None or any(self.exposures.values()):
            raise ValueError("A regression's report takes no years, exposure or limit factors.")
        if (self.layers or self.count is not None) and not has_rows:
            raise ValueError(
                "A regression prices layers for the rows in `at` (--at), so give some."
            )
        if self.count is None and any(map(needs_a_year, self.layers)):
            raise ValueError(
                "In a regression's report, a layer's annual terms need a yearly count."
            )
        risk.value_at_risk(stats.expon(), self.levels)  # for the error that a bad level raises
        return replace(self, fits_count=False)

    def as_options(self) -> dict[str, object]:
        """The arguments that would ask for the same again, by name."""
        options: dict[str, object] = {"levels": self.levels.tolist()}
        if self.limits is not None:
            options["limits"] = self.limits.tolist()
        if self.layers:
            options["layers"] = list(self.layers)
        if self.years is not None:
            options["years"] = self.years
        if self.count is not None:
            options["count"] = _describe_count(self.count)
        if self.exposure is not None:
            options["exposure"] = self.exposure
        if self.next_exposure is not None:
            options["next_exposure"] = self.next_exposure
        return options


def _count_distribution(count: SciPyDistribution | float) -> SciPyDistribution:
    """A number is a Poisson mean."""
    if isinstance(count, Real):
        return stats.poisson(checks.positive("count", count))
    return Count(cast(SciPyDistribution, count)).dist  # which refuses any that is not of counts


def needs_a_year(layer: Layer) -> bool:
    """Whether it cannot be priced for one claim."""
    return has_annual_terms(layer) or layer.reinstatements is not None


def _describe_count(count: SciPyDistribution) -> str:
    """Such as "poisson(26.5)"."""
    if not hasattr(count, "dist"):
        return str(count)
    positional = [str(value) for value in getattr(count, "args", ())]
    keywords = [f"{name}={value}" for name, value in getattr(count, "kwds", {}).items()]
    return f"{count.dist.name}({', '.join(positional + keywords)})"


def _round_limits(subject: Subject) -> Floats:
    """Round amounts, in increasing order, within the range that the data can speak for."""
    lower = subject.dist.lower
    lowest, highest = _range_of_limits(subject)
    exponents = np.arange(math.floor(math.log10(lowest)), math.ceil(math.log10(highest)) + 1)
    for leading_digits in ([1, 2, 5], [1]):
        limits = np.outer(10.0**exponents, leading_digits).ravel()
        limits = limits[(limits >= lowest) & (limits <= highest) & (limits > lower)]
        if limits.size <= _MAX_ROUND_LIMITS:
            break
    if limits.size >= _MIN_ROUND_LIMITS:
        return limits

    # Round each up, at the second digit of its distance above the lower bound.
    limits = np.geomspace(lowest, highest, _EQUAL_RATIO_LIMITS)
    step = 10.0 ** np.floor(np.log10(limits - lower) - 1)
    return np.unique(np.ceil(limits / step) * step)


def _range_of_limits(subject: Subject) -> tuple[float, float]:
    """From the upper quartile to the 1-in-n loss, where n is the size of the sample.

    If the data end sooner, at their largest loss or at a policy limit, so does the range. It then
    starts no later than the median of the losses below that end.
    """
    dist = subject.dist
    fit = subject.fit
    share_above_lower = dist.sf(dist.lower)
    lowest = dist.isf(share_above_lower / 4)
    if fit is None:
        return lowest, dist.isf(share_above_lower / _NOMINAL_SIZE)
    highest = dist.isf(share_above_lower / max(fit.n, _MIN_SAMPLE_SIZE))

    origin = provenance(fit)
    data_end = min(origin.horizon, origin.cap or math.inf)
    if dist.lower < data_end < highest:
        median_below_end = dist.isf((share_above_lower + dist.sf(data_end)) / 2)
        return min(lowest, median_below_end), data_end
    return lowest, highest
