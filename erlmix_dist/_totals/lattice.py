"""One sum on one evenly spaced grid, by the FFT.

Each loss is shared between the nearest points so that it keeps its mean and its variance. The
transform is of the survival function, so that small probabilities keep their precision, and it is
tilted (Grübel and Hermesmeier 1999), so that what wraps around is negligible.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._support.types import Floats
from erlmix_dist._totals.counts import Count

MAX_POINTS = 2**22
_TILT = 20.0  # over the transform's length, of which the lower half is used


class Term(NamedTuple):
    """A random number of independent losses."""

    number: Count
    loss: SurvivalTable


def check_points(points: float) -> None:
    """Refuse a grid before it is allocated."""
    if not points <= MAX_POINTS:
        raise ValueError(
            f"This sum needs a grid of about {points:,.0f} points, and the limit is "
            f"{MAX_POINTS:,}. Raise rtol."
        )


def cell_means(loss: SurvivalTable, step: float, size: int) -> Floats:
    """P(X > j step) on the lattice, and the variance that sharing adds in each cell.

    Cells above the largest loss are left off.
    """
    cells = int(min(size, loss.top / step + 2))
    return loss.integrals(step * np.arange(cells + 1.0)) / step


def matched_cells(loss: SurvivalTable, step: float, size: int) -> Floats:
    """P(X > j step), less the variance that sharing adds, which many small losses would pile up.

    That is negligible beside a large loss, so the correction fades out over the lowest quarter.
    """
    cells, added = cell_means(loss, step, size)
    reach = min(size // 4, cells.size - 1)
    added = added[:reach] * (1 - (np.arange(reach) / (size // 4)) ** 2) ** 2
    # Moving c from one cell to the cell below takes 2 c from the second moment.
    moved = (added + np.append(added[1:], 0.0)) / 4
    moved[0] += added[0] / 4
    cells[:reach] += moved
    cells[1 : reach + 1] -= moved
    return cells


def least_total(count: Count, amounts: Floats, masses: Floats, width: float) -> float:
    """An amount that all the losses but one are sure to reach, by Chernoff's bound.

    Only tilts that outweigh the transform's own, on a grid of this width, are tried.
    """
    tilts = _TILT / width * 2.0 ** np.arange(16)
    u = np.maximum([masses @ np.expm1(-tilt * amounts) for tilt in tilts], -1 + 1e-16)
    return max(float(np.max((np.log1p(u) - count.log_pgf_bound(u) - 34) / tilts)), 0.0)


def _frequencies(length: int) -> tuple[Floats, np.ndarray, np.ndarray]:
    """The tilt of each point, and log z and z - 1 at each frequency."""
    log_z = -(_TILT + 2j * np.pi * np.arange(length // 2 + 1)) / length
    return np.exp(-_TILT / length * np.arange(length // 2)), log_z, np.expm1(log_z)


_small_frequencies = lru_cache(16)(_frequencies)


def lattice_survival(
    counts: Sequence[Count],
    cells: Sequence[Floats],
    size: int,
    offset: int = 0,
    missing: Sequence[float] | None = None,
) -> Floats:
    """P(total > j) for `size` points from `offset`, which the total must be sure to reach.

    If each term's losses lack the probability `missing`, only years without such a loss count.
    """
    length = 2 * fft.next_fast_len(size, real=True)
    tilt, log_z, step = (_small_frequencies if length <= 2**16 else _frequencies)(length)
    exponent, log_whole = -offset * log_z, 0.0
    for count, own, lacking in zip(counts, cells, missing or [0.0] * len(counts), strict=True):
        u = step * fft.rfft(own * tilt[: own.size], length)
        exponent += count.log_pgf(u - lacking)
        log_whole += count.log_pgf(np.array([-lacking]))[0] if lacking else 0.0
    transform = np.expm1(exponent - log_whole) / step
    return math.exp(log_whole) * fft.irfft(transform, length)[:size] / tilt[:size]
