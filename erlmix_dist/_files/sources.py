"""From a path, a stream or a frame to a table, whatever it is packed in."""

import gzip
import hashlib
import io
import os
import sys
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, NamedTuple

from erlmix_dist._files.columnar import FrameTable, ParquetTable
from erlmix_dist._files.delimited import DelimitedTable
from erlmix_dist._files.tables import Layout, Table, check_size, read_limited
from erlmix_dist._files.workbook import workbook_table

_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError)


class Opened(NamedTuple):
    """A table, and the checksum of the bytes that it came in."""

    table: Table
    sha256: str


def name_of(source: Any) -> str:
    """For messages."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else str(source)
    return "The frame" if hasattr(source, "columns") else str(getattr(source, "name", "The stream"))


def _bytes_of(source: Any) -> bytes:
    if isinstance(source, str | os.PathLike) and source != "-":
        file = Path(source).expanduser()
        check_size(size := file.stat().st_size, "The file")
        with file.open("rb") as stream:
            return stream.read(size + 1) if file.is_file() else read_limited(stream, "The file")
    opened: IO[Any] = getattr(sys.stdin, "buffer", sys.stdin) if isinstance(source, str) else source
    if not hasattr(opened, "read"):
        raise TypeError(
            "The source must be a path, a stream, or a pandas or polars DataFrame, "
            f"not {type(source).__name__}."
        )
    return read_limited(opened, "The input")


def _member(archive: zipfile.ZipFile, wanted: str | None) -> bytes:
    files = [item for item in archive.infolist() if not item.is_dir()]
    files = [
        f
        for f in files
        if not Path(f.filename).name.startswith(".") and "__MACOSX" not in f.filename
    ]
    chosen = [item for item in files if wanted in (None, item.filename, Path(item.filename).name)]
    if len(chosen) != 1:
        names = [item.filename for item in files]
        raise ValueError(f"The archive holds {names[:30]}. Choose one with --member.")
    check_size(chosen[0].file_size, "The archive's file, unpacked,")
    with archive.open(chosen[0]) as stream:
        return read_limited(stream, "The archive's file, unpacked,")


def _table_in(content: bytes, layout: Layout, member: str | None, depth: int = 0) -> Table:
    if content.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        if depth > 1:
            raise ValueError("These are archives within archives. Unpack them.")
        if content.startswith(b"\x1f\x8b"):
            content = read_limited(
                gzip.GzipFile(fileobj=io.BytesIO(content)), "The file, unpacked,"
            )
            return _table_in(content, layout, member, depth + 1)
        archive = zipfile.ZipFile(io.BytesIO(content))
        if "[Content_Types].xml" not in archive.namelist():
            return _table_in(_member(archive, member), layout, None, depth + 1)
    if member is not None:
        raise ValueError("--member is for zip archives.")
    if content.startswith(b"PK\x03\x04"):
        return workbook_table(content, layout)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This is an old .xls or an encrypted workbook. Save it as .xlsx or CSV.")
    if layout.sheet is not None:
        raise ValueError("--sheet is for xlsx workbooks, and this is not one.")
    is_parquet = content.startswith(b"PAR1") and b"\0" in content[:100_000]
    return ParquetTable(content) if is_parquet else DelimitedTable(content, layout)


def open_table(source: Any, layout: Layout, member: str | None) -> Opened:
    """The table in the source that has the layout's column."""
    if hasattr(source, "columns"):
        return Opened(FrameTable(source), "")
    content = _bytes_of(source)
    try:
        return Opened(_table_in(content, layout, member), hashlib.sha256(content).hexdigest())
    except (*_DAMAGE, NotImplementedError) as error:
        raise ValueError(f"The archive or workbook is damaged, or locked: {error}.") from None
