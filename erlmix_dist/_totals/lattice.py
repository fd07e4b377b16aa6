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
from numpy.typing import NDArray
from scipy import fft

from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._support.types import Floats
from erlmix_dist._totals.counts import Count

MAX_POINTS = 2**22
# What wraps around is damped by exp(-_TILT). Undoing the tilt magnifies rounding errors, so only
# the lower half of a transform is used.
_TILT = 20.0
_LOG_CHANCE_OF_SHORTFALL = -34  # a total is "sure" to reach an amount if it fails this seldom
_CHERNOFF_TILTS = 16  # how many are tried, each twice the last
_LONGEST_CACHED = 2**16  # longer transforms' frequencies take too much memory to keep


class Term(NamedTuple):
    """A random number of independent losses."""

    number: Count
    loss: SurvivalTable


def check_points(points: float) -> None:
    """Refuse a grid before it is allocated."""
    if not points <= MAX_POINTS:
        raise ValueError(
            f"This sum needs a grid of about {points:,.0f} points, and the limit is "
            f"{MAX_POINTS:,}. Raise rtol, or use fewer losses."
        )


def cell_means(loss: SurvivalTable, step: float, size: int) -> Floats:
    """A loss that is shared between the nearest points so that it keeps its mean.

    Returns
    -------
    array of shape (2, cells)
        P(X > j step) on the lattice, and the variance that sharing adds in each cell, in squared
        steps. There are at most `size` cells: those above the largest loss are left off.
    """
    cells = int(min(size, loss.top / step + 2))
    return loss.integrals(step * np.arange(cells + 1.0)) / step


def matched_cells(loss: SurvivalTable, step: float, size: int) -> Floats:
    """P(X > j step), less the variance that sharing adds, which many small losses would pile up.

    That is negligible beside a large loss, so the correction fades out over the lowest quarter.
    """
    survival, added_variance = cell_means(loss, step, size)
    quarter = size // 4
    corrected = min(quarter, survival.size - 1)
    fade = (1 - (np.arange(corrected) / quarter) ** 2) ** 2
    to_remove = added_variance[:corrected] * fade
    # Moving c from one cell to the cell below takes 2 c from the second moment. Half of each
    # cell's correction is made at each of its edges, but the first cell has none below it.
    moved = (to_remove + np.append(to_remove[1:], 0.0)) / 4
    moved[0] += to_remove[0] / 4
    survival[:corrected] += moved
    survival[1 : corrected + 1] -= moved
    return survival


def least_total(count: Count, amounts: Floats, masses: Floats, width: float) -> float:
    """An amount that all the losses but one are sure to reach, by Chernoff's bound.

    Each loss is one of `amounts`, with the probabilities `masses`. Only tilts that outweigh the
    transform's, on a grid of this width, are tried.
    """
    tilts = _TILT / width * 2.0 ** np.arange(_CHERNOFF_TILTS)
    # u is E[exp(-tilt X)] - 1, kept above -1 so that its log1p is finite.
    u = np.maximum([masses @ np.expm1(-tilt * amounts) for tilt in tilts], -1 + 1e-16)
    bounds = (np.log1p(u) - count.log_pgf_bound(u) + _LOG_CHANCE_OF_SHORTFALL) / tilts
    return max(float(np.max(bounds)), 0.0)


class _Frequencies(NamedTuple):
    """What all tilted transforms of one length share. Each evaluates a power series at some z."""

    damping: Floats  # the tilt's factor at each point of the lower half
    log_z: NDArray[np.complex128]
    z_minus_one: NDArray[np.complex128]


def _frequencies(length: int) -> _Frequencies:
    damping = np.exp(-_TILT / length * np.arange(length // 2))
    log_z: np.ndarray = -(_TILT + 2j * np.pi * np.arange(length // 2 + 1)) / length
    return _Frequencies(damping, log_z, np.expm1(log_z))


_cached_frequencies = lru_cache(16)(_frequencies)


def lattice_survival(
    counts: Sequence[Count],
    cells: Sequence[Floats],
    size: int,
    offset: int = 0,
    missing: Sequence[float] | None = None,
) -> Floats:
    """The survival function of a sum of terms, with amounts in steps of the lattice.

    Parameters
    ----------
    counts, cells
        For each term, its number of losses, and P(X > j) for one loss from j = 0.
    size, offset
        The number of points wanted, and the first, which the total must be sure to reach.
    missing
        For each term, the probability of the losses that `cells` leaves out. Only the years
        without such a loss count.

    Returns
    -------
    array of shape (size,)
        P(total > j, and no loss is left out), from j = offset.
    """
    length = 2 * fft.next_fast_len(size, real=True)
    if length <= _LONGEST_CACHED:
        damping, log_z, z_minus_one = _cached_frequencies(length)
    else:
        damping, log_z, z_minus_one = _frequencies(length)
    if missing is None:
        missing = [0.0] * len(counts)

    log_pgf = -offset * log_z  # of the total, less the offset
    log_none_missing = 0.0
    for count, survival, left_out in zip(counts, cells, missing, strict=True):
        # A generating function is 1 + (z - 1) times the transform of the survival function.
        u = z_minus_one * fft.rfft(survival * damping[: survival.size], length)
        log_pgf += count.log_pgf(u - left_out)
        if left_out:
            log_none_missing += count.log_pgf(np.array([-left_out]))[0]
    transform = np.expm1(log_pgf - log_none_missing) / z_minus_one
    return math.exp(log_none_missing) * fft.irfft(transform, length)[:size] / damping[:size]
