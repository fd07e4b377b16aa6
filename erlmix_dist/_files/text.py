"""From bytes in any encoding to numbered lines, which any delimiter can split into cells."""

import codecs
import csv
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from erlmix_dist._support.types import Ints

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# In UTF-16, every other byte of a digit or a Latin letter is zero. With no mark, it is recognised
# by more than this share of zeros among the first bytes.
_UTF16_ZERO_SHARE = 0.25
_UTF16_SAMPLE_BYTES = 2000

_BYTES_PER_SCAN = 1 << 20  # for line ends, so that no temporary array is as large as the file
_BLOCK_GROWTH = 4
_MAX_BLOCK_LINES = 10_000


class Text:
    """A text file, whose lines are counted from 1.

    Attributes
    ----------
    content : the file as UTF-8, with no lone carriage return
    line_starts : the offset in `content` of each line, and then of its end, with shape (lines + 1,)
    last_line : the number of lines
    """

    def __init__(self, content: bytes, encoding: str | None) -> None:
        self.content = _tidied(_as_utf8(content, encoding))
        self.line_starts = _line_starts(self.content)
        self.last_line = self.line_starts.size - 1

    def rows(self, delimiter: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
        """Each row's first line, and its cells. A quoted cell may run over several lines."""
        reader = csv.reader(self._lines(first_line), delimiter=delimiter, skipinitialspace=True)
        line = first_line
        try:
            for cells in reader:
                yield line, cells
                line = first_line + reader.line_num
        except csv.Error as error:
            raise ValueError(
                f"Line {line} has a quotation mark that is never closed ({error})."
            ) from None

    def _lines(self, first_line: int) -> Iterator[str]:
        """They are decoded in growing blocks, since most callers stop early."""
        start = first_line - 1
        block_lines = 1
        while start < self.last_line:
            end = min(start + block_lines, self.last_line)
            block = self.content[self.line_starts[start] : self.line_starts[end]].decode()
            yield from re.findall("[^\n]*\n|[^\n]+", block.replace("\r\n", "\n")) or [""]
            start = end
            block_lines = min(_BLOCK_GROWTH * block_lines, _MAX_BLOCK_LINES)


def _as_utf8(content: bytes, encoding: str | None) -> bytes:
    """A large file that is UTF-8 already is not copied."""
    encoding = encoding or _evident_encoding(content)
    if encoding is None:
        if _is_utf8(content):
            return content
        # Digits are the same in every code page, so a wrong one can only fail to find a name.
        return content.decode("cp1252", errors="replace").encode()
    try:
        return content.decode(encoding).lstrip("\ufeff").encode()
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known encoding.") from None
    except UnicodeError as error:
        readable = content[: getattr(error, "start", 0)]
        line = readable.count(b"\n") + 1
        raise ValueError(f"Line {line} is not {encoding} text. Give --encoding.") from None


def _evident_encoding(content: bytes) -> str | None:
    """The encoding that a byte order mark names, or UTF-16 if the zero bytes show it."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    sample = content[:_UTF16_SAMPLE_BYTES]
    if sample.count(0) <= _UTF16_ZERO_SHARE * len(sample):
        return None
    zeros_come_second = sample[1::2].count(0) > sample[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def _is_utf8(content: bytes) -> bool:
    """pyarrow checks the bytes as one long string, without the copy that decoding would make."""
    offsets = pa.py_buffer(np.array([0, len(content)], np.int64))
    buffers = [None, offsets, pa.py_buffer(content)]
    try:
        pa.Array.from_buffers(pa.large_string(), 1, buffers).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _tidied(content: bytes) -> bytes:
    """Without padding at its end, or lone carriage returns. A binary file is refused."""
    content = content.rstrip(b"\0\x1a")
    if b"\0" in content:
        raise ValueError("This is not a CSV, Parquet or xlsx file. If it is text, give --encoding.")
    if b"\r" in content and re.search(rb"\r(?!\n)", content):
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _line_starts(content: bytes) -> Ints:
    characters = np.frombuffer(content, np.uint8)
    starts = [np.array([0])]
    for offset in range(0, len(content), _BYTES_PER_SCAN):
        newlines = np.flatnonzero(characters[offset : offset + _BYTES_PER_SCAN] == ord("\n"))
        starts.append(offset + 1 + newlines)
    if not content.endswith(b"\n"):
        starts.append(np.array([len(content)]))
    return np.concatenate(starts, dtype=np.int64)
