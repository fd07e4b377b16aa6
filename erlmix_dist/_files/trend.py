"""Bringing each claim to the money of one year, by a rate or by an index."""

import numpy as np

from erlmix_dist._files.options import Options
from erlmix_dist._support.by_year import list_years
from erlmix_dist._support.types import Floats, Ints
from erlmix_dist._support.warnings import ErlmixWarning, warn

_WILD_CHANGE = 3.0  # an index that moves by this factor in one year may be a list of rates


def factors_to_year(years: Ints, options: Options) -> tuple[Floats, str]:
    """What each row's amounts are multiplied by, and a note that says so."""
    to_year = options.to_year
    assert to_year is not None
    note = f"Amounts and bounds were trended to {to_year:g}"
    if options.index is None:
        assert options.trend is not None
        factors = (1 + options.trend) ** (to_year - years)
        return factors, f"{note}, at {100 * options.trend:g}% a year."
    factors = _index_factors(years, options.index, to_year)
    ends = f"{factors.min():.4g} to {factors.max():.4g}"
    return factors, f"{note} by an index, with factors from {ends}."


def _index_factors(years: Ints, index: dict[int, float], to_year: float) -> Floats:
    distinct, year_of_row = np.unique(years, return_inverse=True)
    needed = sorted({*distinct.tolist(), to_year})
    lacking = [f"{year:g}" for year in needed if year not in index]
    if lacking:
        raise ValueError(f"--index lacks {list_years(lacking)}. Add a value for each.")
    values = np.array([index[int(year)] for year in needed])
    if not values.all():
        raise ValueError(f"--index is 0 in {needed[values.argmin()]:g}.")
    yearly_changes = np.abs(np.diff(np.log(values))) / np.diff(needed)
    if (yearly_changes > np.log(_WILD_CHANGE)).any():
        at = yearly_changes.argmax()
        warn(
            f"--index goes from {values[at]:g} in {needed[at]:g} to {values[at + 1]:g} in "
            f"{needed[at + 1]:g}. It must give each year's level, such as 104, not its rate.",
            ErlmixWarning,
        )
    by_year = np.array([index[year] for year in distinct.tolist()])
    return index[int(to_year)] / by_year[year_of_row]
