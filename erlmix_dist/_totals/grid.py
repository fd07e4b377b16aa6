"""A sum as a survival table, from a ladder of grids that it chooses itself.

Each rung reaches eight times as far as the one below, so the step is always small beside the
amount. The number of points doubles until halving the step changes little.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.optimize import isotonic_regression

from erlmix_dist._model.survival_table import Moments, SurvivalTable, thinned
from erlmix_dist._model.tabulation import WHOLE, Band, tabulate
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.types import Floats
from erlmix_dist._totals.counts import Count
from erlmix_dist._totals.exact_atoms import ExactAtoms, exact_atoms, ranked_places
from erlmix_dist._totals.lattice import (
    Term,
    cell_means,
    check_points,
    lattice_survival,
    least_total,
    matched_cells,
)

DEPTH = 1e-10  # the share of the years with a loss that lies beyond a table
_RATIO = 8
# Shares of the years with a loss. They are not round, so that none is at the foot of a jump.
_CHECKED = np.array([0.9903, 0.903, 0.71, 0.503, 0.29, 0.097, 0.031, 0.0097, 3.1e-3, 97e-5, 97e-6])


def term_of(count: Count, model: WithMasses, rtol: float, bands: Sequence[Band] = WHOLE) -> Term:
    """A count of what these bands of a loss pay, tabulated closely enough for an `Adder`."""
    return Term(count, tabulate(model, bands, rtol, DEPTH / max(count.large, 1.0)))


def _raw_moment(terms: Sequence[tuple[Count, Moments]], power: int) -> float:
    """From the power series of each count's generating function at its loss's."""
    total = np.ones(1)
    for count, moments in terms:
        if count.moment(1) == 0 or moments(1) == 0:
            continue
        raw = np.array([[count.moment(i), moments(i)] for i in range(1, power + 1)])
        if np.isinf(raw).any():
            return math.inf
        u = np.r_[0.0, raw[:, 1] / np.cumprod(np.arange(1.0, power + 1))]
        series, product = np.zeros(power + 1), np.eye(1, power + 1)[0]
        for k in range(power + 1):
            falling = np.atleast_1d(np.poly(np.arange(k)))[::-1] @ np.r_[1.0, raw[:k, 0]]
            series += falling / math.factorial(k) * product
            product = np.convolve(product, u)[: power + 1]
        total = np.convolve(total, series)[: power + 1]
    return float(total[power] * math.factorial(power)) if total.size > power else 0.0


class _Ladder:
    """What the rungs of one sum share."""

    def __init__(self, terms: Sequence[Term], low_levels: bool) -> None:
        self.terms, self.low_levels = terms, low_levels
        self.shares = [term.loss.survival(np.zeros(1)) for term in terms]
        with np.errstate(all="ignore"):
            pairs = zip(terms, self.shares, strict=True)
            self.log_nothing = sum(float(term.number.log_pgf(-share)[0]) for term, share in pairs)
        self.positive = -math.expm1(self.log_nothing)
        self.floor = max(DEPTH * self.positive, *(10 * term.number.unfollowed for term in terms))
        self.top = sum(term.number.most * term.loss.top for term in terms)

    @cached_property
    def reach(self) -> float:
        """Roughly, a total that is seldom passed: many ordinary losses and one large one."""
        total = 0.0
        for (count, loss), share in zip(self.terms, self.shares, strict=True):
            largest = loss.inverse(1e-3 * np.minimum(share, 1 / count.large)).item()
            x, masses = np.minimum(loss.x, largest), -np.diff(loss.sf, prepend=1.0)
            spread = math.sqrt(count.large * (masses @ (x / largest) ** 2)) * largest
            total += count.large * float(masses @ x) + 6 * spread + largest
        return min(total, 1.01 * self.top)

    @cached_property
    def atoms(self) -> ExactAtoms | None:
        return exact_atoms(self.terms, self.reach, self.floor / 100)

    @cached_property
    def start(self) -> float:
        """Where the grids start. With many losses, that is far above 0."""
        if self.log_nothing > -1000:
            return 0.0
        return sum(
            least_total(count, (loss.x[1:] + loss.x[:-1]) / 2, -np.diff(loss.sf), self.reach)
            for count, loss in self.terms
        )

    @cached_property
    def width(self) -> float:
        """Of the first rung. A power of 2 times the chief point mass keeps that on the grids."""
        width, places = self.reach - self.start, ranked_places(self.terms)
        return places[0] * 2.0 ** math.ceil(math.log2(width / places[0])) if places else width

    def rung(self, width: float, points: int) -> tuple[Floats, Floats]:
        """The middles of the cells up to start + width, and the survival function there."""
        step, offset = width / points, 0
        size = end = math.ceil(self.start / step) + points
        if self.start:
            least = 0.0
            for count, loss in self.terms:
                masses = -np.diff(cell_means(loss, step, 2 * points)[0], append=0.0)
                least += least_total(count, np.arange(1.0, masses.size + 1), masses, points)
            offset = min(int(least), end - points)
            size -= offset
        check_points(size)
        cells = [matched_cells(term.loss, step, size) for term in self.terms]
        sf = lattice_survival([term.number for term in self.terms], cells, size, offset)
        x = step * (offset + 0.5 + np.arange(size))
        if self.atoms is not None and x[0] < self.atoms.end and self.atoms.unit / step % 1:
            exact = self.atoms.at(x) - self.atoms.blurred(step, size, offset)
            sf += np.where(x < self.atoms.end, exact, 0.0)
        return x, sf

    def table(self, points: int) -> SurvivalTable:
        """From rungs of this many points. Those far out in the tail need fewer."""
        rungs, width = [self.rung(self.width, points)], self.width
        while len(rungs) < 24:
            width /= _RATIO
            below = 1 - np.interp(self.start + width, *rungs[0]) / self.positive
            if below < (0.005 if self.low_levels else 0.9):
                break
            rungs.insert(0, self.rung(width, points))
        width = self.width
        # A rung ends half a step short of its width, so it has to pass the top.
        while (left := rungs[-1][1][-1]) > self.floor and rungs[-1][0][-1] < min(self.top, 1e150):
            width *= _RATIO
            rungs.append(self.rung(width, points if left > 1e-6 * self.positive else points // 2))
        ends = [0.0, *(x[-1] for x, _ in rungs[:-1])]
        x, sf = np.hstack([np.array(r)[:, r[0] > end] for r, end in zip(rungs, ends, strict=True)])
        # A grid rings around a point mass that it blurs. This smooths that, and keeps the area.
        sf = isotonic_regression(sf, weights=np.gradient(x), increasing=False).x
        return self._finished(*self._with_jumps(np.r_[0.0, x], np.r_[self.positive, sf]))

    def _with_jumps(self, x: Floats, sf: Floats) -> tuple[Floats, Floats]:
        if self.atoms is None:
            return x, sf
        places, masses = self.atoms.jumps(self.floor / 1000)
        places, masses = places[places <= x[-1]], masses[places <= x[-1]]
        # The rest bends at each place, so it is continued from below and not interpolated.
        rest, after = sf - self.atoms.at(x), np.maximum(np.searchsorted(x, places), 2)
        ratio = (places - x[after - 1]) / (x[after - 1] - x[after - 2])
        foot = rest[after - 1] + ratio * (rest[after - 1] - rest[after - 2])
        foot = np.clip(foot, rest[after], rest[after - 1]) + self.atoms.at(places)
        kept = ~np.isin(x, places)
        x, sf = np.r_[x[kept], places, places], np.r_[sf[kept], foot + masses, foot]
        order = x.argsort(kind="stable")
        return x[order], sf[order]

    def _finished(self, x: Floats, sf: Floats) -> SurvivalTable:
        sf = np.maximum(np.minimum.accumulate(sf), 0.0)
        kept = slice(np.count_nonzero((sf > self.floor) & (x <= self.top * (1 + 1e-13))) + 1)
        x, sf = np.r_[0.0, np.minimum(x[kept], self.top)], np.r_[1.0, sf[kept]]
        if x[-1] == self.top or sf[-1] < self.floor / 1000:
            sf[-1] = 0.0
        xi = max(max(term.loss.xi, term.number.xi) for term in self.terms)
        return SurvivalTable(x, sf, xi, self.top)


def _prices(table: SurvivalTable, at: Floats, end: float) -> Floats:
    return table.areas_above(at, max(end, at[-1] * (1 + 1e-9)))


def _change(coarse: SurvivalTable, fine: SurvivalTable, levels: Floats) -> float:
    """The largest relative difference in VaR, and in the premium of a layer that attaches there."""
    var, end = fine.inverse(levels), min(coarse.x[-1], fine.x[-1])
    prices = [_prices(table, var, end) for table in (coarse, fine)]
    moved = np.abs(prices[0] - prices[1]) / np.maximum(prices[1], 1e-6 * levels * var)
    return float(max(np.abs(coarse.inverse(levels) / var - 1).max(), moved.max()))


def _extrapolation_error(table: SurvivalTable, level: float) -> float:
    """How far the highest checked stop-loss premium moves if the table ends a decade sooner."""
    if not 0.1 < table.xi < 1 or table.top < math.inf:
        return 0.0
    sooner, var = np.count_nonzero(table.sf >= 10 * table.sf[-1]), table.inverse(np.array([level]))
    premiums = [
        _prices(one, var, one.x[-1]).item() + one.sf[-1] * one.sigma / (1 - one.xi)
        for one in (replace(table, x=table.x[:sooner], sf=table.sf[:sooner]), table)
    ]
    return abs(premiums[0] / premiums[1] - 1)


def _settled(ladder: _Ladder, points: int, rtol: float) -> tuple[SurvivalTable, int, float]:
    """The first table from this many points up that is accurate, its points, and its error."""
    levels = ladder.positive * _CHECKED[0 if ladder.low_levels else 4 :]
    levels = levels[levels > 10 * ladder.floor]
    coarse, fine = ladder.table(points // 2), ladder.table(points)
    while (change := _change(coarse, fine, levels)) > 0.75 * rtol:
        # At best the change falls with the fourth power of the step.
        check_points(points * (min(change, 1.0) / rtol) ** 0.25)
        factor = 2 if change < 4 * rtol else 4
        points *= factor
        coarse, fine = fine if factor == 2 else ladder.table(points // 2), ladder.table(points)
    return fine, points, change + rtol / 4 + _extrapolation_error(fine, levels[-1])


class Adder:
    """Adds up independent terms, to a relative error of about `rtol`.

    One serves the draws of one sum, which are alike. Once 8 in a row have needed no finer
    grid, it measures its error on every 16th, unless the losses are very many.
    Without `low_levels` only premiums are accurate, and
    high VaRs.
    """

    def __init__(self, rtol: float, low_levels: bool = True) -> None:
        self.rtol, self.low_levels = rtol, low_levels
        self._points = 2 ** max(round(math.log2(20 / math.sqrt(rtol))), 8)
        self._streak, self._error = 0, 0.0

    def total(
        self, pairs: Iterable[tuple[Count, WithMasses]], bands: Sequence[Band] = WHOLE
    ) -> SurvivalTable:
        """The sum, over each count of its model's losses, of what the bands pay."""
        terms = [term_of(count, model, self.rtol, bands) for count, model in pairs]
        exact = partial(_raw_moment, [(term.number, term.loss.exact) for term in terms])
        terms = [term for term in terms if term.loss.top > 0 and term.number.moment(1) > 0]
        if not terms or not (ladder := _Ladder(terms, self.low_levels)).positive > 1e-280:
            return SurvivalTable(np.zeros(2), np.array([1.0, 0.0]), top=0.0, exact=exact)
        points = self._points
        if self._streak > 8 and self._streak % 16 and ladder.log_nothing > -500:
            table = ladder.table(points)
        else:
            table, self._points, self._error = _settled(ladder, points, self.rtol)
        self._streak = self._streak + 1 if points == self._points else 0
        x, sf = thinned(table.x, table.sf, min(self.rtol / 10, 50 * self.rtol**2))
        error = self._error + max(term.loss.error for term in terms)
        return replace(table, x=x, sf=sf, error=error, exact=exact)
