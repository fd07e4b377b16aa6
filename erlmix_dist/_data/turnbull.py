"""Turnbull's estimate for any censoring and truncation, with Frydman's support for the latter."""

import numpy as np
from scipy.optimize import isotonic_regression

from erlmix_dist._data.merged import MergedRows, Spans
from erlmix_dist._support.types import Flags, Floats, Ints
from erlmix_dist._support.warnings import ConvergenceWarning, warn

_MAX_ROUNDS = 5000


class _Cells:
    """The innermost intervals, which alone can hold mass.

    Each amount x has two places on a line of ranks: x itself, and the gap just above it. Then
    (left, right], a point and [lower, upper] are all plain ranges of places.
    """

    def __init__(self, merged: MergedRows, inclusive: bool) -> None:
        spans, windows = merged.intervals, merged.windows
        self.inclusive = inclusive
        self.amounts = np.unique(
            np.r_[merged.values, spans.left, spans.right, windows.left, windows.right]
        )
        start, end = self.mass_amounts(
            np.r_[merged.values, spans.left], np.r_[merged.values, spans.right]
        )
        low, high = self.window_places(windows.left, windows.right)
        opens, closes = np.unique(np.r_[start, high + 1]), np.unique(np.r_[end, low - 1])
        # A cell runs from an opening to the next closing, if no other opening comes between.
        opens = opens[opens <= closes[-1]]
        closes = closes[np.searchsorted(closes, opens)]
        innermost = np.append(closes[1:] != closes[:-1], True)
        opens, closes = opens[innermost], closes[innermost]
        covered = np.searchsorted(np.sort(start), opens, "right") > np.searchsorted(
            np.sort(end), closes
        )
        self.opens, self.closes = opens[covered], closes[covered]

    def mass_amounts(self, left: Floats, right: Floats) -> tuple[Ints, Ints]:
        first = 2 * np.searchsorted(self.amounts, left) + (left < right)
        return first, 2 * np.searchsorted(self.amounts, right)

    def window_places(self, lower: Floats, upper: Floats) -> tuple[Ints, Ints]:
        first, last = self.mass_amounts(lower, upper)
        return first - self.inclusive, last

    def within(self, first: Ints, last: Ints) -> tuple[Ints, Ints]:
        """For each range of places, the slice of cells that it holds."""
        return np.searchsorted(self.opens, first), np.searchsorted(self.closes, last, "right")


def turnbull(
    merged: MergedRows, left: Floats, right: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats, Floats, float]:
    """The cells' ends and masses, and the amount from which they are not identified (or inf)."""
    cells = _Cells(merged, inclusive=bool(((left == right) & (left == lower)).any()))
    spans = merged.intervals
    seen = Spans(
        np.r_[merged.values, spans.left],
        np.r_[merged.values, spans.right],
        np.r_[merged.counts, spans.counts],
    )
    rows = (*cells.within(*cells.mass_amounts(seen.left, seen.right)), seen.counts)
    windows = merged.windows
    ranges = (*cells.within(*cells.window_places(windows.left, windows.right)), windows.counts)
    start, end = cells.amounts[cells.opens // 2], cells.amounts[(cells.closes + 1) // 2]
    if len(windows) > 1 and not _linked(
        cells.within(*cells.mass_amounts(left, right)),
        cells.within(*cells.window_places(lower, upper)),
        start.size,
    ):
        return start, end, np.full(start.size, 1 / start.size), float(start[0])
    return start, end, _maximise(rows, ranges, start.size), np.inf


def _linked(seen: tuple[Ints, Ints], window: tuple[Ints, Ints], size: int) -> bool:
    """Whether the likelihood has a maximum that leaves some mass in every row's window.

    Take a cut with a window wholly on one side. Unless some row was seen on that side although its
    window reaches the other, nothing keeps all the mass from moving across.
    """

    def bridged(first: Ints, stop: Ints) -> Flags:
        ends = np.bincount(first, minlength=size) - np.bincount(stop, minlength=size)
        return np.cumsum(ends) > 0

    upward = bridged(window[0], seen[0])[: window[0].max()]
    downward = bridged(seen[1] - 1, window[1] - 1)[window[1].min() - 1 : size - 1]
    return bool(upward.all() and downward.all())


Ranges = tuple[Ints, Ints, Floats]


def _dot(a: Floats, b: Floats) -> float:
    """Not `a @ b`: on long vectors BLAS wakes its threads, which cost more than they save."""
    return float(np.einsum("i,i", a, b))


def _pull(ranges: Ranges, mass: Floats) -> tuple[Floats, float]:
    """The sum of counts * log(mass in range), and before it that sum's gradient."""
    first, stop, counts = ranges
    cumulative = np.r_[0.0, np.cumsum(mass)]
    inside = np.maximum(cumulative[stop] - cumulative[first], mass[first])
    ratio, size = counts / inside, mass.size + 1
    gradient = np.cumsum(np.bincount(first, ratio, size) - np.bincount(stop, ratio, size))[:-1]
    return np.maximum(gradient, 1e-300), _dot(counts, np.log(inside))


def _convex_minorant_step(rows: Ranges, windows: Ranges, mass: Floats) -> Floats:
    """A Newton step on the cdf with a diagonal Hessian, kept monotone, or no step if that loses.

    Self-consistency alone takes ever longer to empty the cells that the maximum leaves empty.
    """
    cdf, size = np.r_[0.0, np.cumsum(mass)], mass.size + 1
    slope, curvature = np.zeros(size), np.full(size, 1e-12)
    for sign, (first, stop, counts) in ((1, rows), (-1, windows)):
        inside = np.maximum(cdf[stop] - cdf[first], mass[first])
        ratio = counts / inside
        slope += sign * (np.bincount(stop, ratio, size) - np.bincount(first, ratio, size))
        if sign > 0:
            curvature += np.bincount(stop, ratio / inside, size) + np.bincount(
                first, ratio / inside, size
            )
    target = isotonic_regression((cdf + slope / curvature)[1:-1], weights=curvature[1:-1]).x
    change = np.diff(np.r_[0.0, np.clip(target, 0, 1), 1.0]) - mass

    def loglik(trial: Floats) -> float:
        return _pull(rows, trial)[1] - _pull(windows, trial)[1]

    now = loglik(mass)
    for share in (1.0, 0.5, 0.1):
        trial = np.maximum(mass + share * change, 1e-100)
        if loglik(trial) > now:
            return trial
    return mass


def _maximise(rows: Ranges, windows: Ranges, size: int) -> Floats:
    """The self-consistency iteration, with squared extrapolation (SQUAREM) and Newton steps."""

    def step(mass: Floats) -> tuple[Floats, float]:
        (up, gain), (down, loss) = _pull(rows, mass), _pull(windows, mass)
        new = np.maximum(mass * up / down, 1e-100)
        return new / new.sum(), gain - loss

    mass = np.full(size, 1 / size)
    for _ in range(_MAX_ROUNDS):
        mass = _convex_minorant_step(rows, windows, mass) if size > 1 else mass
        once, _ = step(mass)
        twice, loglik = step(once)
        if np.abs(np.cumsum(twice - once)).max() < 1e-10:
            break
        move, bend = once - mass, twice - 2 * once + mass
        stride = float(np.sqrt(_dot(move, move) / (_dot(bend, bend) + 1e-300)))
        start, mass = mass, twice
        while stride > 1.5:
            leap = np.maximum(start + 2 * stride * move + stride**2 * bend, twice / 10)
            landed, leap_loglik = step(leap / leap.sum())
            if leap_loglik >= loglik:
                mass = landed
                break
            stride /= 4
    else:
        if np.abs(np.cumsum(twice - once)).max() > 1e-7:
            warn("Turnbull's estimate did not converge: treat it as rough.", ConvergenceWarning)
    # What is left on a cell that the maximum leaves empty is only the iteration's remainder.
    up, down = _pull(rows, twice)[0], _pull(windows, twice)[0]
    mass = np.where((twice < 1e-6) & (up < down * (1 - 1e-5)), 0.0, twice)
    return mass / mass.sum()
