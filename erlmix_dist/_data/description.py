"""The size and the kind of some data, in words."""

import numpy as np

from erlmix_dist._data.columns import Columns
from erlmix_dist._data.merged import MergedRows, informative
from erlmix_dist._support.types import Flags


def in_words(columns: Columns, merged: MergedRows, rounded: Flags | None) -> str:
    """One line, such as "900 losses, 31 censored, 2 truncation windows".

    `rounded` marks the rows that are intervals because of their resolution, if any are.
    """
    parts = [f"{merged.n:,.0f} losses"]
    if len(merged.intervals):
        parts += _kinds_of_interval(columns, rounded)
    if len(merged.windows) > 1:
        parts.append(f"{len(merged.windows):,} truncation windows")
    if merged.lower > 0 or merged.upper < np.inf:
        parts.append(f"within [{merged.lower:,.10g}, {merged.upper:,.10g}]")
    return ", ".join(parts)


def _kinds_of_interval(columns: Columns, rounded: Flags | None) -> list[str]:
    """How many losses are censored, rounded and banded, for each kind that occurs."""
    if rounded is None:
        rounded = np.zeros(columns.left.size, dtype=bool)
    censored = (columns.right == columns.upper) & ~rounded
    kinds = {"censored": censored, "rounded": rounded, "banded": ~(censored | rounded)}

    is_interval = informative(*columns) & (columns.left < columns.right)
    interval_counts = columns.counts * is_interval
    totals = {kind: interval_counts @ rows for kind, rows in kinds.items()}
    return [f"{total:,.0f} {kind}" for kind, total in totals.items() if total]
