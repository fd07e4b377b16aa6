"""Finding the header of a text file or a sheet, which titles and notes may come before."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from erlmix_dist._files.faults import BadLines, keep_advice
from erlmix_dist._files.spelling import is_blank, read_amount
from erlmix_dist._files.tables import (
    MAX_QUOTED_CHARACTERS,
    MAX_QUOTED_NAMES,
    Layout,
    Table,
    name_key,
)
from erlmix_dist._support.types import Floats, Ints

HEADER_LINES = 200  # the header must be this near the top
_LINES_TO_SUGGEST_FROM = 20  # an error looks this far down for a row that could be the header
_YEARS_AS_NAMES = (1900, 2100)  # a run of columns named by year starts between these
_SECOND_HEADER_ROWS = 3
_YEAR_LABEL = re.compile(r"\b(?:years?|jahr|année|año)\W*$", re.I)

Row = tuple[int, Sequence[object]]  # a line, and the cells on it


class Header(NamedTuple):
    """The columns' names. For a file with no header they are "1", "2" and so on, on line 0."""

    line: int
    names: Sequence[object]
    name_count: int  # of those that are not blank


def find_header(rows: Iterable[Row], layout: Layout) -> Header | None:
    """The row near the top that names the column of amounts, or None if there is none.

    A title may name the column too, so the row with the most names wins.
    """
    top = list(islice(rows, HEADER_LINES))
    candidates = [Header(line, cells, len(_filled(cells))) for line, cells in top]
    if layout.header is False:
        if not any(row.name_count for row in candidates):
            return None
        width = max(len(cells) for _, cells in top)
        names = [str(position + 1) for position in range(width)]
        return Header(line=0, names=names, name_count=width)
    wanted = name_key(layout.column)
    candidates = [row for row in candidates if wanted in map(name_key, row.names)]
    return max(candidates, key=lambda row: row.name_count, default=None)


def check_header(table: Table, layout: Layout) -> None:
    """Refuse a header that may really be the first claim, unless the user has said which it is."""
    if layout.header is not None or not table.header_line:
        return
    if _numbers_in([layout.column]) and not _is_series(_numbers_in(table.names)):
        raise ValueError(
            f"Line {table.header_line} may be a claim and not a header, because {layout.column!r} "
            "is a number. If the file has no header, give --no-header, and columns by their "
            "place, like --column 1. If it is a header, give --header."
        )


def refuse_second_header(table: Table, amounts: Floats, lines: Ints, keep_lines: set[int]) -> None:
    """Refuse a row at the top that numbers the columns, or gives each its year."""
    for row, line in enumerate(lines[: min(_SECOND_HEADER_ROWS, lines.size - 1)].tolist()):
        cells = _filled(table.cells_on(line))
        cells_below = _filled(table.cells_on(lines[row + 1]))
        if _numbers_columns(cells, cells_below):
            what = "numbers the columns"
        elif _gives_years(abs(amounts[row]), cells, cells_below):
            what = "holds years"
        else:
            return
        if line not in keep_lines:
            problem = f" looks like a second header: it {what}"
            raise BadLines(table.unit, [line], problem, keep_advice([line], "it is a loss"))


def _numbers_columns(cells: Sequence[object], cells_below: Sequence[object]) -> bool:
    """As 1, 2, 3 or (1), (2), (3) do. Two such cells only count above a row with text."""
    numbers = np.abs(_numbers_in(cells))
    if numbers.size < max(len(cells), 2) or numbers[0] > 1 or (np.diff(numbers) != 1).any():
        return False
    return numbers.size > 2 or len(_numbers_in(cells_below)) < len(cells_below)


def _gives_years(amount: float, cells: Sequence[object], cells_below: Sequence[object]) -> bool:
    """Whether its numbers are years that run on or repeat, and one stands for the amount."""
    numbers = np.array(_numbers_in(cells))
    earliest, latest = _YEARS_AS_NAMES
    are_years = ((earliest < numbers) & (numbers < latest) & (numbers % 1 == 0)).all()
    if amount not in numbers or not are_years or (np.abs(np.diff(numbers)) > 1).any():
        return False
    is_labelled = any(isinstance(cell, str) and _YEAR_LABEL.search(cell) for cell in cells)
    return numbers.size > 1 or is_labelled or (len(cells) == 1 < len(cells_below))


def no_column_error(column: str, attempts: Iterable[Iterable[Row]], options: str) -> ValueError:
    """The error for a column that no header names. It quotes the row most like a header.

    `attempts` has the rows under each delimiter, or of each sheet, that was tried. `options` are
    those that might help.
    """
    rows = [
        (line, [str(cell).strip()[:MAX_QUOTED_CHARACTERS] for cell in _filled(cells)])
        for attempt in attempts
        for line, cells in islice(attempt, _LINES_TO_SUGGEST_FROM)
    ]
    if not any(names for _, names in rows):
        return ValueError("The file is empty.")

    def likeness_to_header(row: tuple[int, list[str]]) -> tuple[int, int]:
        _, names = row
        word_count = sum(name[:1].isalpha() for name in names)
        return word_count, len(names)

    line, names = max(rows, key=likeness_to_header)
    quoted = ", ".join(map(repr, names[:MAX_QUOTED_NAMES]))
    message = (
        f"There is no column named {column!r}. Line {line} has: {quoted}. "
        f"Check --column, or give {options}."
    )
    if _numbers_in(names):
        message += (
            " If it has no header, give --no-header, and columns by their place, like --column 1."
        )
    return ValueError(message)


def _filled(cells: Sequence[object]) -> list[object]:
    return [cell for cell in cells if not is_blank(cell)]


def _numbers_in(cells: Sequence[object]) -> list[float]:
    """The values of the cells that are numbers under either decimal mark."""
    amounts = map(read_amount, cells)
    values = (np.fmax(amount.with_point, amount.with_comma) for amount in amounts)
    return [value for value in values if not np.isnan(value)]


def _is_series(numbers: list[float]) -> bool:
    """Whether they run as names do: consecutive years, or three or more in equal steps."""
    steps = np.diff(numbers)
    if steps.size == 0:
        return False
    earliest, latest = _YEARS_AS_NAMES
    if (abs(steps) == 1).all() and earliest < numbers[0] < latest:
        return True
    return bool(steps.size > 1 and steps[0] != 0 and (steps == steps[0]).all())
