"""From amounts as insurers keep them to losses from the ground up, in one year's money."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from erlmix_dist._data.observations import Observations
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import same
from erlmix_dist._support.types import Flags, Floats
from erlmix_dist._support.warnings import TiesWarning, warn


@dataclass(frozen=True)
class Basis:
    """Whether the amounts are net of `lower`, and whether the limit is."""

    net: bool
    limit_on_payment: bool

    @classmethod
    def of(cls, net: bool, limit_on: str | None, has_lower: bool, has_limit: bool) -> "Basis":
        """The user's options, checked. By default a limit is on the same basis as the amounts."""
        net = checks.flag("net", net)
        if limit_on is not None and not has_limit:
            raise ValueError("--limit-on goes with --limit.")
        on_payment = (
            net
            if limit_on is None
            else checks.choice("--limit-on", limit_on, ("loss", "payment")) == "payment"
        )
        if net and not has_lower:
            raise ValueError("--net needs --lower, the deductible that is added back.")
        return cls(net, on_payment)


def _from_the_ground(amounts: Floats, deductibles: Floats) -> Floats:
    checks.refuse_rows(amounts < 0, lambda i: f"The payment is negative ({amounts[i]:.10g})")
    return amounts + deductibles


def observations_of(
    values: dict[str, Any], censored: Flags | None, basis: Basis, is_status: bool
) -> Observations:
    """`values` has a column, a number or None for each option that gives amounts.

    If the flags are a claim's status, one that was closed at its limit is still censored.
    """
    column, limit, right = values["column"], values["limit"], values["right"]
    rest = {name: values[name] for name in ("lower", "upper", "counts")}
    lower = np.broadcast_to(
        checks.floats("lower", 0 if rest["lower"] is None else rest["lower"]), column.shape
    )
    if right is not None:
        shift = lower if basis.net else 0.0
        return Observations.from_intervals(column + shift, right + shift, **rest)
    unknown = False if censored is None else censored
    checks.refuse_rows(
        (column == 0) & (lower > 0) & ~(np.asarray(unknown) & basis.net),
        lambda i: f"The amount is zero, though only losses from {lower[i]:.10g} are recorded,",
        "--drop-zeros leaves such rows out.",
    )
    column = _from_the_ground(column, lower) if basis.net else column
    if limit is not None:
        limits = checks.floats("limit", limit) + lower * basis.limit_on_payment
        column = np.where(same(column, limits), limits, column)
        hint = "If the limit is on the payment, give --limit-on payment. " * bool(
            lower.any() and not basis.limit_on_payment
        )
        checks.refuse_rows(
            ~(column <= limits) & (censored is None or is_status or censored),
            lambda i: f"The amount {column[i]:.10g} is above its limit {limits[i]:.10g}",
            f"{hint}If it is known in full, say which rows are censored by a column of 1 and 0.",
        )
        if censored is None or is_status:
            censored = (column == limits) | unknown
        elif overruled := np.count_nonzero((column == limits) & ~censored):
            warn(
                f"The flags say that {overruled:,} of the amounts that equal their limit are whole "
                "losses. If the limit capped them, high layers will be priced far too low: flag "
                "them as censored too. For flags that mark open claims, give --censored NAME=1.",
                TiesWarning,
            )
    return Observations(column, censored=censored, resolution=values["resolution"], **rest)


def check_trend(trend: float | None, date: str | None, to_year: float | None) -> None:
    """Refuse a trend that is incomplete, or is given in percent."""
    if len({trend is None, date is None, to_year is None}) > 1:
        raise ValueError("--trend, --date and --to-year go together.")
    if trend is not None and not abs(checks.number("--trend", trend)) < 1:
        raise ValueError(f"--trend is a yearly rate such as 0.05 for 5%, not {trend}.")
    if to_year is not None and not 1800 <= checks.number("--to-year", to_year) < 2200:
        raise ValueError(f"--to-year must be a year such as 2025, not {to_year}.")
