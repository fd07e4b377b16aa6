"""What every kind of table offers, and the limit on its size.

A "line" is a row's number as its user would count it: from 1 in a text file or a sheet, and from 0
in a frame or a Parquet file. A "position" is a column's index, from 0.
"""

from __future__ import annotations

import io
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, NamedTuple

import pyarrow as pa

from erlmix_dist._files.spelling import is_blank
from erlmix_dist._support.types import Ints

MAX_BYTES = 500_000_000
_BYTES_PER_READ = 1 << 22

# These keep a message short, however long the cells or the lists that it quotes.
MAX_QUOTED_CHARACTERS = 40
MAX_QUOTED_NAMES = 30


@dataclass(frozen=True)
class Layout:
    """What the user has said about the file. None leaves a thing to be found."""

    column: str
    header: bool | None = None
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None


class Body(NamedTuple):
    """Some columns of the rows below the header, without the rows that are blank or skipped."""

    columns: list[pa.ChunkedArray]
    lines: Ints  # of each row in the columns
    blank_lines: Ints


class Table(ABC):
    """A header, and the rows below it."""

    unit = "line"  # what messages call a row
    names: Sequence[object]  # of the columns, as they are written
    header_line = 0  # which stays 0 if the names are on no line
    last_line: int

    @abstractmethod
    def body(self, positions: Sequence[int], skipped: set[int]) -> Body:
        """The columns at these positions, less the skipped lines. The first holds the amounts."""

    @abstractmethod
    def cells_on(self, line: int) -> Sequence[object]:
        """The cells of one row, including those in columns that were not asked for."""

    def cells_at(self, position: int, lines: Sequence[int]) -> list[object]:
        """One column's cells on a few lines, with None where a row ends before it."""
        rows = map(self.cells_on, lines)
        return [cells[position] if position < len(cells) else None for cells in rows]


def check_size(size: int, what: str) -> None:
    """Refuse a size, in bytes, that is past the limit."""
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} is larger than the limit of {MAX_BYTES / 1e6:.0f} MB. Save only the columns "
            "needed, or load them yourself and pass the frame."
        )


def read_limited(stream: IO[bytes] | IO[str] | io.BufferedIOBase, what: str) -> bytes:
    """All of a stream, with text as UTF-8. It is refused as soon as it passes the limit."""
    parts = []
    size = 0
    while part := stream.read(_BYTES_PER_READ):
        if isinstance(part, str):
            part = part.encode()
        parts.append(part)
        size += len(part)
        check_size(size, what)
    return b"".join(parts)


def name_key(name: object) -> str:
    """A name as it is compared: without letter case, stray spaces or invisible characters."""
    if name is None:
        return ""
    if isinstance(name, float) and name.is_integer():  # a sheet holds the heading 2023 as 2023.0
        name = int(name)
    text = unicodedata.normalize("NFKC", str(name))
    visible = "".join(char for char in text if unicodedata.category(char) != "Cf")
    trimmed = visible.replace("_", " ").strip("\"' \t#")
    return " ".join(trimmed.casefold().split())


def is_empty(cells: Sequence[object]) -> bool:
    """Whether a row holds nothing."""
    return all(map(is_blank, cells))
