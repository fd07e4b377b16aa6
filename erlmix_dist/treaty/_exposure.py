"""The years that some claims cover, and how much business each year had."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from erlmix_dist._data.observations import Observations, reading_of
from erlmix_dist._support import checks
from erlmix_dist._support.by_year import ByYear, list_years, values_by_year, years_between
from erlmix_dist._support.types import Floats, Ints
from erlmix_dist._support.warnings import ErlmixWarning, warn

_PART_YEAR = 0.8  # a latest exposure below this share of the one before may be for part of a year
_OTHER_UNIT = 10  # a next exposure this many times beyond all the past ones may be in another unit


class Exposure(NamedTuple):
    """Consecutive years, each with its exposure. One of 0 is a year to leave out."""

    years: Ints
    past: Floats
    next_year: float


def years_of_claims(data: Observations, purpose: str) -> Ints:
    """Each row's year, which the data must have."""
    if data.years is None:
        raise ValueError(
            f"{purpose} needs each claim's year. Give date= to read_claims, or years= to "
            "Observations."
        )
    return data.years


def exposure_of_claims(
    data: Observations, purpose: str, exposure: ByYear | None, next_exposure: float | None
) -> Exposure:
    """As `exposure_over`. A row for the later year that they were trended to is next year's."""
    years = years_of_claims(data, purpose)
    reading = reading_of(data)
    to_year = None if reading is None else reading.options.get("to_year")
    if exposure is not None and to_year is not None and to_year > years.max():
        by_year = values_by_year("exposure", exposure)
        planned = by_year.pop(to_year, None)
        exposure = by_year
        if next_exposure is None:
            next_exposure = planned
    return exposure_over(int(years.min()), int(years.max()), exposure, next_exposure)


def exposure_over(
    first: int, last: int, exposure: ByYear | None, next_exposure: float | None
) -> Exposure:
    """The user's exposure for these years, and for any others that it lists, which had no claim."""
    if exposure is None:
        years = years_between(first, last)
        past = np.ones(years.size)
    else:
        by_year = values_by_year("exposure", exposure)
        years = years_between(min(first, *by_year), max(last, *by_year))
        lacking = [year for year in years.tolist() if year not in by_year]
        if lacking:
            raise ValueError(
                f"exposure lacks {list_years(lacking)}. An exposure of 0 leaves a year out."
            )
        past = np.array([by_year[year] for year in years.tolist()])
        if not past.any():
            raise ValueError("exposure is 0 in every year.")
    if next_exposure is None:
        return Exposure(years, past, _latest_full_year(years[past > 0], past[past > 0]))
    next_exposure = checks.positive("next_exposure", next_exposure)
    _warn_of_other_unit(past[past > 0], next_exposure)
    return Exposure(years, past, next_exposure)


def _latest_full_year(years: Ints, exposures: Floats) -> float:
    """Taking part of a year's exposure for all of next year's would underprice."""
    if exposures.size > 1 and exposures[-1] < _PART_YEAR * exposures[-2]:
        warn(
            f"The exposure falls from {exposures[-2]:,.6g} to {exposures[-1]:,.6g} in {years[-1]}, "
            f"which may be part of a year. Next year's is taken to be {exposures[-2]:,.6g}. "
            "Give next_exposure to say what it is.",
            ErlmixWarning,
        )
        return float(exposures[-2])
    return float(exposures[-1])


def _warn_of_other_unit(past: Floats, next_exposure: float) -> None:
    if not past.min() / _OTHER_UNIT <= next_exposure <= past.max() * _OTHER_UNIT:
        warn(
            f"next_exposure is {next_exposure:,.6g}, but past years' run from {past.min():,.6g} to "
            f"{past.max():,.6g}. Check that exposure is given, and in the same unit.",
            ErlmixWarning,
        )
