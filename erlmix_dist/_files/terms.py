"""From amounts as insurers keep them, under a deductible and a limit, to ground-up losses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from erlmix_dist._data.observations import Observations
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import same
from erlmix_dist._support.types import Flags, Floats
from erlmix_dist._support.warnings import TiesWarning, warn

PerRow = Floats | float | None  # a column, one number for every row, or nothing


class ClaimNumbers(NamedTuple):
    """The numbers that each of these options of `read_claims` stands for."""

    column: Floats
    lower: PerRow
    upper: PerRow
    limit: PerRow
    right: PerRow
    counts: PerRow
    resolution: PerRow


class Censoring(NamedTuple):
    """Which rows a column of flags says are censored."""

    flags: Flags
    # A status such as Closed says nothing of the limit: a claim that closed at it is censored too.
    # Flags of yes and no are the last word.
    is_status: bool


@dataclass(frozen=True)
class Basis:
    """Whether the amounts are net of `lower`, and whether the limit is."""

    net: bool
    limit_on_payment: bool

    @classmethod
    def of(cls, net: bool, limit_on: str | None, *, has_lower: bool, has_limit: bool) -> Basis:
        """The user's options, checked. By default a limit is on the same basis as the amounts."""
        net = checks.flag("net", net)
        if limit_on is None:
            on_payment = net
        elif has_limit:
            on_payment = checks.choice("--limit-on", limit_on, ("loss", "payment")) == "payment"
        else:
            raise ValueError("--limit-on goes with --limit.")
        if net and not has_lower:
            raise ValueError("--net needs --lower, the deductible that is added back.")
        return cls(net=net, limit_on_payment=on_payment)


def observations_of(
    numbers: ClaimNumbers, censoring: Censoring | None, basis: Basis
) -> Observations:
    """The losses from the ground up, one for each row, censored by the flags and the limits."""
    lower = 0 if numbers.lower is None else numbers.lower
    deductibles = np.broadcast_to(checks.floats("lower", lower), numbers.column.shape)
    if numbers.right is not None:
        shift = deductibles if basis.net else 0.0
        return Observations.from_intervals(
            numbers.column + shift,
            numbers.right + shift,
            lower=numbers.lower,
            upper=numbers.upper,
            counts=numbers.counts,
        )

    _refuse_zeros(numbers.column, deductibles, censoring, basis)
    losses = numbers.column
    if basis.net:
        losses = numbers.column + deductibles

    censored = None if censoring is None else censoring.flags
    if numbers.limit is not None:
        limits = checks.floats("limit", numbers.limit) + deductibles * basis.limit_on_payment
        losses = np.where(same(losses, limits), limits, losses)  # undo any rounding error
        may_be_on_payment = bool(deductibles.any()) and not basis.limit_on_payment
        _refuse_above_limits(losses, limits, censoring, suggest_payment=may_be_on_payment)
        censored = _censored_with_limits(losses == limits, censoring)
    return Observations(
        losses,
        censored=censored,
        resolution=numbers.resolution,
        lower=numbers.lower,
        upper=numbers.upper,
        counts=numbers.counts,
    )


def _refuse_zeros(
    amounts: Floats, deductibles: Floats, censoring: Censoring | None, basis: Basis
) -> None:
    """Refuse an amount of 0 under a deductible, unless it is an open claim with nothing paid."""
    bad = (amounts == 0) & (deductibles > 0)
    if basis.net and censoring is not None:
        bad &= ~censoring.flags
    checks.refuse_rows(
        bad,
        lambda i: (
            f"The amount is zero, though only losses from {deductibles[i]:.10g} are recorded,"
        ),
        "--drop-zeros leaves such rows out.",
    )


def _refuse_above_limits(
    losses: Floats, limits: Floats, censoring: Censoring | None, *, suggest_payment: bool
) -> None:
    """Refuse a loss above its limit, unless a flag of yes or no says that it is known in full."""
    bad = ~(losses <= limits)  # which a limit of NaN fails too
    if censoring is not None and not censoring.is_status:
        bad &= censoring.flags
    remedy = "If it is known in full, say which rows are censored by a column of 1 and 0."
    if suggest_payment:
        remedy = f"If the limit is on the payment, give --limit-on payment. {remedy}"
    checks.refuse_rows(
        bad, lambda i: f"The amount {losses[i]:.10g} is above its limit {limits[i]:.10g}", remedy
    )


def _censored_with_limits(at_limit: Flags, censoring: Censoring | None) -> Flags:
    """Which rows are censored. It warns if flags of yes and no overrule a limit."""
    if censoring is None:
        return at_limit
    if censoring.is_status:
        return at_limit | censoring.flags
    overruled = np.count_nonzero(at_limit & ~censoring.flags)
    if overruled:
        warn(
            f"The flags say that {overruled:,} of the amounts that equal their limit are whole "
            "losses. If the limit capped them, high layers will be priced far too low: flag "
            "them as censored too. For flags that mark open claims, give --censored NAME=1.",
            TiesWarning,
        )
    return censoring.flags
