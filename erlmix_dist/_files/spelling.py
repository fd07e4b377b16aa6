"""How one cell spells a number, a flag or a year."""

import math
import re
import unicodedata
from typing import NamedTuple

BLANKS = " \t\r\n\xa0\x1a\u200b\ufeff"

_CURRENCY_CODES = (
    "AED ARS AUD BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY KES KRW "
    "MXN MYR NGN NOK NZD PHP PLN RMB RON RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR"
)
_CURRENCY_SYMBOLS = "$¢£¤¥฿\u20a0-\u20c0"
_CURRENCY_WORDS = _CURRENCY_CODES.replace(" ", "|") + r"|kr\.?|fr\.|rs\.?|zł|kč|ft"
_CURRENCY = rf"(?:[A-Z]{{0,3}}[{_CURRENCY_SYMBOLS}]|(?i:{_CURRENCY_WORDS}))"
_BEFORE_SUFFIX = (
    r"(?P<outer_sign>[-+(]?) ?"  # as in -$5, or the accountant's ($5)
    rf"(?P<currency_before>{_CURRENCY})? ?"
    r"(?P<inner_sign>[-+(]?) ?"  # as in $-5
    r"(?P<digits>[0-9.,][0-9.,' ]*?)"
    r"(?P<exponent>[eE][-+]?[0-9]+)?"
)
_AFTER_SUFFIX = (
    r"(?:[.,]--?)? ?"  # a dash for no cents, as in 30,-
    r"(?P<trailing_sign>[-)]?) ?"  # as in 5-
    rf"(?P<currency_after>{_CURRENCY})?\)?"
)
_AMOUNT = re.compile(_BEFORE_SUFFIX + _AFTER_SUFFIX)
# The power of ten that each suffix stands for. A bare m is a thousand in some languages.
SUFFIXES = {"k": 3, "m": 6, "mm": 6, "mn": 6, "mio": 6, "million": 6, "b": 9, "bn": 9, "billion": 9}
_SUFFIX = (
    rf" ?(?P<suffix>(?i:{'|'.join(SUFFIXES)}))\.?"
    rf"(?=$|[- ){_CURRENCY_SYMBOLS}]|(?i:{_CURRENCY_WORDS}))"
)
_AMOUNT_WITH_SUFFIX = re.compile(_BEFORE_SUFFIX + _SUFFIX + _AFTER_SUFFIX)
_DASH = re.compile(rf"{_CURRENCY}? ?[-\u2010-\u2015]{{1,3}} ?{_CURRENCY}?")
# With any number of decimals but three, a point cannot be a thousands separator.
_CLEAR_DECIMAL_POINT = re.compile(r"[0-9]+\.(?:[0-9]{1,2}|[0-9]{4,})")
_SEPARATOR_AND_MARK = re.compile(r"[0-9],[0-9]{3}\.[0-9]|[0-9]\.[0-9]{3},[0-9]")


def _notation(mark: str, separator: str) -> re.Pattern[str]:
    """Digits with this decimal mark, perhaps grouped in threes or as lakhs (12,34,567)."""
    first_group = rf"[1-9][0-9]{{0,2}}(?P<separator>[{separator}' ])"
    in_threes = "(?:[0-9]{3}(?P=separator))*"
    in_twos = "(?:[0-9]{2}(?P=separator))*"
    grouped = rf"{first_group}(?:{in_threes}|{in_twos})[0-9]{{3}}"
    return re.compile(rf"(?P<integer>{grouped}|[0-9]*)(?:[{mark}](?P<fraction>[0-9]*))?")


_POINT_NOTATION = _notation(mark=".", separator=",")
_COMMA_NOTATION = _notation(mark=",", separator=".")

_TRUE = "1 1.0 1,0 1.00 1,00 true t yes y wahr vrai ja oui"
_FALSE = "0 0.0 0,0 0.00 0,00 false f no n falsch faux nein non"
FLAGS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)

# Whether a claim with this status is censored, under --censored and --uncensored alike.
_OPEN = "open reopened re-opened pending outstanding unsettled censored offen ouvert"
_CLOSED = "closed reclosed re-closed settled finalised finalized uncensored geschlossen clos"
STATUSES = dict.fromkeys(_OPEN.split(), True) | dict.fromkeys(_CLOSED.split(), False)

_YEAR = "(?:1[89]|2[01])[0-9]{2}"  # from 1800 to 2199
_COMPACT_DATE = rf"{_YEAR}(?:[01][0-9](?:[0-3][0-9])?)?"  # 2020, 202003 or 20200304
_ISO_DATE = rf"{_YEAR}-[01][0-9]-[0-3][0-9].*"  # perhaps with a time
_YEAR_FIRST = re.compile(f"{_COMPACT_DATE}|{_ISO_DATE}")
_YEAR_ANYWHERE = re.compile(rf"(?<![0-9]){_YEAR}(?![0-9])")


class CellAmount(NamedTuple):
    """A cell's value under each decimal mark, or NaN where it is no number under that mark.

    "1,204" is 1204 with a decimal point and 1.204 with a decimal comma. "1,5" needs the comma.
    """

    with_point: float
    with_comma: float
    currency: str = ""
    suffix: str = ""  # such as K or bn, in lower case


_NOT_A_NUMBER = CellAmount(math.nan, math.nan)


def is_blank(cell: object) -> bool:
    """Whether the cell holds nothing."""
    return cell is None or (isinstance(cell, str) and not cell.strip(BLANKS))


def clean(cell: str) -> str:
    """The cell without invisible characters, odd spaces, or marks that keep a number as text."""
    # Only full-width characters are normalised: NFKC would read a footnote mark ² as a digit.
    text = "".join(
        unicodedata.normalize("NFKC", char) if "\uff00" <= char <= "\uffef" else char
        for char in cell
        if unicodedata.category(char) != "Cf"
    )
    text = text.replace("\u2212", "-").replace("\u2019", "'")
    text = " ".join(text.split())
    # Spreadsheets keep a number as text by writing '12 or ="12".
    return text.removeprefix("'").removeprefix("=").strip('"')


def is_dash(cell: str) -> bool:
    """Whether it is what an accounting format writes for nothing, such as "$ -"."""
    return bool(_DASH.fullmatch(clean(cell)))


def read_amount(cell: object, *, suffixes: bool = False) -> CellAmount:
    """The cell's value under each decimal mark, and its currency.

    Only with `suffixes` is 2B two billion, since outside a column of money it is a code.
    """
    if not isinstance(cell, str):
        if type(cell) is int or type(cell) is float:  # which leaves out True and False
            return CellAmount(float(cell), float(cell))
        return _NOT_A_NUMBER
    if _CLEAR_DECIMAL_POINT.fullmatch(cell):
        return CellAmount(float(cell), math.nan)

    text = clean(cell)
    parts = (suffixes and _AMOUNT_WITH_SUFFIX.fullmatch(text)) or _AMOUNT.fullmatch(text)
    if parts is None or not re.search("[0-9]", parts["digits"]):
        return _NOT_A_NUMBER
    currency = parts["currency_before"] or parts["currency_after"] or ""
    currency = currency.upper().rstrip(".")
    suffix = parts.groupdict().get("suffix", "")
    if (suffix and parts["exponent"]) or (suffix == "m" and not currency):
        return _NOT_A_NUMBER
    suffix = suffix.lower()
    exponent = f"e{SUFFIXES[suffix]}" if suffix else parts["exponent"] or ""
    with_point = _magnitude(parts["digits"], exponent, _POINT_NOTATION)
    with_comma = _magnitude(parts["digits"], exponent, _COMMA_NOTATION)
    signs = parts["outer_sign"] + parts["inner_sign"] + parts["trailing_sign"]
    if set(signs) & set("-()"):
        return CellAmount(-with_point, -with_comma, currency, suffix)
    return CellAmount(with_point, with_comma, currency, suffix)


def _magnitude(digits: str, exponent: str, notation: re.Pattern[str]) -> float:
    """The value, without its sign. NaN if the digits are not in this notation."""
    number = notation.fullmatch(digits)
    if number is None:
        return math.nan
    integer = re.sub("[^0-9]", "", number["integer"])
    fraction = number["fraction"] or "0"
    return float(f"0{integer}.{fraction}{exponent}")


def year_in(text: str) -> float:
    """The four-digit year of a date in any order, or NaN if there is not exactly one."""
    text = clean(text)
    if _YEAR_FIRST.fullmatch(text):
        return float(text[:4])
    years = set(_YEAR_ANYWHERE.findall(text))
    return float(years.pop()) if len(years) == 1 else math.nan


def evident_mark(cell: object) -> str | None:
    """The decimal mark of a cell like 1,204.5, which no date or code looks like. Otherwise None."""
    if not (isinstance(cell, str) and _SEPARATOR_AND_MARK.search(cell)):
        return None
    amount = read_amount(cell)
    if not math.isnan(amount.with_point):
        return "."
    if not math.isnan(amount.with_comma):
        return ","
    return None
