"""What every kind of table offers, and how its header is found."""

from __future__ import annotations

import itertools
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from erlmix_dist._files.spelling import is_blank, readings
from erlmix_dist._support.types import Ints

MAX_BYTES = 500_000_000
HEADER_LINES = 200  # the header must be this near the top

Row = tuple[int, Sequence[Any]]  # a line number, counted from 1, and the cells on it


@dataclass(frozen=True)
class Layout:
    """What the user has said about the file."""

    column: str
    header: bool | None = None
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None


class Body(NamedTuple):
    """Some columns of the rows that hold anything."""

    columns: list[pa.ChunkedArray]
    lines: Ints
    blank_lines: Ints


class Table(ABC):
    """A header, and rows below it that are numbered as their user would count them."""

    unit = "line"
    names: Sequence[Any]  # as they are written
    header_line = 0
    last_line: int

    @abstractmethod
    def body(self, places: Sequence[int], skipped: set[int]) -> Body:
        """The first of the places holds the amounts."""

    @abstractmethod
    def cells_on(self, line: int) -> Sequence[Any]:
        """A whole row."""


def check_size(size: int, what: str) -> None:
    """Refuse what is past the limit."""
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} is larger than the limit of {MAX_BYTES / 1e6:.0f} MB. Save only the columns "
            "needed, or load them yourself and pass the frame."
        )


def read_limited(stream: IO[Any] | Any, what: str) -> bytes:
    """All of a stream, unless it passes the limit."""
    parts, size = [], 0
    while part := stream.read(1 << 22):
        parts.append(part.encode() if isinstance(part, str) else part)
        check_size(size := size + len(parts[-1]), what)
    return b"".join(parts)


def name_key(name: Any) -> str:
    """A column's name without letter case, stray spaces or invisible characters."""
    name = int(name) if isinstance(name, float) and name.is_integer() else name
    text = unicodedata.normalize("NFKC", "" if name is None else str(name))
    visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
    return " ".join(visible.replace("_", " ").strip("\"' \t#").casefold().split())


def is_empty(cells: Sequence[Any]) -> bool:
    """Whether a row holds nothing."""
    return all(map(is_blank, cells))


def _numbers_in(cells: Sequence[Any]) -> list[float]:
    values = (np.fmax(*readings(cell)[:2]) for cell in cells)
    return [value for value in values if not np.isnan(value)]


def find_header(rows: Iterable[Row], layout: Layout) -> tuple[int, Row | None]:
    """The widest row near the top that names the column (a title may too), with its width.

    With no header, it is a line 0 that numbers the columns from 1.
    """
    top = list(itertools.islice(rows, HEADER_LINES))
    widths = [sum(not is_blank(cell) for cell in cells) for _, cells in top]
    if layout.header is False:
        width = max((len(cells) for _, cells in top), default=0)
        return width, (0, [str(place + 1) for place in range(width)]) if any(widths) else None
    named = [i for i, row in enumerate(top) if name_key(layout.column) in map(name_key, row[1])]
    best = max(named, key=widths.__getitem__, default=None)
    return (0, None) if best is None else (widths[best], top[best])


def check_header(table: Table, layout: Layout) -> None:
    """Refuse a header that is really the first claim."""
    if layout.header is not None or not table.header_line or not _numbers_in([layout.column]):
        return
    steps = np.diff(numbers := _numbers_in(table.names))
    years = steps.size and (abs(steps) == 1).all() and 1900 < numbers[0] < 2100
    if not (years or (steps.size > 1 and steps[0] and (steps == steps[0]).all())):
        raise ValueError(
            f"Line {table.header_line} may be a claim and not a header, because {layout.column!r} "
            "is a number. If the file has no header, give --no-header, and columns by their "
            "place, like --column 1. If it is a header, give --header."
        )


def no_column(column: str, readings_of_file: Iterable[Iterable[Row]], options: str) -> ValueError:
    """The error, with the row that looks most like a header."""
    rows = [row for reading in readings_of_file for row in itertools.islice(reading, 20)]
    named = [
        (line, [str(c).strip()[:40] for c in cells if not is_blank(c)]) for line, cells in rows
    ]

    def likeness(row: Row) -> tuple[int, int]:
        return sum(name[:1].isalpha() for name in row[1]), len(row[1])

    line, names = max(named, key=likeness, default=(0, []))
    if not any(own for _, own in named):
        return ValueError("The file is empty.")
    hint = " If it has no header, give --no-header, and columns by their place, like --column 1."
    return ValueError(
        f"There is no column named {column!r}. Line {line} has: {str(names[:30])[1:-1]}. "
        f"Check --column, or give {options}." + hint * bool(_numbers_in(names) or not names)
    )
