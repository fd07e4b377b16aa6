"""Tables whose columns have types already: frames and Parquet. Rows are counted from 0."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from erlmix_dist._files.tables import Body, Table, check_size

Frame = Any  # a pandas or polars DataFrame: neither library is imported to tell which

PARQUET_START = b"PAR1"
_BYTES_PER_NUMBER = 8


def mixed_column(cells: Sequence[object]) -> pa.ChunkedArray:
    """A column from cells of any types, as a sheet holds them: numbers if all are, or else text."""
    if all(cell is None or type(cell) in (int, float) for cell in cells):
        numbers = np.array(cells, np.float64)
        return pa.chunked_array([pa.array(numbers, from_pandas=True)])
    return pa.chunked_array([list(map(_as_text, cells))], pa.string())


def _as_text(cell: object) -> str | None:
    """A cell as text, or None if it is missing.

    1.5 becomes 15e-1: with no decimal mark, it says nothing about the mark of the text beside it.
    """
    if cell is None or type(cell).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(cell, float) and math.isfinite(cell):
        if cell.is_integer():
            return str(int(cell))
        is_negative, digits, exponent = Decimal(repr(float(cell))).as_tuple()
        magnitude = f"{''.join(map(str, digits))}e{exponent}"
        return f"-{magnitude}" if is_negative else magnitude
    if cell != cell:  # NaN, of any type
        return None
    return str(cell)


def frame_table(frame: Frame) -> Table:
    """The table in a pandas or polars DataFrame, or in a polars LazyFrame."""
    if type(frame).__name__ == "LazyFrame":
        frame = frame.collect()
    if hasattr(frame, "iloc"):
        return _PandasTable(frame)
    return _PolarsTable(frame)


class ColumnarTable(Table):
    """A table that holds each column apart."""

    unit = "row"

    @abstractmethod
    def column_at(self, position: int) -> pa.ChunkedArray:
        """All of one column."""

    def cells_at(self, position: int, lines: Sequence[int]) -> list[object]:
        column = self.column_at(position)
        return [column[line].as_py() for line in lines]

    def body(self, positions: Sequence[int], skipped: set[int]) -> Body:
        lines = np.arange(self.last_line + 1)
        columns = [self.column_at(position) for position in positions]
        if skipped:
            kept = ~np.isin(lines, list(skipped))
            lines = lines[kept]
            columns = [column.filter(kept) for column in columns]
        return Body(columns, lines, blank_lines=np.empty(0, np.int64))


class _FrameTable(ColumnarTable):
    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self.names = list(frame.columns)
        self.last_line = len(frame) - 1


class _PandasTable(_FrameTable):
    def column_at(self, position: int) -> pa.ChunkedArray:
        column = self._frame.iloc[:, position]
        if column.dtype == object:
            return mixed_column(column.tolist())
        kind = getattr(column.dtype, "categories", column).dtype
        if kind.name.startswith("period"):  # which pyarrow would hold as bare numbers
            return mixed_column(column.astype(object).tolist())
        return pa.chunked_array(pa.array(column, from_pandas=True))

    def cells_on(self, line: int) -> Sequence[object]:
        """The row's label comes first, since a total may be labelled only in the index."""
        row = self._frame.iloc[line]
        label = row.name if isinstance(row.name, str) else None
        cells = row.astype(object).where(row.notna(), None)
        return [label, *cells]


class _PolarsTable(_FrameTable):
    def column_at(self, position: int) -> pa.ChunkedArray:
        return pa.chunked_array([self._frame.to_series(position).to_arrow()])

    def cells_on(self, line: int) -> Sequence[object]:
        return self._frame.row(line)


class ParquetTable(ColumnarTable):
    """A Parquet file, whose columns are unpacked only when they are wanted."""

    def __init__(self, content: bytes) -> None:
        from pyarrow.parquet import ParquetFile

        with _refusing_damage():
            schema = ParquetFile(pa.py_buffer(content)).schema_arrow
            self.names = schema.names
            self._text_names = [field.name for field in schema if _is_text(field.type)]
            # As dictionaries, since text that repeats is far larger once it is spelt out.
            self._file = ParquetFile(pa.py_buffer(content), read_dictionary=self._text_names)
        metadata = self._file.metadata
        row_groups = map(metadata.row_group, range(metadata.num_row_groups))
        stated_size = sum(group.total_byte_size for group in row_groups)
        size_of_amounts = _BYTES_PER_NUMBER * metadata.num_rows
        self.unpacked_size = max(stated_size, size_of_amounts)
        check_size(self.unpacked_size, "The Parquet file, unpacked,")
        self.last_line = metadata.num_rows - 1
        self._unpacked: dict[object, pa.ChunkedArray] = {}

    def _column_named(self, name: object) -> pa.ChunkedArray:
        if name not in self._unpacked:
            with _refusing_damage():
                self._unpacked[name] = _first_column(self._file.read([name]))
        return self._unpacked[name]

    def column_at(self, position: int) -> pa.ChunkedArray:
        return self._column_named(self.names[position])

    def cells_on(self, line: int) -> Sequence[object]:
        """Only the cells of text, which hold any label, so that the other columns stay packed."""
        return [self._column_named(name)[line].as_py() for name in self._text_names]


def _first_column(table: pa.Table) -> pa.ChunkedArray:
    """Periods that pandas wrote are stored as bare numbers, which only pandas can read back."""
    field = table.schema.field(0)
    if "pandas.period" in f"{field.type}{field.metadata}":
        return frame_table(table.to_pandas().iloc[:, :1]).body([0], set()).columns[0]
    return table.column(0)


def _is_text(kind: pa.DataType) -> bool:
    """Whether it is string, large_string or string_view, by the start of the type's name."""
    return "string" in str(kind)[: len("large_string")]


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged: {error}") from None
