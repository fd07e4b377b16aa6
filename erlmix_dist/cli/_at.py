"""--at, which gives the covariates of the rows that a regression is to price."""

from __future__ import annotations

import math
import shlex
from collections.abc import Sequence
from typing import TYPE_CHECKING

from erlmix_dist._support.dates import years_in_text

if TYPE_CHECKING:
    from erlmix_dist._regression.result import Regression

Pairs = Sequence[tuple[str, str]]  # the NAME and the VALUE of each --at

_FLAGS = {"true": 1.0, "false": 0.0}


def split_into_rows(at: Pairs) -> list[Pairs]:
    """A name's second value is for the second row, and so on. A name's only value is for all."""
    values_by_name: dict[str, list[str]] = {}
    for name, value in at:
        values_by_name.setdefault(name, []).append(value)
    count = max(map(len, values_by_name.values()), default=0)
    for name, values in values_by_name.items():
        if len(values) not in (1, count):
            raise ValueError(f"--at gives {count} rows, but {len(values)} values of {name}.")
    return [
        [(name, values[row % len(values)]) for name, values in values_by_name.items()]
        for row in range(count)
    ]


def check_names(at: Pairs, columns: Sequence[str]) -> None:
    """Refuse unless --at names each of the regression's columns once, and no other."""
    if sorted(name for name, _ in at) != sorted(set(columns)):
        wanted = " ".join(f"--at {shlex.quote(name)}=VALUE" for name in dict.fromkeys(columns))
        raise ValueError(
            f"A regression prices one row, given by each column as its formula spells it: {wanted}"
        )


def row_to_price(regression: Regression, at: Pairs) -> dict[str, object]:
    """The covariates by name, each of the kind that the regression was fitted on."""
    from erlmix_dist._regression.result import predictor_of

    design = predictor_of(regression).design
    check_names(at, design.columns())
    row: dict[str, object] = {}
    for name, text in at:
        if name in design.text_columns:
            # An unknown level stays as it is, for `predict` to refuse or to pool.
            matching = (level for level in design.text_columns[name] if str(level) == text)
            row[name] = next(matching, text)
        else:
            row[name] = _as_number(name, text)
    return row


def _as_number(name: str, text: str) -> float:
    """A date in years, true or false as 1 or 0, or a number."""
    years = years_in_text(text)
    if not math.isnan(years):
        return years
    if text.lower() in _FLAGS:
        return _FLAGS[text.lower()]
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"--at {name} must be a number or a date, not {text!r}.") from None
