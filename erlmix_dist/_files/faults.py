"""Rows that stop the reading. One run names them all, grouped by their cause."""

from collections.abc import Callable, Sequence

import numpy as np

from erlmix_dist._support.checks import RowError
from erlmix_dist._support.types import Ints

_EXAMPLES = 5  # of each cause
_MOST_LINES_LISTED = 60  # after --skip-lines


class NoRows(ValueError):
    """The table has no claims, or the options leave none."""


class BadLines(ValueError):
    """The rows that have one fault.

    Parameters
    ----------
    unit : "line" or "row"
    lines : all that have it, ascending
    problem : what is wrong with the first, as the rest of a sentence that starts "Line 4"
    remedy : a sentence on any option that settles them, besides --skip-lines
    quote : gives a row's value, from its position in `lines`
    """

    def __init__(
        self,
        unit: str,
        lines: Ints | Sequence[int],
        problem: str,
        remedy: str = "",
        quote: Callable[[int], str] | None = None,
    ) -> None:
        self.lines: list[int] = np.asarray(lines).tolist()
        self.finding = f"{unit.capitalize()} {self.lines[0]}{problem}."
        if len(self.lines) > 1:
            examples = self._examples(unit, quote)
            self.finding += f" {len(self.lines):,} {unit}s are like that: {examples}."
        super().__init__(f"{self.finding} {self._skip_advice(unit)} {remedy}".strip())

    @classmethod
    def of(
        cls, error: RowError, unit: str, lines: Ints, quote: Callable[[int], str] | None = None
    ) -> "BadLines":
        """From an error about the rows that were kept. `lines` and `quote` go by those rows."""
        of_bad_row = None if quote is None else lambda position: quote(int(error.rows[position]))
        problem = f": {error.problem.rstrip(',')}"
        return cls(unit, lines[error.rows], problem, error.remedy, of_bad_row)

    def _examples(self, unit: str, quote: Callable[[int], str] | None) -> str:
        examples = []
        for position, line in enumerate(self.lines[:_EXAMPLES]):
            value = f"{quote(position)} on " if quote else ""
            examples.append(f"{value}{unit} {line}")
        if len(self.lines) > _EXAMPLES:
            examples.append(f"and {len(self.lines) - _EXAMPLES:,} more")
        return ", ".join(examples)

    def _skip_advice(self, unit: str) -> str:
        option = f"--skip-lines {listed(self.lines)}"
        if len(self.lines) == 1:
            return f"Correct {unit} {self.lines[0]}, or leave it out with {option}."
        if len(self.lines) <= _MOST_LINES_LISTED:
            return f"Correct them, or leave them out with {option}."
        return "Correct them."


def listed(lines: Ints | Sequence[int]) -> str:
    """As the command line takes them."""
    return " ".join(map(str, lines))


def keep_advice(lines: Ints | Sequence[int], condition: str) -> str:
    """A sentence on --keep-lines, for rows that only look wrong."""
    if len(lines) > _MOST_LINES_LISTED:
        return f"If {condition}, name each in --keep-lines."
    return f"If {condition}, give --keep-lines {listed(lines)}."


def describe_faults(faults: Sequence[ValueError]) -> str:
    """One message for them all, with a line for each cause."""
    if len(faults) == 1:
        return str(faults[0])
    causes = "".join(f"\n- {fault}" for fault in faults)
    return f"The reading stopped for {len(faults)} reasons.{causes}"
