"""`read_claims`."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, Any

import numpy as np

from erlmix_dist._data.observations import Observations, as_read
from erlmix_dist._data.reading import Reading, by_line
from erlmix_dist._files.cells import Column, refuse_mixed_currencies
from erlmix_dist._files.sources import name_of, open_table
from erlmix_dist._files.spelling import sure_mark
from erlmix_dist._files.tables import Layout, Table, check_header, name_key
from erlmix_dist._files.terms import Basis, check_trend, observations_of
from erlmix_dist._files.totals import refuse_totals
from erlmix_dist._support.checks import RowError
from erlmix_dist._support.types import Flags, Floats
from erlmix_dist._support.warnings import overheard

Source = str | os.PathLike[str] | IO[Any] | Any  # or a pandas or polars DataFrame
Amounts = str | float | None  # a column's name, or one number for every row
_AMOUNTS = ("column", "lower", "upper", "limit", "right", "counts", "resolution")


def read_claims(
    path: Source = None,
    column: str | None = None,
    *,
    lower: Amounts = None,
    upper: Amounts = None,
    limit: Amounts = None,
    censored: str | None = None,
    uncensored: str | None = None,
    right: str | None = None,
    counts: Amounts = None,
    resolution: Amounts = None,
    net: bool = False,
    limit_on: str | None = None,
    trend: float | None = None,
    date: str | None = None,
    to_year: float | None = None,
    where: Mapping[str, Any] | None = None,
    drop_missing: bool = False,
    drop_zeros: bool = False,
    covariates: Sequence[str] = (),
    header: bool | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    member: str | None = None,
    skip_lines: Iterable[int] = (),
    keep_lines: Iterable[int] = (),
    source: Source = None,
) -> Observations:
    r"""Read losses from a CSV, Parquet or xlsx file of up to 500 MB unpacked, or from a frame.

    It finds the encoding, the delimiter, the header and the number format. Where the file does not
    settle one of them, or an amount is missing, it raises `ValueError` with the line and the option
    to give. No claim is left out unless an option says so, and the result's `notes` count those.
    Messages spell options as the command line does: `--skip-lines` is `skip_lines`.

    Parameters
    ----------
    path, source : a path, "-" for standard input, a stream, or a pandas or polars DataFrame
        Two names for one argument. A file may be packed with gzip or zip.
    column : str
        The column of amounts. Letter case and stray spaces in names do not matter.
    lower, upper, counts, resolution : a column's name or a number
        As for `Observations`. An empty `upper` means no bound.
    limit : a column's name or a number
        The policy limit: an amount that reaches it is censored. An empty cell means no limit. Flags
        of yes and no overrule it, with a warning. A status such as Closed does not.
    censored, uncensored : a column's name, or "name=value"
        Flags that are true where the amount is only a lower bound, or where it is not. Open is
        censored, and Closed is not, under either.
    right : a column's name
        For bands: `column` then holds their left ends. An empty cell means no upper end.
    net : bool
        The amounts are payments, net of the deductible `lower`, which is added back.
    limit_on : {"loss", "payment"}, optional
        What the limit caps. By default, whichever the amounts are.
    trend, date, to_year
        A yearly rate such as 0.05, a column of years or dates, and the year to trend to. Each row's
        bounds are trended with it, by whole calendar years.
    where : dict, optional
        Keep only the rows with this value, or one of these, in each column: {"line": "motor"}.
    drop_missing, drop_zeros : bool
        Leave out the rows with no amount, or with an amount of 0.
    covariates : names of columns
        They become the result's `covariates`, for `em.fit_regression`.
    header : bool, optional
        False if there is none. Columns are then called "1", "2" and so on.
    decimal : {".", ","}, optional
    delimiter, encoding, sheet, member : str, optional
        `member` is the file to take from a zip archive.
    skip_lines : line numbers, counted from 1, or the rows of a frame or Parquet file, from 0
        Rows that are not losses, such as totals.
    keep_lines : the same
        Rows that look like totals, but are losses.

    Examples
    --------
    >>> import io
    >>> text = "paid,excess,status\n25000,500,Closed\n800,500,Open\n,500,Open\n"
    >>> options = {"lower": "excess", "net": True, "censored": "status", "drop_missing": True}
    >>> claims = read_claims(io.StringIO(text), "paid", **options)
    >>> print(claims.left, claims.right)
    [25500.  1300.] [25500.    inf]
    """
    options = dict(locals(), skip_lines=sorted(skip_lines), keep_lines=sorted(keep_lines))
    if (path is None) == (source is None):
        raise TypeError("read_claims takes one source: a path, a stream or a frame.")
    source = path if source is None else source
    _check_options(options)
    basis = Basis.of(net, limit_on, lower is not None, limit is not None)
    check_trend(trend, date, to_year)
    layout, name = Layout(str(column), header, encoding, delimiter, sheet), name_of(source)
    try:
        table, sha256 = open_table(source, layout, member)
        claims = _Claims(table, options)
        check_header(table, layout)
        claims.read()
        with overheard() as heard:
            data, covariates_read = claims.observations(basis), claims.covariates()
    except RowError as error:
        raise by_line(error, name, table.unit, claims.lines) from None
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    defaults: dict[str, Any] = (read_claims.__kwdefaults__ or {}) | {
        "skip_lines": [],
        "keep_lines": [],
    }
    given = {
        key: own
        for key, own in options.items()
        if key not in ("path", "source") and repr(own) != repr(defaults.get(key))
    }
    found = (claims.lines, claims.passed_over, tuple(claims.notes), tuple(heard), covariates_read)
    reading = Reading(name, sha256, given, table.unit, *found)
    return as_read(data, reading, claims.factors)


def _check_options(options: Mapping[str, Any]) -> None:
    if options["decimal"] not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', not {options['decimal']!r}.")
    if options["censored"] is not None and options["uncensored"] is not None:
        raise ValueError("Give --censored or --uncensored, not both.")
    others = (options[key] for key in ("limit", "censored", "uncensored", "resolution"))
    if options["right"] is not None and any(other is not None for other in others):
        raise ValueError("--right gives intervals, which take no limit, flags or resolution.")
    if not (isinstance(options["column"], str) and name_key(options["column"])):
        raise ValueError(f"--column must be the name of a column, not {options['column']!r}.")
    if isinstance(options["covariates"], str) or not isinstance(options["where"] or {}, Mapping):
        raise TypeError(
            'covariates is a list of names, and where is a dict like {"line": "motor"}.'
        )


class _Claims:
    """The wanted columns of a table, on their way to being `Observations`."""

    def __init__(self, table: Table, options: Mapping[str, Any]) -> None:
        self.table, self.options = table, options
        self.notes: list[str] = []
        self.columns: dict[Any, Column] = {}
        self.factors: Floats | None = None
        self._keys, self._marks = list(map(name_key, table.names)), set[str]()

    @property
    def lines(self) -> np.ndarray:
        return self.columns["column"].lines

    def _place(self, option: str, name: str) -> int:
        places = [i for i, key in enumerate(self._keys) if key == name_key(name)]
        is_number = option != "covariates" and re.fullmatch("[0-9][0-9.,' ]*", name)
        if not places and self.table.header_line and is_number:
            raise ValueError(
                f"--{option} {name} is no column. Write a number plainly, like 1000.5."
            )
        if len(places) != 1:
            where = f"Line {self.table.header_line}" if self.table.header_line else "The table"
            purpose = "a covariate" if option == "covariates" else f"--{option}"
            raise ValueError(
                f"{where} has {len(places) or 'no'} columns named {name!r}, for "
                f"{purpose}. It has: {', '.join(map(repr, self._keys[:30]))}."
            )
        return places[0]

    def _flag(self) -> tuple[str, str | None, str | None]:
        """The option, its column, and the value that it names."""
        option = "censored" if self.options["uncensored"] is None else "uncensored"
        text = self.options[option]
        if text is None or name_key(text) in self._keys or "=" not in text:
            return option, text, None
        name, value = text.split("=", 1)
        return option, name, value

    def read(self) -> None:
        """The columns, less the rows that the options leave out."""
        table, options, (flag, flag_column, _) = self.table, self.options, self._flag()
        named: dict[Any, str] = {key: options[key] for key in (*_AMOUNTS, "date")}
        named = {key: n for key, n in (named | {flag: flag_column}).items() if isinstance(n, str)}
        named |= {(key, n): str(n) for key in ("where", "covariates") for n in options[key] or ()}
        places = [
            self._place(key if isinstance(key, str) else key[0], n) for key, n in named.items()
        ]
        if max(skipped := set(options["skip_lines"]), default=0) > max(table.last_line, 0):
            raise ValueError(
                f"--skip-lines has {table.unit} {max(skipped)}, but the table ends at {table.unit} "
                f"{table.last_line}."
            )
        cells, lines, blank = table.body(places, skipped)
        if lines.size == 0:
            raise ValueError("There are no rows below the header.")
        self.columns = {
            key: Column(named[key], own, lines, table.unit)
            for key, own in zip(named, cells, strict=True)
        }
        self._breaks = np.union1d(blank, options["skip_lines"])
        self.passed_over = {"blank": blank.size, "skipped": len(skipped)}
        for name, wanted in (options["where"] or {}).items():
            values = (
                [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else list(wanted)
            )
            reason = f"whose {name} is not {' or '.join(map(str, values))}"
            self._keep(self.columns["where", name].holds(values), reason)
        if options["drop_missing"]:
            self._keep(~self.columns["column"].missing(), "with no amount")
        if options["drop_zeros"]:
            self._keep(~(self.columns["column"].readings() == 0).any(axis=0), "with an amount of 0")

    def _keep(self, kept: Flags, reason: str) -> None:
        if not kept.any():
            raise ValueError(f"No row is left without those {reason}.")
        count = np.count_nonzero(~kept)
        rows, were = ("row", "was") if count == 1 else ("rows", "were")
        self.notes.append(f"{count:,} {rows} {reason} {were} left out.")
        self.columns = {key: column.some(kept) for key, column in self.columns.items()}

    def _marks_near(self, line: int) -> set[str]:
        """The decimal marks that the other amounts need, or that this row and the first show."""
        rows = map(self.table.cells_on, [line, *self.lines[:200].tolist()])
        return (self._marks | {sure_mark(cell) for cells in rows for cell in cells}) - {""}

    def _amounts(self) -> dict[str, Any]:
        columns, found = {key: self.columns[key] for key in _AMOUNTS if key in self.columns}, {}
        for key, column in columns.items():
            both = column.readings(unlimited=key in ("upper", "limit", "right"))
            remedy = "--drop-missing leaves out every row with no amount." * (key == "column")
            try:
                found[key] = both, column.mark(both, self.options["decimal"], remedy)
            except ValueError:
                if found:  # a total has no deductible or limit, and that is the better message
                    self._refuse_totals(np.fmax(*found["column"][0]))
                raise
        self._marks = {mark for _, mark in found.values()}
        values = {key: columns[key].numbers(*found.pop(key), self._marks_near) for key in columns}
        refuse_mixed_currencies(list(columns.values()))
        return {key: self.options[key] for key in _AMOUNTS} | values

    def _refuse_totals(self, amounts: Floats) -> None:
        kept = set(self.options["keep_lines"])
        refuse_totals(self.table, amounts, self.lines, self._breaks, kept)

    def observations(self, basis: Basis) -> Observations:
        """Before any trend, for which it sets `factors`."""
        options, values, (flag, _, value) = self.options, self._amounts(), self._flag()
        self._refuse_totals(values["column"])
        censored, when = None, flag == "censored"
        if column := self.columns.get(flag):
            censored = column.censored(when) if value is None else column.holds([value]) == when
        if basis.net:
            self.notes.append("The amounts were net of the deductible, which was added back.")
        if options["trend"] is not None:
            rate, year = options["trend"], options["to_year"]
            self.factors = (1 + rate) ** (year - self.columns["date"].years())
            self.notes.append(
                f"Amounts and bounds were trended to {year:g}, at {100 * rate:g}% a year."
            )
        is_status = value is not None or bool(column and column.is_status())
        return observations_of(values, censored, basis, is_status)

    def covariates(self) -> Any:
        """A pandas frame, or None if none was asked for."""
        if not (names := self.options["covariates"]):
            return None
        import pandas as pd

        settle = (self.options["decimal"], self._marks_near)
        return pd.DataFrame({n: self.columns["covariates", n].covariate(*settle) for n in names})
