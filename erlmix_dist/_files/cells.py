"""From a column of cells to numbers, flags and years, without guessing.

pyarrow reads the usual spellings. `spelling` reads the rest, each distinct one once.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from erlmix_dist._files import spelling
from erlmix_dist._files.spelling import BLANKS, SKIP, clean, readings
from erlmix_dist._files.tables import name_key
from erlmix_dist._support.types import Flags, Floats, Ints
from erlmix_dist._support.warnings import ErlmixWarning, warn

_UNLIMITED = ("", "inf", "+inf", "infinity", "∞", "unlimited", "none", "no limit")
_NO_AMOUNT = ("", "na", "n/a", "#n/a", "nan", "null", "none", ".")
_OTHER = {".": ",", ",": "."}
_PADDED = re.compile(r"0*(?P<whole>[0-9]+)(?:(?P<part>[.,][0-9]*[1-9])0*)?")
_MOST_CODES = 200  # a column with more distinct numbers is a measurement


def _cast(text: pa.ChunkedArray, mark: str) -> Floats:
    plain = text if mark == "." else pc.replace_substring(text, ",", ".")
    return pc.cast(plain, pa.float64()).to_numpy().copy()


def _plainly(text: pa.ChunkedArray) -> tuple[Floats, Floats] | None:
    """Both readings of a column of bare numbers, or None. Its first cells must settle the mark."""
    sample = np.array([readings(cell)[:2] for cell in text[:200].to_pylist()])
    if np.isnan(sample).all(axis=1).any():
        return None
    needs_comma, needs_point = np.isnan(sample).any(axis=0)
    unwanted = None if needs_point and not needs_comma else "."
    if unwanted and pc.any(pc.match_substring(text, unwanted)).as_py():
        return None
    try:
        values = _cast(text, "," if needs_comma else ".")
    except pa.ArrowInvalid:
        return None
    if not np.isfinite(values).all():
        return None
    other = values
    if needs_comma or needs_point:  # only those cells need to show that the other reading fails
        other = values.copy()
        other[np.flatnonzero(np.isnan(sample).any(axis=1))] = np.nan
    return (other, values) if needs_comma else (values, other)


@dataclass(frozen=True, eq=False)
class Column:
    """A column's cells, with the line of each."""

    name: str
    cells: pa.ChunkedArray
    lines: Ints
    unit: str
    currencies: dict[str, int] = field(default_factory=dict)  # the first row of each

    def some(self, kept: Flags) -> Column:
        """With only these rows."""
        return replace(self, cells=self.cells.filter(kept), lines=self.lines[kept], currencies={})

    @property
    def _is_numeric(self) -> bool:
        kind, types = self.cells.type, pa.types
        return types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)

    @cached_property
    def _text(self) -> pa.ChunkedArray:
        try:
            return pc.utf8_trim(pc.fill_null(pc.cast(self.cells, pa.string()), ""), BLANKS)
        except pa.ArrowException:
            raise ValueError(f"{self.name!r} holds {self.cells.type}, not plain values.") from None

    def _each(self, read: Callable[[str], Any], text: pa.ChunkedArray | None = None) -> np.ndarray:
        """`read` of every cell."""
        coded = (self._text if text is None else text).combine_chunks().dictionary_encode()
        return np.array(list(map(read, coded.dictionary.to_pylist())))[coded.indices.to_numpy()]

    def _among(self, words: Sequence[str]) -> Flags:
        if self._is_numeric:
            return pc.is_null(self.cells, nan_is_null=True).to_numpy()
        return pc.is_in(pc.utf8_lower(self._text), pa.array(words)).to_numpy()

    def at(self, row: Any) -> str:
        """A cell and its line, for a message."""
        return f"{self._text[int(row)].as_py()[:40]!r} on {self.unit} {self.lines[row]}"

    def _refuse(self, bad: Flags, wanted: str, remedy: str = "") -> None:
        if bad.any():
            line, cell = self.lines[bad.argmax()], self._text[int(bad.argmax())].as_py()
            found = f"is {cell[:40]!r}, not {wanted}" if cell else "is missing"
            raise ValueError(
                f"{self.unit.capitalize()} {line}: {self.name!r} {found}. "
                f"{SKIP.format(unit=self.unit, line=line)} {remedy}".strip()
            )

    def missing(self) -> Flags:
        """Where there is no amount."""
        return self._among(_NO_AMOUNT)

    def _readings(self, text: pa.ChunkedArray) -> Floats:
        """With a decimal point and with a decimal comma, with shape (2, rows)."""
        if (found := _plainly(text)) is not None:
            return np.array(found)
        out, bare = np.full((2, len(text)), np.nan), text
        first = text[0].as_py()
        affixes = re.fullmatch(r"([^0-9.,()+-]*)[0-9][0-9.,]*([^0-9()-]*)", first)
        if affixes and (sign := readings(first)[2]):  # most rows have the first one's currency
            pattern = f"^{re.escape(affixes[1])}([0-9][0-9.,]*){re.escape(affixes[2])}$"
            bare, self.currencies[sign] = (
                pc.replace_substring_regex(text, pattern.replace("\\ ", " "), r"\1"),
                0,
            )
        for row, (mark, other) in zip(out, _OTHER.items(), strict=True):
            usual = rf"^([0-9]+|[1-9][0-9]{{0,2}}([{other}][0-9]{{3}})+)([{mark}][0-9]+)?$"
            fits = pc.match_substring_regex(bare, usual)
            row[fits.to_numpy()] = _cast(pc.replace_substring(bare.filter(fits), other, ""), mark)
        if (odd := np.isnan(out).all(axis=0)).any():
            rest = self._each(lambda cell: np.array(readings(cell), object), text.filter(odd))
            out[:, odd] = rest[:, :2].T
            for sign in set(rest[:, 2]) - {""}:
                self.currencies.setdefault(
                    sign, int(np.flatnonzero(odd)[np.argmax(rest[:, 2] == sign)])
                )
        return out

    def readings(self, unlimited: bool = False) -> Floats:
        """By each decimal mark, or else NaN. With `unlimited`, an empty cell means no bound."""
        unbounded = self._among(_UNLIMITED) if unlimited else np.zeros(self.lines.size, bool)
        if self._is_numeric:
            # By way of text, a float32 such as 0.1 stays 0.1.
            exact = self.cells.type == pa.float64() or pa.types.is_integer(self.cells.type)
            cells = self.cells if exact else pc.cast(self.cells, pa.string())
            values = pc.cast(cells, pa.float64(), safe=False).to_numpy()
            return np.broadcast_to(np.where(unbounded, np.inf, values), (2, values.size))
        if not unbounded.any():
            return self._readings(self._text)
        out = self._readings(pc.if_else(unbounded, "0", self._text))
        out[:, unbounded] = np.inf
        return out

    def mark(self, both: Floats, decimal: str | None, remedy: str = "") -> str:
        """The decimal mark that its cells need, if any. One that fits neither is refused."""
        needs_comma, needs_point = np.isnan(both)
        unreadable = {".": needs_comma, ",": needs_point, None: needs_comma & needs_point}[decimal]
        self._refuse(
            unreadable, f"a number with --decimal {decimal!r}" if decimal else "a number", remedy
        )
        if decimal is None and needs_point.any() and needs_comma.any():
            raise ValueError(
                f"{self.name!r} mixes decimal marks: {self.at(needs_point.argmax())} and "
                f"{self.at(needs_comma.argmax())}. Correct one of them."
            )
        return decimal or ("," if needs_comma.any() else "." * bool(needs_point.any()))

    def numbers(self, both: Floats, mark: str, elsewhere: Callable[[int], set[str]]) -> Floats:
        """With no `mark` of its own, it takes the one that shows `elsewhere`, near a line."""
        if not mark and (differ := both[0] != both[1]).any():
            row = int(differ.argmax())
            if len(marks := elsewhere(int(self.lines[row]))) != 1:
                raise ValueError(
                    f"{self.name!r} is ambiguous: {self.at(row)} is {both[0, row]:.10g} with "
                    f"--decimal '.' and {both[1, row]:.10g} with --decimal ',', and no other value "
                    "settles it. Give --decimal."
                )
            (mark,) = marks
        return np.array(both[int(mark == ",")])

    def censored(self, when: bool) -> Flags:
        """Which rows are censored, if that is where a yes or no is `when`."""
        words = {word: flag == when for word, flag in spelling.FLAGS.items()} | spelling.STATES
        found = self._each(lambda cell: words.get(clean(cell).lower(), math.nan) + 0.0)
        remedy = f"For other words, name the value: {self.name}=VALUE."
        self._refuse(np.isnan(found), "1/0, yes/no, TRUE/FALSE or Open/Closed", remedy)
        return found == 1

    def is_status(self) -> bool:
        """Whether it says Open or Closed anywhere."""
        return bool(self._among(list(spelling.STATES)).any()) and not self._is_numeric

    def holds(self, values: Collection[Any]) -> Flags:
        """Where it has one of these values, each of which must occur."""

        def key(cell: Any) -> str:
            return re.sub(r"^(-?[0-9]+)[.,]0{1,2}$", r"\1", name_key(cell))

        keys, wanted = self._each(key), [key(value) for value in values]
        present = np.unique(keys).tolist()
        if lacking := [
            value for value, own in zip(values, wanted, strict=True) if own not in present
        ]:
            raise ValueError(f"No row has {self.name!r} = {lacking[0]!r}. It has: {present[:30]}.")
        letters = {re.sub(r"[\W_]", "", own): own for own in wanted if not re.search("[0-9]", own)}
        for own in set(present) - set(wanted):
            if (bare := re.sub(r"[\W_]", "", own)) and bare in letters:
                raise ValueError(
                    f"{self.at(np.argmax(keys == own))} may be a slip for {letters[bare]!r} in "
                    f"{self.name!r}. Correct it, name both values, or use --skip-lines."
                )
        return np.isin(keys, wanted)

    def years(self) -> Floats:
        """Of a column of years or of dates."""
        found = self._each(spelling.year_in)
        self._refuse(np.isnan(found), "a year, or a date with four digits for its year")
        return found

    def covariate(self, decimal: str | None, elsewhere: Callable[[int], set[str]]) -> np.ndarray:
        """Numbers if most of its cells are, and otherwise text. A missing value is refused."""
        both = self.readings()
        if np.isnan(both).all(axis=0).mean() < 0.5:
            numbers = self.numbers(both, self.mark(both, decimal), elsewhere)
            if not self._holds_codes(numbers):
                return numbers
        self._refuse(self._among([""]), "a value")
        return self._text.to_numpy()

    def _holds_codes(self, numbers: Floats) -> bool:
        """Whether cells such as 1.1 and 1.10, or 1 and 01, would merge as numbers. It warns."""
        if self._is_numeric:
            return False
        spellings = pc.unique(self._text)
        if len(spellings) == np.unique(numbers).size:
            return False
        first_spellings: dict[str, str] = {}
        for text in spellings.to_pylist():
            if not (match := _PADDED.fullmatch(text)):
                continue
            first = first_spellings.setdefault(match["whole"] + (match["part"] or ""), text)
            if first != text:
                holds_codes = len(spellings) <= _MOST_CODES
                outcome = "codes, in text" if holds_codes else "numbers, in which those are one"
                warn(
                    f"{self.name!r} has both {first} and {text}. It is read as {outcome}. If that "
                    "is wrong, spell equal numbers alike, or start each code with a letter.",
                    ErlmixWarning,
                )
                return holds_codes
        return False


def refuse_mixed_currencies(columns: Sequence[Column]) -> None:
    """After `readings`, refuse amounts in more than one currency."""
    found = {
        sign: column.at(row)
        for column in columns
        for sign, row in sorted(column.currencies.items())
    }
    if len(found) > 1:
        first, second, *_ = found.values()
        raise ValueError(f"The file mixes currencies: {first} and {second}. Convert them to one.")
