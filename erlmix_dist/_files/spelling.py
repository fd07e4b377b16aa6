"""How one cell spells a number, a flag or a year."""

import math
import re
import unicodedata
from typing import Any

BLANKS = " \t\r\n\xa0\x1a\u200b\ufeff"
SKIP = "Correct it, or leave the {unit} out with --skip-lines {line}."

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
_TRUE = "1 1.0 1,0 1.00 1,00 true t yes y wahr vrai ja oui"
_FALSE = "0 0.0 0,0 0.00 0,00 false f no n falsch faux nein non"
FLAGS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)
# Whether a claim in this state is censored. These mean the same under either option.
_OPEN = "open reopened re-opened pending outstanding unsettled censored offen ouvert"
_CLOSED = "closed reclosed re-closed settled finalised finalized uncensored geschlossen clos"
STATES = dict.fromkeys(_OPEN.split(), True) | dict.fromkeys(_CLOSED.split(), False)
_YEAR = "(?:1[89]|2[01])[0-9]{2}"


def is_blank(cell: Any) -> bool:
    """Whether it holds nothing."""
    return cell is None or (isinstance(cell, str) and not cell.strip(BLANKS))


def clean(cell: str) -> str:
    """Without invisible characters, odd spaces, or the marks that keep a number as text."""
    # Not NFKC throughout, which would read a footnote mark such as ² as a digit.
    text = "".join(
        unicodedata.normalize("NFKC", c) if "\uff00" <= c <= "\uffef" else c
        for c in cell
        if unicodedata.category(c) != "Cf"
    )
    text = " ".join(text.replace("\u2212", "-").replace("\u2019", "'").split())
    # Spreadsheets keep a number as text by writing '12 or ="12".
    return text.removeprefix("'").removeprefix("=").strip('"')


def readings(cell: Any) -> tuple[float, float, str]:
    """The cell with a decimal point and with a decimal comma (NaN if not so), and its currency."""
    if not isinstance(cell, str):
        value = float(cell) if type(cell) in (int, float) else math.nan
        return value, value, ""
    if _PLAIN.fullmatch(cell):
        return float(cell), math.nan, ""
    match = _AMOUNT.fullmatch(clean(cell))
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


def year_in(text: str) -> float:
    """The year of a date in any order, which needs four digits. NaN if there is not just one."""
    text = clean(text)
    if re.fullmatch(rf"{_YEAR}(?:[01][0-9](?:[0-3][0-9])?)?|{_YEAR}-[01][0-9]-[0-3][0-9].*", text):
        return float(text[:4])
    years = set(re.findall(rf"(?<![0-9]){_YEAR}(?![0-9])", text))
    return float(years.pop()) if len(years) == 1 else math.nan


def sure_mark(cell: Any) -> str:
    """The decimal mark of an amount with separators too, which no date or code looks like."""
    if isinstance(cell, str) and re.search(r"[0-9],[0-9]{3}\.[0-9]|[0-9]\.[0-9]{3},[0-9]", cell):
        point, comma, _ = readings(cell)
        return "." if not math.isnan(point) else "," * (not math.isnan(comma))
    return ""
