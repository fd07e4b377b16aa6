"""A column of cells, and the flags, years and labels in it. `amounts` reads its numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from erlmix_dist._files.faults import BadLines
from erlmix_dist._files.spelling import BLANKS, FLAGS, STATUSES, clean, is_dash, year_in
from erlmix_dist._files.tables import (
    MAX_QUOTED_CHARACTERS,
    MAX_QUOTED_NAMES,
    name_key,
)
from erlmix_dist._support.types import Flags, Floats, Ints

_NO_AMOUNT = ("na", "n/a", "#n/a", "nan", "nat", "null", "none", ".")


def distinct_cells(text: pa.ChunkedArray) -> tuple[list[str], Ints]:
    """The distinct cells, and each row's index among them, so that Python reads each only once."""
    encoded = text.combine_chunks().dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


@dataclass(frozen=True, eq=False)
class Column:
    """A column's cells, with the line of each. Its methods' arrays have shape (rows,)."""

    name: str
    cells: pa.ChunkedArray
    lines: Ints
    unit: str  # what messages call a row: "line" or "row"

    def filtered(self, kept: Flags) -> Column:
        """The column with only the rows that are kept."""
        return replace(self, cells=self.cells.filter(kept), lines=self.lines[kept])

    @property
    def is_numeric(self) -> bool:
        """Whether the source stores the cells as numbers, which leaves no spelling to read."""
        kind = self.cells.type
        return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)

    @cached_property
    def text(self) -> pa.ChunkedArray:
        """The cells as trimmed text, with "" for a missing one."""
        try:
            text = pc.cast(self.cells, pa.string())
            return pc.utf8_trim(pc.fill_null(text, ""), BLANKS)
        except pa.ArrowException:
            raise ValueError(f"{self.name!r} holds {self.cells.type}, not plain values.") from None

    def quote(self, row: int | np.integer) -> str:
        """A cell and its line, for a message."""
        return f"{self.excerpt(row)!r} on {self.unit} {self.lines[row]}"

    def refuse(self, bad: Flags, expected: str, remedy: str = "", *, if_missing: str = "") -> None:
        """Raise for the bad rows, if there are any, and say what was expected there.

        Those that hold nothing are a cause of their own, whose remedy is `if_missing`.
        """
        if bad.any():
            self.refuse_as(bad & self.is_missing(), f"not {expected}", if_missing)
            self.refuse_as(bad, f"not {expected}", remedy)

    def refuse_as(self, bad: Flags, fault: str, remedy: str = "") -> None:
        """Raise for the bad rows, if there are any. `fault` follows the first one's value."""
        if not bad.any():
            return
        rows = np.flatnonzero(bad)
        cell = self.excerpt(rows[0])
        problem = f": {self.name!r} is {cell!r}, {fault}" if cell else f": {self.name!r} is missing"
        raise BadLines(
            self.unit, self.lines[rows], problem, remedy, lambda i: repr(self.excerpt(rows[i]))
        )

    def is_empty_or(self, words: Sequence[str]) -> Flags:
        """Where a cell is empty, or is one of these lower-case words in any letter case."""
        if self.is_numeric:
            return pc.is_null(self.cells, nan_is_null=True).to_numpy()
        return self._is_among(["", *words])

    def is_missing(self) -> Flags:
        """Where there is no value."""
        return self.is_empty_or(_NO_AMOUNT) | self.is_dash()

    def is_dash(self) -> Flags:
        """Where an accounting format has written nothing, as "-" or "$ -"."""
        found = np.zeros(self.lines.size, bool)
        if not self.is_numeric:
            has_no_digit = ~pc.match_substring_regex(self.text, "[0-9]").to_numpy()
            if has_no_digit.any():
                cells, index = distinct_cells(self.text.filter(has_no_digit))
                found[has_no_digit] = np.array([is_dash(cell) for cell in cells])[index]
        return found

    def is_status(self) -> bool:
        """Whether any cell is a claim's status, such as Open or Closed."""
        return not self.is_numeric and bool(self._is_among(list(STATUSES)).any())

    def censored(self, *, yes_means_censored: bool) -> Flags:
        """Which rows are censored, from cells that say yes or no, or that give a status."""
        is_censored = {word: is_yes == yes_means_censored for word, is_yes in FLAGS.items()}
        is_censored |= STATUSES

        def one_if_censored(cell: str) -> float:
            return float(is_censored.get(clean(cell).lower(), math.nan))

        values = self._map(one_if_censored)
        remedy = f"For other words, name the value: {self.name}=VALUE."
        self.refuse(np.isnan(values), "1/0, yes/no, TRUE/FALSE or Open/Closed", remedy)
        return values == 1

    def years(self) -> Floats:
        """Each row's year, which must have four digits. `dates` reads the claims' own."""
        years = self._map(year_in)
        self.refuse(np.isnan(years), "a year, or a date with four digits for its year")
        return years

    def matches(self, values: Collection[object]) -> Flags:
        """Where the cell is one of these values. A value that no row has is refused."""
        row_keys = self._map(_value_key)
        present = np.unique(row_keys).tolist()
        wanted = [_value_key(value) for value in values]
        for value, key in zip(values, wanted, strict=True):
            if key not in present:
                raise ValueError(
                    f"No row has {self.name!r} = {value!r}. It has: {present[:MAX_QUOTED_NAMES]}."
                )
        self._refuse_slips(row_keys, wanted, unwanted=set(present) - set(wanted))
        return np.isin(row_keys, wanted)

    def _refuse_slips(self, row_keys: np.ndarray, wanted: list[str], unwanted: set[str]) -> None:
        """Refuse a cell like "motor." that differs from a wanted word only in its punctuation."""
        # Values with digits are not compared, since 1.5 is no slip for 15.
        wanted_words = {_letters_of(key): key for key in wanted if not re.search("[0-9]", key)}
        for key in unwanted:
            letters = _letters_of(key)
            if letters and letters in wanted_words:
                fault = f"which may be a slip for {wanted_words[letters]!r}"
                self.refuse_as(row_keys == key, fault, "If it is meant, name both values.")

    def excerpt(self, row: int | np.integer) -> str:
        """The start of a cell, for a message."""
        return self.text[int(row)].as_py()[:MAX_QUOTED_CHARACTERS]

    def _is_among(self, words: Sequence[str]) -> Flags:
        return pc.is_in(pc.utf8_lower(self.text), pa.array(words)).to_numpy()

    def _map(self, read: Callable[[str], float | str]) -> np.ndarray:
        """`read` of every cell's text."""
        cells, index = distinct_cells(self.text)
        return np.array([read(cell) for cell in cells])[index]


def _value_key(value: object) -> str:
    """A value as it is compared: as a name is, and with 2020.0 or 2020,00 the same as 2020."""
    return re.sub(r"^(-?[0-9]+)[.,]0{1,2}$", r"\1", name_key(value))


def _letters_of(key: str) -> str:
    """Without spaces or punctuation."""
    return re.sub(r"[\W_]", "", key)
