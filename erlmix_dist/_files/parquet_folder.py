"""A folder of Parquet files, as Spark and pandas write one, with its partitions as columns."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from erlmix_dist._files.columnar import PARQUET_START, ColumnarTable, ParquetTable, mixed_column
from erlmix_dist._files.tables import check_size

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_LOGS = ("_delta_log", ".hoodie")  # of formats that keep deleted rows' files in the folder


class ParquetFolder(ColumnarTable):
    """The files' rows end to end, in the order of their paths."""

    def __init__(self, folder: Path) -> None:
        self._parts: list[ParquetTable] = []
        self._partitions: list[dict[object, str | None]] = []
        checksum = hashlib.sha256()
        for file in _files_in(folder):
            name = file.relative_to(folder)
            content = file.read_bytes()
            if not content.startswith(PARQUET_START):
                raise ValueError(f"A folder must hold only Parquet files, and {name} is not one.")
            checksum.update(bytes(name) + content)
            self._parts.append(ParquetTable(content))
            self._partitions.append(_partition_of(name))
        check_size(sum(part.unpacked_size for part in self._parts), "The folder, unpacked,")
        self.sha256 = checksum.hexdigest()

        names = [name for part in self._parts for name in part.names]
        names += [name for partition in self._partitions for name in partition]
        self.names = list(dict.fromkeys(names))
        self._first_lines = np.cumsum([0, *(part.last_line + 1 for part in self._parts)])
        self.last_line = int(self._first_lines[-1]) - 1

    def column_at(self, position: int) -> pa.ChunkedArray:
        name = self.names[position]
        pieces = []
        for part, partition in zip(self._parts, self._partitions, strict=True):
            if name in part.names:
                pieces.append(part.column_at(part.names.index(name)))
            else:  # which is missing, if it is no partition either
                value = pa.scalar(partition.get(name), pa.string())
                pieces.append(pa.chunked_array([pa.repeat(value, part.last_line + 1)]))
        if len({piece.type for piece in pieces}) > 1:
            return mixed_column([cell for piece in pieces for cell in piece.to_pylist()])
        return pa.chunked_array(
            [chunk for piece in pieces for chunk in piece.chunks], pieces[0].type
        )

    def cells_on(self, line: int) -> Sequence[object]:
        number = int(np.searchsorted(self._first_lines, line, side="right")) - 1
        own_cells = self._parts[number].cells_on(line - self._first_lines[number])
        return [*own_cells, *self._partitions[number].values()]


def _files_in(folder: Path) -> list[Path]:
    """Without the markers and checksums that writers leave, whose names start with _ or a dot."""
    for log in _LOGS:
        if (folder / log).exists():
            raise ValueError(
                f"The folder has a {log}, so its files may hold deleted rows. Read it with that "
                "format's own library, and pass the frame."
            )
    paths = sorted(folder.rglob("*"))
    files = [path for path in paths if path.is_file() and not _is_hidden(path.relative_to(folder))]
    if not files:
        raise ValueError("This is a folder, and holds no Parquet files.")
    check_size(sum(file.stat().st_size for file in files), "The folder")
    return files


def _is_hidden(name: Path) -> bool:
    return any(part.startswith(("_", ".")) and "=" not in part for part in name.parts)


def _partition_of(name: Path) -> dict[object, str | None]:
    """The columns that a path such as year=2021/part-0.parquet gives."""
    pairs = (folder.split("=", 1) for folder in name.parent.parts if "=" in folder)
    return {
        unquote(key): None if value == _NO_PARTITION else unquote(value) for key, value in pairs
    }
