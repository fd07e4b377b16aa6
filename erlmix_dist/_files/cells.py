"""From cells to numbers and flags, without guessing."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from erlmix_dist._files.tables import is_blank
from erlmix_dist._support.types import Flags, Floats

_CODES = (
    "AED ARS AUD BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY KES KRW "
    "MXN MYR NGN NOK NZD PHP PLN RMB RON RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR"
)
_SIGNS = "$¢£¤¥฿\u20a0-\u20c0"
_CURRENCY = rf"(?:[A-Z]{{0,3}}[{_SIGNS}]|(?i:{_CODES.replace(' ', '|')}|kr\.?|fr\.|rs\.?|zł|kč|ft))"
_AMOUNT = re.compile(
    rf"(?P<a>[-+(]?) ?(?P<before>{_CURRENCY})? ?(?P<b>[-+(]?) ?"
    rf"(?P<digits>[0-9.,][0-9.,' ]*?)(?P<exponent>[eE][-+]?[0-9]+)?(?:[.,]--?)?"
    rf" ?(?P<c>[-)]?) ?(?P<after>{_CURRENCY})?\)?"
)
_PLAIN = re.compile(r"[0-9]+\.(?:[0-9]{1,2}|[0-9]{4,})")


def _notation(mark: str, other: str) -> re.Pattern[str]:
    """Digits with this decimal mark, perhaps grouped in threes or as lakhs."""
    group = f"(?P<g>[{other}' ])"
    grouped = rf"[1-9][0-9]{{0,2}}{group}(?:(?:[0-9]{{3}}(?P=g))*|(?:[0-9]{{2}}(?P=g))*)[0-9]{{3}}"
    return re.compile(rf"(?P<whole>{grouped}|[0-9]*)(?:[{mark}](?P<part>[0-9]*))?")


_NOTATIONS = (_notation(".", ","), _notation(",", "."))
_UNLIMITED = {"inf", "+inf", "infinity", "∞", "unlimited", "none", "no limit"}
_TRUE = {"1", "1.0", "1,0", "1.00", "1,00", "true", "t", "yes", "y", "wahr", "vrai", "ja", "oui"}
_FALSE = {
    "0",
    "0.0",
    "0,0",
    "0.00",
    "0,00",
    "false",
    "f",
    "no",
    "n",
    "falsch",
    "faux",
    "nein",
    "non",
}
SKIP = "Correct it, or leave the line out with --skip-lines {line}."


def _clean(cell: str) -> str:
    # Not NFKC throughout, which would read a footnote mark such as ² as a digit.
    text = "".join(
        unicodedata.normalize("NFKC", c) if "\uff00" <= c <= "\uffef" else c
        for c in cell
        if unicodedata.category(c) != "Cf"
    )
    text = " ".join(text.replace("\u2212", "-").replace("\u2019", "'").split())
    # Spreadsheets keep a number as text by writing '12 or ="12".
    return text.removeprefix("'").removeprefix("=").strip('"')


def _readings(cell: Any) -> tuple[float, float, str]:
    """The cell with a decimal point and with a decimal comma (NaN if not so), and its currency."""
    if not isinstance(cell, str):
        value = float(cell) if type(cell) in (int, float) else math.nan
        return value, value, ""
    if _PLAIN.fullmatch(cell):
        return float(cell), math.nan, ""
    match = _AMOUNT.fullmatch(_clean(cell))
    if match is None or not re.search("[0-9]", match["digits"]):
        return math.nan, math.nan, ""
    sign = "-" if set(match["a"] + match["b"] + match["c"]) & set("-()") else ""
    values = []
    for notation in _NOTATIONS:
        if number := notation.fullmatch(match["digits"]):
            whole = re.sub("[^0-9]", "", number["whole"])
            values.append(float(f"{sign}0{whole}.{number['part'] or 0}{match['exponent'] or ''}"))
        else:
            values.append(math.nan)
    return values[0], values[1], (match["before"] or match["after"] or "").upper().rstrip(".")


@dataclass(frozen=True)
class Column:
    """A column's cells, with the line of each."""

    name: str
    cells: Sequence[Any]
    lines: Sequence[int]
    currencies: dict[str, int] = field(default_factory=dict)  # the first row of each

    def at(self, row: Any) -> str:
        return f"{str(self.cells[row]).strip()[:40]!r} on line {self.lines[row]}"

    def _refuse(self, row: int, wanted: str) -> ValueError:
        line, cell = self.lines[row], self.cells[row]
        found = "is missing" if is_blank(cell) else f"is {str(cell).strip()[:40]!r}, not {wanted}"
        return ValueError(f"Line {line}: {self.name!r} {found}. {SKIP.format(line=line)}")

    def numbers(self, decimal: str | None, unlimited: bool = False) -> Floats:
        """The column as numbers. With `unlimited`, an empty cell means no bound."""

        def read(cell: Any) -> tuple[float, float, str]:
            if unlimited and (is_blank(cell) or str(cell).strip().lower() in _UNLIMITED):
                return math.inf, math.inf, ""
            return _readings(cell)

        points, commas, currencies = zip(*map(read, self.cells), strict=True)
        point, comma = np.array(points), np.array(commas)
        unreadable = np.isnan({".": point, ",": comma, None: np.fmax(point, comma)}[decimal])
        if unreadable.any():
            wanted = f"a number with --decimal {decimal!r}" if decimal else "a number"
            raise self._refuse(int(unreadable.argmax()), wanted)
        for sign in set(currencies) - {""}:
            self.currencies[sign] = currencies.index(sign)
        if decimal is not None:
            return point if decimal == "." else comma
        needs_point, needs_comma = np.isnan(comma), np.isnan(point)
        if needs_point.any() and needs_comma.any():
            raise ValueError(
                f"{self.name!r} mixes decimal marks: {self.at(needs_point.argmax())} and "
                f"{self.at(needs_comma.argmax())}. Correct one of them."
            )
        if not (needs_point.any() or needs_comma.any()) and (point != comma).any():
            row = int((point != comma).argmax())
            raise ValueError(
                f"{self.name!r} is ambiguous: {self.at(row)} is {point[row]:.10g} with "
                f"--decimal '.' and {comma[row]:.10g} with --decimal ',', and no other value in "
                "the column settles it. Give --decimal."
            )
        return comma if needs_comma.any() else point

    def flags(self) -> Flags:
        """The column as booleans."""
        words = [_clean(str(cell)).lower() for cell in self.cells]
        for row, word in enumerate(words):
            if word not in _TRUE and word not in _FALSE:
                raise self._refuse(row, "1/0, yes/no or TRUE/FALSE")
        return np.array([word in _TRUE for word in words])


def refuse_mixed_currencies(columns: Sequence[Column]) -> None:
    """After `numbers`, refuse amounts in more than one currency."""
    found = {
        sign: column.at(row)
        for column in columns
        for sign, row in sorted(column.currencies.items())
    }
    if len(found) > 1:
        first, second, *_ = found.values()
        raise ValueError(f"The file mixes currencies: {first} and {second}. Convert them to one.")
