"""Tables whose columns have types already: frames and Parquet. Rows are counted from 0."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from erlmix_dist._files.tables import Body, Table, check_size


def _spelt(cell: Any) -> str | None:
    """A cell as text. A number has no decimal mark, so it says nothing about the text beside it."""
    if cell is None or type(cell).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(cell, float) and math.isfinite(cell):
        if cell.is_integer():
            return str(int(cell))
        sign, digits, exponent = Decimal(repr(float(cell))).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return None if cell != cell else str(cell)


def mixed_column(cells: Sequence[Any]) -> pa.ChunkedArray:
    """From cells of any types, as a sheet holds them."""
    if all(cell is None or type(cell) in (int, float) for cell in cells):
        return pa.chunked_array([pa.array(np.array(cells, np.float64), from_pandas=True)])
    return pa.chunked_array([list(map(_spelt, cells))], pa.string())


class _Columnar(Table):
    unit = "row"

    @abstractmethod
    def _column(self, place: int) -> pa.ChunkedArray: ...

    def body(self, places: Sequence[int], skipped: set[int]) -> Body:
        lines = np.arange(self.last_line + 1)
        kept = ~np.isin(lines, list(skipped))
        columns = [self._column(place) for place in places]
        return Body([c.filter(kept) if skipped else c for c in columns], lines[kept], lines[:0])


class FrameTable(_Columnar):
    """A pandas or polars DataFrame."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame.collect() if type(frame).__name__ == "LazyFrame" else frame
        self.names, self.last_line = list(self._frame.columns), len(self._frame) - 1

    def _column(self, place: int) -> pa.ChunkedArray:
        if not hasattr(self._frame, "iloc"):
            return pa.chunked_array([self._frame.to_series(place).to_arrow()])
        if (column := self._frame.iloc[:, place]).dtype == object:
            return mixed_column(column.tolist())
        return pa.chunked_array(pa.array(column, from_pandas=True))

    def cells_on(self, line: int) -> Sequence[Any]:
        if not hasattr(self._frame, "iloc"):
            return self._frame.row(line)
        row = self._frame.iloc[line]
        return [
            row.name if isinstance(row.name, str) else None,
            *row.astype(object).where(row.notna(), None),
        ]


class ParquetTable(_Columnar):
    """Only the columns that are wanted are unpacked."""

    def __init__(self, content: bytes) -> None:
        import pyarrow.parquet

        try:
            self._file = pyarrow.parquet.ParquetFile(pa.py_buffer(content))
            self.names = self._file.schema_arrow.names
            # As dictionaries, since text that repeats is far larger once it is spelt out.
            texts = [f.name for f in self._file.schema_arrow if "string" in str(f.type)[:12]]
            self._file = pyarrow.parquet.ParquetFile(pa.py_buffer(content), read_dictionary=texts)
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"The Parquet file is damaged: {error}") from None
        meta, self._texts = self._file.metadata, texts
        unpacked = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        check_size(max(unpacked, 8 * meta.num_rows), "The Parquet file, unpacked,")
        self.last_line, self._read = meta.num_rows - 1, dict[str, pa.ChunkedArray]()

    def _named(self, name: str) -> pa.ChunkedArray:
        try:
            if name not in self._read:
                self._read[name] = self._file.read([name]).column(0)
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"The Parquet file is damaged: {error}") from None
        return self._read[name]

    def _column(self, place: int) -> pa.ChunkedArray:
        return self._named(self.names[place])

    def cells_on(self, line: int) -> Sequence[Any]:
        return [self._named(name)[line].as_py() for name in self._texts]
