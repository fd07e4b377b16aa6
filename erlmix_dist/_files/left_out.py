"""The rows that an option left out, and the note that counts them."""

from typing import NamedTuple

import numpy as np

from erlmix_dist._files.amounts import read_losses
from erlmix_dist._files.cells import Column


class LeftOut(NamedTuple):
    """The amounts of some rows, and the words for those rows, such as "with no date"."""

    amounts: Column
    description: str

    def note(self, mark: str | None) -> str:
        """`mark` is the decimal mark of the rows that were kept, if they show one."""
        count = self.amounts.lines.size
        if count == 1:
            note = f"1 row {self.description} was left out."
        else:
            note = f"{count:,} rows {self.description} were left out."
        total = self._total(mark)
        if not total:
            return note
        subject = "Its amount is" if count == 1 else "Their amounts total"
        return f"{note} {subject} {total:,.2f}".removesuffix(".00") + "."

    def _total(self, mark: str | None) -> float | None:
        """Of the cells that are numbers. None if it would rest on a guess."""
        if self.amounts.lines.size == 0:
            return None
        amounts = read_losses(self.amounts)
        is_number = ~amounts.is_unreadable()
        readings = {".": amounts.with_point[is_number], ",": amounts.with_comma[is_number]}
        totals = {float(readings[each].sum()) for each in mark or readings}
        possible = [total for total in totals if np.isfinite(total)]
        if len(possible) != 1 or len(amounts.currencies) > 1:
            return None
        return possible[0]
