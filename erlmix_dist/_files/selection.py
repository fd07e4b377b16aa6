"""The columns of a table that the options name, less the rows that the options leave out."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from erlmix_dist._files.amounts import read_losses
from erlmix_dist._files.cells import Column
from erlmix_dist._files.columnar import mixed_column
from erlmix_dist._files.covariates import lacks_value
from erlmix_dist._files.dates import is_dateless
from erlmix_dist._files.faults import NoRows
from erlmix_dist._files.left_out import LeftOut
from erlmix_dist._files.options import Options
from erlmix_dist._files.tables import MAX_QUOTED_NAMES, Table, name_key
from erlmix_dist._files.terms import ClaimNumbers
from erlmix_dist._support.types import Flags, Ints


class FlagOption(NamedTuple):
    """--censored or --uncensored, taken apart."""

    option: str  # which of the two
    name: str  # of its column
    value: str | None  # if it was given as NAME=VALUE


class _Wanted(NamedTuple):
    """A column's name, and the option that gave it."""

    option: str
    name: str


class Selection:
    """Making one reads the columns from the table, and leaves out the rows.

    Attributes
    ----------
    flag : what --censored or --uncensored asks for, or None
    group_breaks : the lines that are blank or skipped, sorted
    blank_lines : how many there are
    left_out : the rows that each option left out
    summed : the amounts that a total in the file would be the sum of, negative ones included
    """

    def __init__(self, table: Table, options: Options) -> None:
        self.table = table
        self._options = options
        self._name_keys = [name_key(name) for name in table.names]
        self.flag = self._flag_option()

        wanted = self._wanted_columns()
        positions = [self._position_of(option, name) for option, name in wanted]
        skipped = self._skipped_lines()
        body = table.body(positions, skipped)
        if body.lines.size == 0:
            raise NoRows("There are no rows below the header.")
        self._columns = {
            key: Column(key.name, cells, body.lines, table.unit)
            for key, cells in zip(wanted, body.columns, strict=True)
        }
        self.group_breaks = np.union1d(body.blank_lines, options.skip_lines)
        self.blank_lines = body.blank_lines.size

        self.left_out: list[LeftOut] = []
        if skipped:
            self._note_skipped(positions[0])
        self._leave_out_non_claims()
        self.summed = self.amounts_column
        self._leave_out_unusable_claims()

    def column(self, option: str, name: object) -> Column:
        """The column that an option names, with the rows that are kept."""
        return self._columns[_Wanted(option, str(name))]

    @property
    def amounts_column(self) -> Column:
        """The one that --column names."""
        return self.column("column", self._options.column)

    @property
    def lines(self) -> Ints:
        """The line of each row that is kept."""
        return self.amounts_column.lines

    def _flag_option(self) -> FlagOption | None:
        option = "censored" if self._options.uncensored is None else "uncensored"
        text = getattr(self._options, option)
        if text is None:
            return None
        is_column_name = name_key(text) in self._name_keys  # which may itself hold an "="
        if is_column_name or "=" not in text:
            return FlagOption(option, name=text, value=None)
        name, value = text.split("=", 1)
        return FlagOption(option, name, value)

    def _wanted_columns(self) -> list[_Wanted]:
        """Every column that an option names. The amounts come first, as `Table.body` needs."""
        options = self._options
        given = {option: getattr(options, option) for option in (*ClaimNumbers._fields, "date")}
        if self.flag is not None:
            given[self.flag.option] = self.flag.name
        wanted = [_Wanted(option, name) for option, name in given.items() if isinstance(name, str)]
        wanted += [_Wanted("where", str(name)) for name in options.where or ()]
        wanted += [_Wanted("covariates", str(name)) for name in options.covariates or ()]
        return wanted

    def _position_of(self, option: str, name: str) -> int:
        """The position of the one column with this name."""
        positions = [i for i, key in enumerate(self._name_keys) if key == name_key(name)]
        if len(positions) == 1:
            return positions[0]

        header_line = self.table.header_line
        is_covariate = option == "covariates"
        meant_as_number = not is_covariate and re.fullmatch("[0-9][0-9.,' ]*", name)
        if not positions and header_line and meant_as_number:
            raise ValueError(
                f"--{option} {name} is no column. Write a number plainly, like 1000.5."
            )
        header = f"Line {header_line}" if header_line else "The table"
        purpose = "a covariate" if is_covariate else f"--{option}"
        names = ", ".join(map(repr, self._name_keys[:MAX_QUOTED_NAMES]))
        raise ValueError(
            f"{header} has {len(positions) or 'no'} columns named {name!r}, for {purpose}. "
            f"It has: {names}."
        )

    def _skipped_lines(self) -> set[int]:
        skipped = set(self._options.skip_lines)
        table = self.table
        if max(skipped, default=0) > max(table.last_line, 0):
            raise ValueError(
                f"--skip-lines has {table.unit} {max(skipped)}, but the table ends at {table.unit} "
                f"{table.last_line}."
            )
        return skipped

    def _note_skipped(self, position: int) -> None:
        first_line = self.table.header_line + 1 if self.table.unit == "line" else 0
        lines = sorted({line for line in self._options.skip_lines if line >= first_line})
        cells = mixed_column(self.table.cells_at(position, lines))
        amounts = replace(self.amounts_column, cells=cells, lines=np.array(lines, np.int64))
        self.left_out.append(LeftOut(amounts, "in the list to skip, which may include totals,"))

    def _leave_out_non_claims(self) -> None:
        """Each option applies to the rows that are still left."""
        options = self._options
        for name, wanted in (options.where or {}).items():
            values = _as_list(wanted)
            alternatives = " or ".join(map(str, values))
            matches = self.column("where", name).matches(values)
            self._leave_out(~matches, f"whose {name} is not {alternatives}")
        if options.drop_missing:
            self._leave_out_any(self.amounts_column.is_dash(), "with a dash for an amount")
            self._leave_out(self.amounts_column.is_missing(), "with no amount")
        if options.drop_zeros:
            self._leave_out(read_losses(self.amounts_column).is_zero(), "with an amount of 0")

    def _leave_out_unusable_claims(self) -> None:
        options = self._options
        if options.drop_negative:
            self._leave_out(
                read_losses(self.amounts_column).is_negative(), "with a negative amount"
            )
        if not options.drop_missing:
            return
        if options.date is not None:
            self._leave_out_any(is_dateless(self.column("date", options.date)), "with no date")
        for name in options.covariates or ():
            self._leave_out_any(lacks_value(self.column("covariates", name)), f"with no {name}")

    def _leave_out_any(self, unwanted: Flags, description: str) -> None:
        """As `_leave_out`, but with no note if there are none."""
        if unwanted.any():
            self._leave_out(unwanted, description)

    def _leave_out(self, unwanted: Flags, description: str) -> None:
        """Remove these rows from every column, and note how many they were."""
        if unwanted.all():
            raise NoRows(f"No row is left without those {description}.")
        self.left_out.append(LeftOut(self.amounts_column.filtered(unwanted), description))
        kept = ~unwanted
        self._columns = {key: column.filtered(kept) for key, column in self._columns.items()}


def _as_list(wanted: object) -> list[object]:
    """`where` gives each column one value, or several."""
    if isinstance(wanted, str) or not np.iterable(wanted):
        return [wanted]
    return list(cast(Iterable[object], wanted))
