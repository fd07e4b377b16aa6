"""`read_claims`, which goes in three steps.

1. `sources` unpacks the source, and finds the table in it and its header.
2. `selection` takes the columns that the options name, and leaves out the rows that they exclude.
3. `conversion` turns those cells into numbers and flags, and then into `Observations`.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from erlmix_dist._data.observations import Observations, as_read, with_years
from erlmix_dist._data.reading import Reading
from erlmix_dist._files.conversion import Converted, convert
from erlmix_dist._files.faults import BadLines, NoRows, describe_faults
from erlmix_dist._files.headers import check_header
from erlmix_dist._files.options import NameOrNumber, Options
from erlmix_dist._files.selection import Selection
from erlmix_dist._files.sources import Source, name_of, open_table
from erlmix_dist._files.tables import Table
from erlmix_dist._files.terms import Basis
from erlmix_dist._files.year_tables import read_by_year
from erlmix_dist._support.by_year import ByYear
from erlmix_dist._support.checks import RowError
from erlmix_dist._support.warnings import overheard, silence

_MOST_CAUSES = 20  # in one message


def read_claims(
    path: Source = None,
    column: str | None = None,
    *,
    lower: NameOrNumber = None,
    upper: NameOrNumber = None,
    limit: NameOrNumber = None,
    censored: str | None = None,
    uncensored: str | None = None,
    right: str | None = None,
    counts: NameOrNumber = None,
    resolution: NameOrNumber = None,
    net: bool = False,
    limit_on: str | None = None,
    trend: float | None = None,
    index: ByYear | str | os.PathLike[str] | None = None,
    date: str | None = None,
    to_year: float | None = None,
    where: Mapping[str, object] | None = None,
    drop_missing: bool = False,
    drop_negative: bool = False,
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
    settle one of them, or has bad rows, one `ValueError` gives every cause with its lines and its
    option. No claim is left out unless an option says so, and the result's `notes` count those.
    Messages spell options as the command line does: `--skip-lines` is `skip_lines`.

    Parameters
    ----------
    path, source : a path, "-" for standard input, a stream, or a pandas or polars DataFrame
        Two names for one argument. A file may be packed with gzip or zip. A folder holds Parquet.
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
    date : a column's name
        Years, dates or pandas periods. They become the result's `years`.
    trend, to_year : float
        A yearly rate such as 0.05, and the year to trend to. Each row's bounds are trended with it,
        by whole calendar years.
    index : Series, dict or file, with a value for each year
        In place of `trend`: amounts grow as it does, from their own year to `to_year`.
    where : dict, optional
        Keep only the rows with this value, or one of these, in each column: {"line": "motor"}.
    drop_missing : bool
        Leave out the rows with no amount, date or covariate. A dash is no amount, and a placeholder
        such as 1900-01-01 is no date.
    drop_negative, drop_zeros : bool
        Leave out the rows with an amount below 0, or of 0.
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
        Rows that look like totals or headers, or have a far date, but are right.

    Returns
    -------
    Observations
        A row for each claim that was kept, in the file's order and its currency. The amounts are
        from the ground up, and in the money of `to_year` if there is a trend or an index.

    Examples
    --------
    >>> import io
    >>> text = "paid,excess,status\n25000,500,Closed\n800,500,Open\n,500,Open\n"
    >>> options = {"lower": "excess", "net": True, "censored": "status", "drop_missing": True}
    >>> claims = read_claims(io.StringIO(text), "paid", **options)
    >>> print(claims.left, claims.right)
    [25500.  1300.] [25500.    inf]
    """
    options = Options(
        column=column,
        lower=lower,
        upper=upper,
        limit=limit,
        censored=censored,
        uncensored=uncensored,
        right=right,
        counts=counts,
        resolution=resolution,
        net=net,
        limit_on=limit_on,
        trend=trend,
        index=None if index is None else read_by_year("--index", index),
        date=date,
        to_year=to_year,
        where=where,
        drop_missing=drop_missing,
        drop_negative=drop_negative,
        drop_zeros=drop_zeros,
        covariates=covariates,
        header=header,
        decimal=decimal,
        delimiter=delimiter,
        encoding=encoding,
        sheet=sheet,
        member=member,
        skip_lines=sorted(skip_lines),
        keep_lines=sorted(keep_lines),
    )
    if (path is None) == (source is None):
        raise TypeError("read_claims takes one source: a path, a stream or a frame.")
    return _read(path if source is None else source, options)


def _read(source: Source, options: Options) -> Observations:
    """Take the three steps, and put the source's name before any error in them."""
    options.check()
    basis = options.basis()
    options.check_trend()
    layout = options.layout()
    source_name = name_of(source)
    try:
        table, sha256 = open_table(source, layout, options.member)
        check_header(table, layout)
        with overheard() as warnings:
            selection, claims = _claims_in(table, options, basis)
    except ValueError as error:
        raise ValueError(f"{source_name}: {error}") from None

    defaults: dict[str, object] = dict(
        read_claims.__kwdefaults__ or {}, skip_lines=[], keep_lines=[]
    )
    reading = Reading(
        source=source_name,
        sha256=sha256,
        options=options.differing_from(defaults),
        unit=table.unit,
        lines=selection.lines,
        blank_lines=selection.blank_lines,
        notes=tuple(claims.notes),
        warnings=tuple(warnings),
        covariates=claims.covariates,
    )
    return as_read(with_years(claims.data, claims.years), reading, claims.trend_factors)


def _claims_in(table: Table, options: Options, basis: Basis) -> tuple[Selection, Converted]:
    """Steps 2 and 3. If some rows are bad, the error names them all."""
    try:
        return _attempt(table, options, basis)
    except BadLines as first:
        with silence():
            faults = _all_faults(first, table, options, basis)
        raise ValueError(describe_faults(faults)) from None


def _attempt(table: Table, options: Options, basis: Basis) -> tuple[Selection, Converted]:
    selection = Selection(table, options)
    try:
        return selection, convert(selection, options, basis)
    except RowError as error:  # which counts the selected rows
        amounts = selection.amounts_column
        raise BadLines.of(
            error, table.unit, amounts.lines, lambda row: repr(amounts.excerpt(row))
        ) from None


def _all_faults(first: BadLines, table: Table, options: Options, basis: Basis) -> list[ValueError]:
    """Read again without each cause's rows, until no other shows."""
    faults = [first]
    while len(faults) < _MOST_CAUSES:
        options = replace(options, skip_lines=sorted({*options.skip_lines, *faults[-1].lines}))
        try:
            _attempt(table, options, basis)
            break
        except BadLines as fault:
            faults.append(fault)
        except NoRows:
            break
        except ValueError as error:  # of the entire file
            return [*faults, error]
    return list(faults)
