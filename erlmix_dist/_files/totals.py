"""Spotting totals and subtotals, which would pass for the largest losses."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from erlmix_dist._support.types import Floats

_WORDS = "(?:sub)?totals?|sum|summe|ergebnis|gesamt|totaal|totale|average|mean"
_MENTIONED = re.compile(rf"\b(?:{_WORDS}|all)\b", re.I)
_LABEL = re.compile(rf"\s*(?:grand |sub[- ])?(?:{_WORDS})\s*:?\s*", re.I)
# How many rows an amount must be the sum of, before that is no coincidence.
_IF_MARKED, _IF_UNMARKED = 2, 8


@dataclass
class Totals:
    """What is noted about the rows as they are read. A group starts after each line left out."""

    lines: list[int] = field(default_factory=list)
    starts: list[int] = field(default_factory=lambda: [0])
    marked: list[bool] = field(
        default_factory=list
    )  # says "total", or is emptier than the last row
    labelled: list[int] = field(default_factory=list)  # rows that start with just such a word
    fullness: int = 0

    def new_group(self) -> None:
        self.starts.append(len(self.lines))

    def add(self, line: int, filled: Sequence[Any]) -> None:
        mentioned = any(isinstance(cell, str) and _MENTIONED.search(cell) for cell in filled)
        if mentioned and _LABEL.fullmatch(str(filled[0])):
            self.labelled.append(len(self.lines))
        self.marked.append(mentioned or len(filled) < self.fullness)
        self.lines.append(line)
        self.fullness = len(filled)

    def refuse(self, amounts: Floats, kept: set[int]) -> None:
        """Raise for the first row that looks like a total and is not among the `kept` lines."""
        rows, sums, starts = np.arange(amounts.size), np.r_[0.0, amounts.cumsum()], self.starts
        group = np.array(starts)[np.searchsorted(starts, rows, side="right") - 1]
        # Amounts with cents rarely add up by chance, as round ones do.
        telling = np.array(self.marked) | ((amounts != amounts.round()) & (rows - group > 3))
        least = np.where(telling, _IF_MARKED, _IF_UNMARKED)
        suspect = np.zeros(amounts.size, dtype=bool)
        for first in (0, group):
            adds_up = np.isclose(
                sums[rows] - sums[first], amounts, rtol=1e-9, atol=0.006 * (amounts > 100)
            )
            suspect |= adds_up & (rows - first >= least)
        suspect[0] = amounts.size > least[0] and np.isclose(
            sums[-1], 2 * amounts[0], rtol=1e-9, atol=0
        )
        suspect[-1] |= self.labelled == [amounts.size - 1]
        for line in np.array(self.lines)[suspect].tolist():
            if line not in kept:
                raise ValueError(
                    f"Line {line} looks like a total: it is labelled so, or holds the sum of other "
                    f"rows. Give --skip-lines {line}, or --keep-lines {line} if it is a loss."
                )
