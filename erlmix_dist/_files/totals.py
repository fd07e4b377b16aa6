"""Spotting totals and subtotals, which would pass for the largest losses.

The amounts pick out a few rows, and only those are read in full.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from erlmix_dist._files.spelling import is_blank
from erlmix_dist._files.tables import Table
from erlmix_dist._support.types import Floats, Ints

_SUMS = "(?:sub[- ]?)?totals?|sums?|summe|zwischensumme|ergebnis|gesamt\\w*|totaal|totale"
_MENTIONED = re.compile(rf"\b(?:{_SUMS}|average|mean|all)\b", re.I)
# A label starts or ends with such a word, unless it names a kind of claim.
_LABEL = re.compile(rf"\W*(?:grand |overall )?(?:{_SUMS})\b.*|.*\b(?:{_SUMS})\W*", re.I | re.S)
_KIND = re.compile(
    r"(?:total|partial)\W+(?:loss(?!es)|theft|write|fire|destr|collaps|disab|perm|temp|and perm)"
    r"|(?:permanent|temporary|constructive|perte|loss|theft|vol)\W+total|lump\W*sum|sum\W+(?:ins|ass)ured",
    re.I,
)
_AVERAGE = re.compile(r"\s*(?:average|mean)\s*:?\s*", re.I)
# How many losses an amount must be the sum of, before that is no coincidence.
_IF_MARKED, _IF_UNMARKED = 2, 8
_MOST_READ = 1000  # rows, of each kind of suspect


def _filled(table: Table, line: int) -> list[Any]:
    return [cell for cell in table.cells_on(line) if not is_blank(cell)]


def _says(pattern: re.Pattern[str], cells: Sequence[Any]) -> bool:
    return any(isinstance(cell, str) and pattern.search(cell) for cell in cells)


def _is_labelled(cells: Sequence[Any], last: bool) -> bool:
    """By its first text, so that a remark further along does not count."""
    label = next(
        (cell for cell in cells if isinstance(cell, str) and re.search("[^\\W\\d]{2}", cell)), ""
    )
    if last and _AVERAGE.fullmatch(label):
        return True
    return len(label) < 60 and bool(_LABEL.fullmatch(label)) and not _KIND.search(label)


def _sums_of_others(amounts: Floats, group: Ints) -> Ints:
    """For each row, the most losses that it is the sum of: those before it, or all the others."""
    sums, counts = (np.r_[0, np.cumsum(values)] for values in (amounts, amounts > 0))
    parts, room = np.zeros(amounts.size, np.int64), 1e-9 * amounts + 0.006 * (amounts > 100)
    for first in (0, group) if group.any() else (0,):
        rows = np.flatnonzero(np.abs(sums[:-1] - sums[first] - amounts) <= room)
        start = np.broadcast_to(first, amounts.size)[rows]
        parts[rows] = np.maximum(parts[rows], counts[rows] - counts[start])
    if abs(sums[-1] - 2 * amounts[0]) <= 2e-9 * amounts[0]:
        parts[0] = counts[-1] - 1
    return parts * (amounts > 0)


def _largest_so_far(amounts: Floats, group: Ints) -> Ints:
    """The rows that no earlier one of their group exceeds, since a total is at least its parts."""
    starts = np.flatnonzero(np.r_[True, group[1:] != group[:-1]])
    if starts.size > _MOST_READ:  # a blank line after every row
        starts = starts[:1]
    records = np.concatenate(
        [own >= np.maximum.accumulate(own) for own in np.split(amounts, starts[1:])]
    )
    rows = np.flatnonzero(records & (amounts > 0))
    return rows[np.argsort(-amounts[rows] / np.cumsum(amounts)[rows], kind="stable")[:_MOST_READ]]


def refuse_totals(table: Table, amounts: Floats, lines: Ints, breaks: Ints, kept: set[int]) -> None:
    """Raise for the first row that looks like a total and is not among the `kept` lines.

    A group of rows starts after each of the `breaks`, which are lines that were passed over.
    """
    amounts, size = np.where(np.isfinite(amounts), amounts, 0.0), amounts.size
    group = (
        np.searchsorted(lines, np.r_[-1, breaks][np.searchsorted(breaks, lines)])
        if breaks.size
        else np.zeros(1, np.int64)
    )
    group, suspects = np.broadcast_to(group, size), set()
    parts = _sums_of_others(amounts, group)
    for row in np.flatnonzero(parts >= _IF_MARKED)[:_MOST_READ].tolist():
        cells = _filled(table, lines[row])
        emptier = row > 0 and len(cells) < len(_filled(table, lines[row - 1]))
        # Amounts with cents rarely add up by chance, as round ones do.
        telling = amounts[row] % 1 and row - group[row] > 3
        if parts[row] >= _IF_UNMARKED or telling or emptier or _says(_MENTIONED, cells):
            suspects.add(row)
    for row in {*_largest_so_far(amounts, group).tolist(), *range(max(size - 3, 0), size)}:
        alone = size == 1 or (row == 0 and amounts[0] < amounts.max())
        if not alone and _is_labelled(_filled(table, lines[row]), row == size - 1):
            suspects.add(row)
    if found := sorted(set(lines[list(suspects)].tolist()) - kept):
        raise ValueError(
            f"{table.unit.capitalize()} {found[0]} looks like a total: it is labelled so, or holds "
            f"the sum of other rows. Give --skip-lines {found[0]}, or --keep-lines {found[0]} if "
            "it is a loss."
        )
