"""Finding a text file's delimiter: the one under which its header has the most names."""

import re
from itertools import islice

from erlmix_dist._files.headers import HEADER_LINES, Header, find_header, no_column_error
from erlmix_dist._files.tables import Layout
from erlmix_dist._files.text import Text

# The first wins a tie, as when there is one column. It is not the comma, which would split numbers.
_DELIMITERS = ";\t,|"
# With no names to go by, a comma is the last choice, since numbers hold commas too.
_DELIMITERS_WITHOUT_HEADER = ";\t|,"
_EXCEL_DECLARATION = re.compile(rb'"?sep=(.)"?\s*[\r\n]')
_ONE_NUMBER_OR_NOTHING = re.compile(r"[0-9.]+(,[0-9]+)?|[0-9]{1,3}(,[0-9]{3})+(\.[0-9]*)?|")


def find_delimiter(text: Text, layout: Layout) -> tuple[str, Header]:
    """The delimiter, and the header that is found under it."""
    stated = _stated_delimiter(text, layout)
    headers = _headers_by_delimiter(text, layout, candidates=stated or _DELIMITERS)
    if layout.header is False and stated is None:
        delimiter = _delimiter_without_header(text, headers)
    else:
        delimiter = max(headers, key=lambda candidate: headers[candidate].name_count)
    return delimiter, headers[delimiter]


def _stated_delimiter(text: Text, layout: Layout) -> str | None:
    """The one that the user gives, or else that a first line such as sep=; declares."""
    delimiter = layout.delimiter
    declaration = _EXCEL_DECLARATION.match(text.content)
    if declaration and not delimiter:
        delimiter = declaration[1].decode()
    if delimiter in ("tab", "\\t"):
        return "\t"
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter must be one character or 'tab', not {delimiter!r}.")
    return delimiter


def _headers_by_delimiter(text: Text, layout: Layout, candidates: str) -> dict[str, Header]:
    """The header under each of these characters that gives one. It raises if none does."""
    headers = {}
    errors = []
    for delimiter in candidates:
        try:
            header = find_header(text.rows(delimiter), layout)
        except ValueError as error:
            errors.append(error)
            continue
        if header is not None:
            headers[delimiter] = header
    if headers:
        return headers
    if errors:
        raise errors[0]
    attempts = map(text.rows, candidates)
    raise no_column_error(layout.column, attempts, "--delimiter or --encoding")


def _delimiter_without_header(text: Text, headers: dict[str, Header]) -> str:
    """The first that splits the rows into columns, or ";" for a lone column."""
    splitting = [
        delimiter
        for delimiter in _DELIMITERS_WITHOUT_HEADER
        if delimiter in headers and headers[delimiter].name_count > 1
    ]
    delimiter = splitting[0] if splitting else ";"
    top_rows = [",".join(cells).strip() for _, cells in islice(text.rows(";"), HEADER_LINES)]
    if delimiter == "," and all(map(_ONE_NUMBER_OR_NOTHING.fullmatch, top_rows)):
        raise ValueError(
            "The commas may part columns, or lie within the numbers of one column. Give "
            "--delimiter ',' for the first, or --delimiter ';' for the second."
        )
    return delimiter
