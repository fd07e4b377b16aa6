"""Heaps of losses that equal their own row's bound, where the bounds differ from row to row.

Losses recorded at a reporting threshold are such a heap once they are trended. No one amount holds
them, so they are no point mass, and they say nothing about the density above their bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from erlmix_dist._data.heaps import LEAST_ROWS, find_point_masses, least_heap, towering
from erlmix_dist._data.merged import distinct_values
from erlmix_dist._data.observations import Observations, merged_rows, recounted
from erlmix_dist._support.amounts import SAME
from erlmix_dist._support.types import Flags, Floats
from erlmix_dist._support.warnings import TiesWarning, warn

_NOTABLE_SHARE = 0.05  # leaving out more of the losses than this moves prices, so it warns


@dataclass(frozen=True, eq=False)
class BoundHeaps:
    """The data, with the rows that are heaped on their own `lower` and on their own `upper`."""

    data: Observations
    on_lower: Flags
    on_upper: Flags

    def _off_masses(self, mass_amounts: Sequence[float] | Floats) -> Flags:
        """The rows that no point mass on these amounts accounts for."""
        is_off = np.ones(len(self.data), dtype=bool)
        for amount in mass_amounts:
            is_off &= np.abs(self.data.left - amount) > SAME * amount
        return is_off

    def others(self, mass_amounts: Sequence[float] | Floats = ()) -> Observations:
        """The data with a count of 0 for the heaped rows, unless they are on a point mass."""
        left_out = (self.on_lower | self.on_upper) & self._off_masses(mass_amounts)
        return recounted(self.data, self.data.counts * ~left_out)

    def point_masses(self) -> Floats:
        """The amounts of the other rows' point masses, and the lowest bound if it has a heap."""
        data = self.data
        mass_amounts = find_point_masses(merged_rows(self.others()))
        lowest = merged_rows(data).lower
        on_lowest = self.on_lower & (data.lower == lowest)
        if data.counts[on_lowest].sum() >= LEAST_ROWS:
            return np.union1d(mass_amounts, [lowest])
        return mass_amounts

    def report(self, mass_amounts: Sequence[float] | Floats) -> list[str]:
        """Notes for a summary on the rows that are left out, with a warning where it matters."""
        counts = self.data.counts * self._off_masses(mass_amounts)
        on_lower = counts[self.on_lower].sum()
        on_upper = counts[self.on_upper].sum()
        notes = []
        if on_lower:
            share = on_lower / self.data.n
            notes.append(
                f"{on_lower:,.0f} losses ({share:.1%}) equal their own row's lower, far more than "
                "lie just above it. No density describes them, so they do not shape the fit. A "
                "count of losses that includes them overstates prices by up to that share."
            )
            if share > _NOTABLE_SHARE:
                warn(notes[-1], TiesWarning)
        if on_upper:
            notes.append(
                f"{on_upper:,.0f} losses equal their own row's upper, so they look capped, and "
                "they do not shape the fit. upper says that larger losses are missing from the "
                "data. If it is a limit, leave it out and declare these rows censored=."
            )
            warn(notes[-1], TiesWarning)
        return notes


def _heaped_on(data: Observations, bounds: Floats) -> Flags:
    """The rows on these bounds, if they are more than rounding explains, and otherwise none."""
    no_rows = np.zeros(len(data), dtype=bool)
    if bounds.min() == bounds.max():  # one amount, which can be a point mass
        return no_rows
    has_bound = (bounds > 0) & (bounds < np.inf)
    comparable = (data.left == data.right) & has_bound & (data.counts > 0)
    on_bound = comparable & (data.left == bounds)
    least = least_heap(data.n)
    if data.counts[on_bound].sum() < least:
        return no_rows
    amounts = data.left[comparable]
    # Rounding leaves its grid in the differences from a deductible, and in the ratios to a
    # trended threshold. A heap stands out from both.
    differences = np.abs(amounts - bounds[comparable])
    for distances in (differences, differences / bounds[comparable]):
        _, counts = distinct_values(distances, data.counts[comparable])
        if 0 not in towering(counts, least):  # position 0 has the rows at a distance of 0
            return no_rows
    return on_bound


def find_bound_heaps(data: Observations) -> BoundHeaps | None:
    """The rows that are heaped on their bounds, or None if there are none."""
    if len(merged_rows(data).windows) <= 1:
        return None
    heaps = BoundHeaps(data, _heaped_on(data, data.lower), _heaped_on(data, data.upper))
    if heaps.on_lower.any() or heaps.on_upper.any():
        return heaps
    return None
