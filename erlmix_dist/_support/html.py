"""Blocks of plain text, and their HTML. Only the templates write markup: they escape all else."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple


class Heading(NamedTuple):
    """It starts a part of a section."""

    text: str


class Paragraph(NamedTuple):
    """With `code`, in a fixed width."""

    text: str
    code: bool = False


class Bullets(NamedTuple):
    """A list, which `alert` sets off."""

    items: Sequence[str]
    alert: bool = False


class Facts(NamedTuple):
    """Names and their values."""

    pairs: Mapping[str, Any]


class Cell(NamedTuple):
    """A figure, with any interval beneath it."""

    text: str
    interval: str = ""


class Table(NamedTuple):
    """The first column names the rows."""

    head: Sequence[str]
    rows: Sequence[Sequence[Cell]]


class Pictures(NamedTuple):
    """PNG files in base 64, by their captions."""

    images: Mapping[str, str]


Block = Heading | Paragraph | Bullets | Facts | Table | Pictures


def figure(value: Any, digits: int = 4) -> str:
    """A number to this many digits, or to a whole unit, with no exponent unless it is tiny."""
    if isinstance(value, str):
        return value
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "infinite"
    plain = 10 ** (digits - 1) <= abs(value) < 1e18
    return f"{value:,.0f}" if plain else f"{value:,.{digits}g}"


def table_of(frame: Any) -> Table:
    """A pandas frame. Columns x_lower and x_upper become the interval beneath x."""
    frame = frame.reset_index()
    ends = {f"{name}_{end}" for name in frame for end in ("lower", "upper")}
    names = [name for name in frame if name not in ends]

    def cell(row: Mapping[str, Any], name: str) -> Cell:
        pair = [figure(row[key]) for key in (f"{name}_lower", f"{name}_upper") if key in row]
        return Cell(figure(row[name]), " to ".join(pair))

    return Table(names, [[cell(row, name) for name in names] for row in frame.to_dict("records")])


@cache
def _templates() -> Any:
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


def _printable(value: Any) -> Any:
    """Control characters, and bytes of a file's name that were not text, show as their escapes."""
    if type(value) is not str or value.isprintable():
        return value
    return "".join(c if c.isprintable() or c in "\n\xa0" else ascii(c)[1:-1] for c in value)


def view(blocks: Iterable[Block]) -> str:
    """For a notebook."""
    return _templates().get_template("view.html").render(blocks=blocks)


def page(title: str, sections: Mapping[str, Iterable[Block]]) -> str:
    """A whole document that loads nothing else."""
    return _templates().get_template("page.html").render(title=title, sections=sections)
