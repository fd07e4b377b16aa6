"""From a path, a stream or a frame to a table, whatever it is packed in."""

import gzip
import hashlib
import io
import os
import sys
import zipfile
import zlib
from pathlib import Path
from typing import IO, NamedTuple

from erlmix_dist._files.columnar import PARQUET_START, Frame, ParquetTable, frame_table
from erlmix_dist._files.delimited import DelimitedTable
from erlmix_dist._files.parquet_folder import ParquetFolder
from erlmix_dist._files.tables import MAX_QUOTED_NAMES, Layout, Table, check_size, read_limited
from erlmix_dist._files.workbook import workbook_table
from erlmix_dist._support.writing import as_typed

Source = str | os.PathLike[str] | IO[str] | IO[bytes] | Frame

# The bytes that each kind of file starts with. Its name is not trusted.
_GZIP = b"\x1f\x8b"
_ZIP = b"PK\x03\x04"  # which an xlsx workbook is too
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
# Text could start with PAR1 as well, but has no zero byte. This many bytes are searched for one.
_BYTES_SEARCHED_FOR_ZERO = 100_000

_MAX_PACKINGS = 2  # such as gzip within zip
_UNPACKING_ERRORS = (
    zipfile.BadZipFile,
    gzip.BadGzipFile,
    zlib.error,
    EOFError,
    RuntimeError,  # a password is needed
    NotImplementedError,  # an unknown kind of compression
)


class Opened(NamedTuple):
    """A table, and the checksum of the bytes that it came in, which is empty for a frame."""

    table: Table
    sha256: str


def name_of(source: Source) -> str:
    """What messages call the source."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else as_typed(str(source))
    if _is_frame(source):
        return "The frame"
    return str(getattr(source, "name", "The stream"))


def open_table(source: Source, layout: Layout, member: str | None) -> Opened:
    """The table in the source that has the layout's column. `member` is a file in a zip archive."""
    if _is_frame(source):
        return Opened(frame_table(source), sha256="")
    if (
        isinstance(source, str | os.PathLike)
        and source != "-"
        and Path(source).expanduser().is_dir()
    ):
        if member is not None or layout.sheet is not None:
            raise ValueError("--member and --sheet are not for a folder.")
        folder = ParquetFolder(Path(source).expanduser())
        return Opened(folder, folder.sha256)
    content = _bytes_of(source)
    try:
        table = _table_in(content, layout, member)
    except _UNPACKING_ERRORS as error:
        raise ValueError(f"The archive or workbook is damaged, or locked: {error}.") from None
    return Opened(table, hashlib.sha256(content).hexdigest())


def _is_frame(source: Source) -> bool:
    return hasattr(source, "columns")


def _bytes_of(source: Source) -> bytes:
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if isinstance(source, str | os.PathLike):
        return _read_file(Path(source).expanduser())
    if not hasattr(source, "read"):
        raise TypeError(
            "The source must be a path, a stream, or a pandas or polars DataFrame, "
            f"not {type(source).__name__}."
        )
    return read_limited(source, "The input")


def _read_file(file: Path) -> bytes:
    size = file.stat().st_size
    check_size(size, "The file")
    with file.open("rb") as stream:
        if file.is_file():
            return stream.read(size + 1)
        return read_limited(stream, "The file")  # a pipe, whose size is not known beforehand


def _table_in(content: bytes, layout: Layout, member: str | None, packings: int = 0) -> Table:
    """Unpack the content until a table appears. `packings` counts those already undone."""
    if content.startswith((_ZIP, _GZIP)) and packings >= _MAX_PACKINGS:
        raise ValueError("These are archives within archives. Unpack them.")
    if content.startswith(_GZIP):
        stream = gzip.GzipFile(fileobj=io.BytesIO(content))
        unpacked = read_limited(stream, "The file, unpacked,")
        return _table_in(unpacked, layout, member, packings + 1)
    if content.startswith(_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(content))
        is_workbook = "[Content_Types].xml" in archive.namelist()
        if not is_workbook:
            unpacked = _read_member(archive, member)
            return _table_in(unpacked, layout, member=None, packings=packings + 1)
    if member is not None:
        raise ValueError("--member is for zip archives.")
    return _unpacked_table(content, layout)


def _unpacked_table(content: bytes, layout: Layout) -> Table:
    """The table in a workbook, a Parquet file or delimited text."""
    if content.startswith(_ZIP):
        return workbook_table(content, layout)
    if content.startswith(_OLD_EXCEL):
        raise ValueError("This is an old .xls or an encrypted workbook. Save it as .xlsx or CSV.")
    if layout.sheet is not None:
        raise ValueError("--sheet is for xlsx workbooks, and this is not one.")
    if content.startswith(PARQUET_START) and b"\0" in content[:_BYTES_SEARCHED_FOR_ZERO]:
        return ParquetTable(content)
    return DelimitedTable(content, layout)


def _read_member(archive: zipfile.ZipFile, wanted: str | None) -> bytes:
    """The archive's only file, or the wanted one, which may be named without its folder."""
    files = [item for item in archive.infolist() if _is_visible_file(item)]
    chosen = files
    if wanted is not None:
        chosen = [item for item in files if wanted in (item.filename, Path(item.filename).name)]
    if len(chosen) != 1:
        names = [item.filename for item in files[:MAX_QUOTED_NAMES]]
        raise ValueError(f"The archive holds {names}. Choose one with --member.")
    check_size(chosen[0].file_size, "The archive's file, unpacked,")
    with archive.open(chosen[0]) as stream:
        return read_limited(stream, "The archive's file, unpacked,")


def _is_visible_file(item: zipfile.ZipInfo) -> bool:
    """Not a folder, a hidden file, or one of those that macOS adds to an archive."""
    is_hidden = Path(item.filename).name.startswith(".")
    return not (item.is_dir() or is_hidden or "__MACOSX" in item.filename)
