"""Spotting totals and subtotals, which would pass for the largest losses.

A total gives itself away by being the sum of other rows, or by its label. Reading a row's other
cells is slow, so the amounts pick out a few rows, and only those are read in full.

A "group" is a run of rows with no blank or skipped line among them, which a subtotal may sum.
"""

import re
from collections.abc import Sequence

import numpy as np

from erlmix_dist._files.faults import BadLines, keep_advice
from erlmix_dist._files.spelling import is_blank
from erlmix_dist._files.tables import Table
from erlmix_dist._support.types import Floats, Ints

_SUM_WORD = "(?:sub[- ]?)?totals?|sums?|summe|zwischensumme|ergebnis|gesamt\\w*|totaal|totale"
_MENTIONS_TOTAL = re.compile(rf"\b(?:{_SUM_WORD}|average|mean|all)\b", re.I)
# A total's label starts or ends with such a word, unless it names a kind of claim.
_TOTAL_LABEL = re.compile(
    rf"\W*(?:grand |overall )?(?:{_SUM_WORD})\b.*|.*\b(?:{_SUM_WORD})\W*", re.I | re.S
)
_KIND_OF_CLAIM = re.compile(
    r"(?:total|partial)\W+(?:loss(?!es)|theft|write|fire|destr|collaps|disab|perm|temp|and perm)"
    r"|(?:permanent|temporary|constructive|perte|loss|theft|vol)\W+total"
    r"|lump\W*sum|sum\W+(?:ins|ass)ured",
    re.I,
)
_AVERAGE_LABEL = re.compile(r"\s*(?:average|mean)\s*:?\s*", re.I)
_TWO_LETTERS = re.compile(r"[^\W\d]{2}")
_DESCRIPTION_LENGTH = 60  # text of this many characters describes a claim, and is no label

# How many losses an amount must be the sum of, before that is no coincidence: if something else
# marks the row out, and if nothing does.
_TERMS_IF_MARKED = 2
_TERMS_IF_UNMARKED = 8
# Amounts with cents rarely add up by chance, as round ones do. So cents mark out a sum that comes
# after at least this many rows of its group.
_ROWS_BEFORE_SUM_WITH_CENTS = 4

_RELATIVE_TOLERANCE = 1e-9  # for floating-point error in a sum
_CENT_TOLERANCE = 0.006  # for a total that was rounded to the cent
_CENT_TOLERANCE_ABOVE = 100  # smaller amounts get no such allowance

_MAX_ROWS_READ = 1000  # of each kind of suspect
_LAST_ROWS_READ = 3  # whatever their amounts, since totals and averages end a table


def refuse_totals(
    table: Table, amounts: Floats, lines: Ints, group_breaks: Ints, keep_lines: set[int]
) -> None:
    """Raise for the rows that look like totals and are not among the `keep_lines`.

    `amounts` and `lines` have shape (rows,). A group starts after each of the `group_breaks`, which
    are the lines that were passed over, sorted.
    """
    amounts = np.where(np.isfinite(amounts), amounts, 0.0)
    group_starts = _group_starts(lines, group_breaks)
    rows = _rows_that_are_sums(table, amounts, lines, group_starts)
    rows += _rows_labelled_as_totals(table, amounts, lines, group_starts)
    total_lines = sorted(set(lines[rows].tolist()) - keep_lines)
    if total_lines:
        problem = " looks like a total: it is labelled so, or holds the sum of other rows"
        raise BadLines(table.unit, total_lines, problem, keep_advice(total_lines, "it is a loss"))


def _group_starts(lines: Ints, group_breaks: Ints) -> Ints:
    """For each row, the first row of its group."""
    if group_breaks.size == 0:
        return np.broadcast_to(np.int64(0), lines.size)
    breaks_before = np.searchsorted(group_breaks, lines)
    latest_break = np.r_[-1, group_breaks][breaks_before]  # or -1, before the first
    return np.searchsorted(lines, latest_break)


def _rows_that_are_sums(
    table: Table, amounts: Floats, lines: Ints, group_starts: Ints
) -> list[int]:
    """The rows that equal the sum of others, where that is unlikely to be chance."""
    term_counts = _term_counts(amounts, group_starts)
    candidates = np.flatnonzero(term_counts >= _TERMS_IF_MARKED)[:_MAX_ROWS_READ]
    rows = []
    for row in candidates.tolist():
        cells = _filled_cells(table, lines[row])
        emptier_than_previous = row > 0 and len(cells) < len(_filled_cells(table, lines[row - 1]))
        has_cents = amounts[row] % 1 != 0
        rows_before = row - group_starts[row]
        is_marked = (
            emptier_than_previous
            or (has_cents and rows_before >= _ROWS_BEFORE_SUM_WITH_CENTS)
            or any(isinstance(cell, str) and _MENTIONS_TOTAL.search(cell) for cell in cells)
        )
        if is_marked or term_counts[row] >= _TERMS_IF_UNMARKED:
            rows.append(row)
    return rows


def _term_counts(amounts: Floats, group_starts: Ints) -> Ints:
    """For each row, the most positive losses that it is the sum of, or 0.

    A row may sum all those before it, or those before it in its group. The first row may sum all
    those after it.
    """
    # Entry i of these covers the rows before row i, and the last entry covers every row.
    sum_before = np.r_[0, np.cumsum(amounts)]
    count_before = np.r_[0, np.cumsum(amounts > 0)]
    tolerance = _RELATIVE_TOLERANCE * amounts + _CENT_TOLERANCE * (amounts > _CENT_TOLERANCE_ABOVE)

    ways_to_start: list[int | Ints] = [0]
    if group_starts.any():
        ways_to_start.append(group_starts)
    term_counts = np.zeros(amounts.size, np.int64)
    for start in ways_to_start:
        is_sum = np.abs(sum_before[:-1] - sum_before[start] - amounts) <= tolerance
        rows = np.flatnonzero(is_sum)
        first_terms = np.broadcast_to(start, amounts.size)[rows]
        counts = count_before[rows] - count_before[first_terms]
        term_counts[rows] = np.maximum(term_counts[rows], counts)

    # If the first row sums the others, the column adds up to twice that row.
    if abs(sum_before[-1] - 2 * amounts[0]) <= 2 * _RELATIVE_TOLERANCE * amounts[0]:
        term_counts[0] = count_before[-1] - 1
    return term_counts * (amounts > 0)


def _rows_labelled_as_totals(
    table: Table, amounts: Floats, lines: Ints, group_starts: Ints
) -> list[int]:
    """The rows with a total's label, among those that are large enough or are last."""
    size = amounts.size
    if size == 1:
        return []
    candidates = set(_largest_so_far(amounts, group_starts).tolist())
    candidates.update(range(max(size - _LAST_ROWS_READ, 0), size))
    if amounts[0] < amounts.max():  # then the first row is no total of those after it
        candidates.discard(0)
    return [
        row
        for row in candidates
        if _has_total_label(_filled_cells(table, lines[row]), is_last_row=row == size - 1)
    ]


def _largest_so_far(amounts: Floats, group_starts: Ints) -> Ints:
    """The rows that no earlier one of their group exceeds, since a total is at least its terms.

    If they are too many, it keeps those that are the largest share of the running sum.
    """
    later_starts = 1 + np.flatnonzero(group_starts[1:] != group_starts[:-1])
    if later_starts.size >= _MAX_ROWS_READ:  # as with a blank line after every row
        later_starts = np.empty(0, np.int64)  # all the rows count as one group
    groups = np.split(amounts, later_starts)
    is_largest = np.concatenate([group >= np.maximum.accumulate(group) for group in groups])
    rows = np.flatnonzero(is_largest & (amounts > 0))
    shares = amounts[rows] / np.cumsum(amounts)[rows]
    largest_first = np.argsort(-shares, kind="stable")
    return rows[largest_first[:_MAX_ROWS_READ]]


def _has_total_label(cells: Sequence[object], *, is_last_row: bool) -> bool:
    """Judged by the row's first text, so that a remark further along does not count."""
    texts = (cell for cell in cells if isinstance(cell, str) and _TWO_LETTERS.search(cell))
    label = next(texts, "")
    if is_last_row and _AVERAGE_LABEL.fullmatch(label):
        return True
    if len(label) >= _DESCRIPTION_LENGTH:
        return False
    return bool(_TOTAL_LABEL.fullmatch(label)) and not _KIND_OF_CLAIM.search(label)


def _filled_cells(table: Table, line: int) -> list[object]:
    return [cell for cell in table.cells_on(line) if not is_blank(cell)]
