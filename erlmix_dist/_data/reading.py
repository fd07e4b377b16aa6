"""Where some data came from, and what was left out on the way."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from erlmix_dist._support.types import Ints

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Reading:
    """What `read_claims` did."""

    source: str
    sha256: str  # of the bytes as given, or empty for a frame
    options: Mapping[str, Any]  # those that differ from their defaults, each of its own type
    unit: str  # "line" or "row"
    lines: Ints  # of each row that was kept
    blank_lines: int
    notes: tuple[str, ...]  # claims that were left out, and changes to the amounts
    warnings: tuple[str, ...]
    covariates: pd.DataFrame | None = None
