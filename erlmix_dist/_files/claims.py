"""`read_claims`."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from erlmix_dist._data.observations import Observations, refuse_zeros
from erlmix_dist._files.cells import SKIP, Column, refuse_mixed_currencies
from erlmix_dist._files.tables import Table, is_blank, name_key, open_table
from erlmix_dist._files.totals import Totals
from erlmix_dist._support.amounts import same
from erlmix_dist._support.checks import RowError, floats, refuse_rows
from erlmix_dist._support.types import Floats

_GROUPED = re.compile(r"[^0-9]{0,4}[0-9]{1,3},[0-9]{3}(\.[0-9]*)?")
Source = str | float | None


def read_claims(
    path: str | os.PathLike[str],
    column: str,
    *,
    lower: Source = None,
    upper: Source = None,
    limit: Source = None,
    censored: str | None = None,
    uncensored: str | None = None,
    right: str | None = None,
    counts: Source = None,
    resolution: Source = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_lines: Iterable[int] = (),
    keep_lines: Iterable[int] = (),
) -> Observations:
    """Read losses from a CSV, TSV or xlsx file of up to 500 MB.

    It finds the encoding, the delimiter, the header and the number format. Where the file does not
    settle one of them, or an amount is missing, it raises `ValueError` with the line and the option
    to give. Only blank rows and `skip_lines` are left out. Messages spell options as the command
    line does: `--skip-lines` is `skip_lines`.

    Parameters
    ----------
    path : path
    column : str
        The column of amounts. Letter case and stray spaces in names do not matter.
    lower, upper, counts, resolution : a column's name or a number
        As for `Observations`. An empty `upper` means no bound.
    limit : a column's name or a number
        The policy limit, on the same basis as the amounts: an amount equal to it is censored. An
        empty cell means no limit. If there are flags too, they decide.
    censored, uncensored : a column's name
        Flags that are true where the amount is only a lower bound, or where it is not.
    right : a column's name
        For bands: `column` then holds their left ends. An empty cell means no upper end.
    decimal : {".", ","}, optional
    delimiter, encoding, sheet : str, optional
    skip_lines : line numbers, counted from 1
        Rows that are not losses, such as totals.
    keep_lines : line numbers
        Rows that look like totals, but are losses.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', not {decimal!r}.")
    if censored is not None and uncensored is not None:
        raise ValueError("Give --censored or --uncensored, not both.")
    if right is not None and any(x is not None for x in (limit, censored, uncensored, resolution)):
        raise ValueError("--right gives intervals, which take no limit, flags or resolution.")
    if not (isinstance(column, str) and name_key(column)):
        raise ValueError(f"--column must be the name of a column, not {column!r}.")
    sources = {
        "column": column,
        "lower": lower,
        "upper": upper,
        "limit": limit,
        "censored": censored,
        "uncensored": uncensored,
        "right": right,
        "counts": counts,
        "resolution": resolution,
    }
    try:
        table = open_table(path, column, encoding, delimiter, sheet)
        named = {option: name for option, name in sources.items() if isinstance(name, str)}
        columns, totals = _collect(table, named, set(skip_lines))
        values: dict[str, Any] = dict(sources)
        for option, cells in columns.items():
            unlimited = option in ("upper", "limit", "right")
            values[option] = (
                cells.flags() if "censored" in option else cells.numbers(decimal, unlimited)
            )
        refuse_mixed_currencies([c for name, c in columns.items() if "censored" not in name])
        totals.refuse(values["column"], set(keep_lines))
        return _observations(**values)
    except RowError as error:
        message = error.template.replace("{row}", f"line {columns['column'].lines[error.row]}")
        raise ValueError(f"{path}: {message} --skip-lines leaves lines out.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _place(table: Table, option: str, name: str) -> int:
    places = [i for i, key in enumerate(table.header) if key == name_key(name)]
    if not places and re.fullmatch("[0-9][0-9.,' ]*", name):
        raise ValueError(f"--{option} {name} is no column. Write a number plainly, like 1000.5.")
    if len(places) != 1:
        raise ValueError(
            f"Line {table.header_line} has {len(places) or 'no'} columns named {name!r}, for "
            f"--{option}. It has: {', '.join(map(repr, table.header[:30]))}."
        )
    return places[0]


def _collect(
    table: Table, named: dict[str, str], skipped: set[int]
) -> tuple[dict[str, Column], Totals]:
    """The wanted columns, and the signs by which a total among the rows is known."""
    places = {option: _place(table, option, name) for option, name in named.items()}
    kept: dict[str, list[Any]] = {option: [] for option in named}
    totals, lengths, split = Totals(), [], None
    width, line = max(i for i, key in enumerate(table.header) if key) + 1, table.header_line
    for line, cells in table.rows:
        filled = [cell for cell in cells if not is_blank(cell)]
        # pandas writes a missing value in a lone column as "", which is not a blank line.
        if line in skipped or not (filled or (width == 1 and cells == [""])):
            totals.new_group()
            continue
        if table.delimiter:
            _check_fields(table, line, cells, width, max(places.values()))
        if table.delimiter == "," and split is None and len(cells) >= width:
            pairs = (",".join(cells[place : place + 2]) for place in places.values())
            split = line if any(map(_GROUPED.fullmatch, pairs)) else None
        totals.add(line, filled)
        lengths.append(len(cells))
        for option, place in places.items():
            kept[option].append(cells[place] if place < len(cells) else None)
    if max(skipped, default=0) > line:
        raise ValueError(f"--skip-lines has line {max(skipped)}, but the file ends at line {line}.")
    if not lengths:
        raise ValueError(f"There are no rows below the header on line {table.header_line}.")
    usual = max(Counter(lengths).most_common(1)[0][0], len(table.header))
    if table.delimiter == "," and max(lengths) > usual:
        raise _too_many(table, totals.lines[lengths.index(max(lengths))], max(lengths), usual)
    if split is not None and min(lengths) < width:
        raise ValueError(
            f"Line {split} may hold a number split at its thousands separator, which cannot be "
            "told when rows differ in length. Give every row all its fields."
        )
    return {name: Column(named[name], cells, totals.lines) for name, cells in kept.items()}, totals


def _too_many(table: Table, line: int, found: int, expected: int) -> ValueError:
    return ValueError(
        f"Line {line} has {found} fields, but the header has {expected}. A value that contains "
        f"{table.delimiter!r} needs quotation marks; or give --delimiter. {SKIP.format(line=line)}"
    )


def _check_fields(table: Table, line: int, cells: Sequence[str], width: int, last: int) -> None:
    """Refuse a row whose fields may have shifted, or that has swallowed the next rows."""
    if len(cells) <= last:
        raise ValueError(
            f"Line {line} has {len(cells)} fields, but the header has {width}, so a value is "
            f"missing or has shifted. {SKIP.format(line=line)}"
        )
    if len(cells) > width:
        unnamed, beyond = cells[width : len(table.header)], cells[len(table.header) :]
        if any(cell[:1].isdigit() for cell in unnamed) or not all(map(is_blank, beyond)):
            raise _too_many(table, line, len(cells), width)
    for cell in cells:
        if "\n" in cell and width > 1:
            parts = [part for part in cell.split("\n")[1:] if part]
            rows_inside = any(
                part.count(table.delimiter) >= width - 1 and re.search("[0-9]", part)
                for part in parts
            )
            if rows_inside:
                raise ValueError(
                    f"Line {line} opens a quotation mark that takes in the rows after it. Close it."
                )


def _observations(
    column: Floats,
    limit: Any,
    censored: Any,
    uncensored: Any,
    right: Any,
    resolution: Any,
    **rest: Any,
) -> Observations:
    if right is not None:
        return _without_zeros(Observations.from_intervals(column, right, **rest))
    flags = censored if uncensored is None else ~uncensored
    if limit is not None:
        limits = np.broadcast_to(floats("limit", limit), column.shape)
        column = np.where(same(column, limits), limits, column)
        refuse_rows(
            ~(column <= limits) & (flags is None or flags),
            lambda i: f"The amount {column[i]:.10g} is above its limit {limits[i]:.10g}",
            "If it is known in full, say which rows are censored with --censored.",
        )
        flags = column == limits if flags is None else flags
    return _without_zeros(Observations(column, censored=flags, resolution=resolution, **rest))


def _without_zeros(data: Observations) -> Observations:
    refuse_zeros(data)
    return data
