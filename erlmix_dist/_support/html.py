"""Blocks of text, and their HTML. Only the templates write markup: they escape all else."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import jinja2
    import pandas as pd

_MAX_WITHOUT_EXPONENT = 1e18  # larger numbers are too long to write out


class Heading(NamedTuple):
    """A title that starts a part of a section."""

    text: str


class Paragraph(NamedTuple):
    """Running text. With `code` it is in a fixed-width font, and with `is_minor` in a small one."""

    text: str
    code: bool = False
    is_minor: bool = False


class Bullets(NamedTuple):
    """A list, which with `alert` is styled as a warning."""

    items: Sequence[str]
    alert: bool = False


class Facts(NamedTuple):
    """Names and their values."""

    pairs: Mapping[str, object]


class Cell(NamedTuple):
    """A figure, with any interval beneath it."""

    text: str
    interval: str = ""


class Table(NamedTuple):
    """The first column names the rows."""

    head: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    name: str = ""  # of its CSV file, if it has one
    frame: pd.DataFrame | None = None  # the figures in full, for that file
    is_main: bool = False  # whether it holds the page's answer


class Pictures(NamedTuple):
    """PNG files in base 64, by their captions."""

    images: Mapping[str, str]


class Beside(NamedTuple):
    """Two columns, where there is room for them."""

    left: Sequence[Block]
    right: Sequence[Block]


Block = Heading | Paragraph | Bullets | Facts | Table | Pictures | Beside
Sections = dict[str, list[Block]]  # by their titles


def figure(value: float | str, digits: int = 4) -> str:
    """A number to this many digits, or to a whole unit, with no exponent unless it is tiny.

    Returns
    -------
    str
        The number with commas, "unknown" for NaN, or "infinite". Text is returned as it is.
    """
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return "unknown"
    if math.isinf(value):
        return "infinite"
    if 10 ** (digits - 1) <= abs(value) < _MAX_WITHOUT_EXPONENT:
        return f"{value:,.0f}"
    return f"{value:,.{digits}g}"


def table_of(frame: pd.DataFrame) -> Table:
    """Format a pandas frame. Columns x_lower and x_upper become the interval beneath x.

    Returns
    -------
    Table
        With the index as its first column.
    """
    frame = frame.reset_index()
    interval_columns = {f"{name}_{end}" for name in frame for end in ("lower", "upper")}
    names = [name for name in frame if name not in interval_columns]

    def cell(row: Mapping[str, float | str], name: str) -> Cell:
        ends = [figure(row[key]) for key in (f"{name}_lower", f"{name}_upper") if key in row]
        return Cell(figure(row[name]), " to ".join(ends))

    rows = [[cell(row, name) for name in names] for row in frame.to_dict("records")]
    return Table(names, rows)


@cache
def _templates() -> jinja2.Environment:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("erlmix_dist", "_support/templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_printable,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment


def _printable(value: object) -> object:
    """Control characters, and bytes of a file's name that were not text, show as their escapes."""
    if type(value) is not str or value.isprintable():
        return value
    return "".join(_escaped(character) for character in value)


def _escaped(character: str) -> str:
    if character.isprintable() or character in "\n\xa0":
        return character
    return ascii(character)[1:-1]  # without the quotes


def view(blocks: Iterable[Block]) -> str:
    """Render blocks for a notebook.

    Returns
    -------
    str
        A fragment of HTML.
    """
    return _templates().get_template("view.html").render(blocks=blocks)


def page(title: str, sections: Mapping[str, Iterable[Block]]) -> str:
    """Render sections, by their titles.

    Returns
    -------
    str
        A complete HTML document that loads nothing else.
    """
    return _templates().get_template("page.html").render(title=title, sections=sections)
