"""One sum as a survival table, pieced together from grids of several widths.

All the grids start at the same amount. Each is eight times as wide as the one inside it, and is
used only beyond that one's end, so the step is always small beside the amount.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._support.types import Floats
from erlmix_dist._totals.exact_atoms import ExactAtoms, exact_atoms, ranked_mass_amounts
from erlmix_dist._totals.lattice import (
    Term,
    cell_means,
    check_points,
    lattice_survival,
    least_total,
    matched_cells,
)

DEPTH = 1e-10  # the share of the years with a loss that lies beyond a table
_COUNT_TAIL_MARGIN = 10  # a table ends this many times above the probability that a count omits

# The main grid covers this many standard deviations of ordinary losses, and one loss so large
# that it has at most this chance in a year.
_STANDARD_DEVIATIONS = 6
_CHANCE_OF_LARGE_LOSS = 1e-3
_PAST_THE_TOP = 1.01  # of the largest possible total: the main grid need cover no more
_LOG_ZERO_OUT_OF_REACH = -1000  # if log P(total = 0) is below this, the grids start above 0

_WIDTH_RATIO = 8  # between one grid and the next
_MOST_INNER_GRIDS = 24  # counting the main one
# A narrower grid is added if it would hold this share of the years with a loss.
_SHARE_FOR_LOW_QUANTILES = 0.005
_SHARE_FOR_PREMIUMS = 0.9
_FAR_TAIL_SHARE = 1e-6  # a wider grid that serves less than this share gets half the points
_LARGEST_AMOUNT = 1e150  # so that an area does not overflow

# Probabilities this many times below a table's last are not worth keeping.
_NEGLIGIBLE_ATOM_YEARS = 100  # that of all the years whose every loss is on a point mass
_NEGLIGIBLE_MASS = 1000  # that of one point mass, or of what is left beyond the table
_TOP_ROUNDING = 1e-13  # relative: a knot may pass the largest possible total by this much


class _Curve(NamedTuple):
    """A survival function at ascending amounts."""

    x: Floats
    sf: Floats


class _RoughTotal(NamedTuple):
    """A term with a large count, and with each loss capped at one that is seldom passed."""

    mean: float
    spread: float
    large_loss: float


class NestedGrids:
    """The grids of one sum of independent terms, at any number of points.

    The *main* grid covers the usual totals. Narrower ones resolve the small totals, and wider
    ones follow the tail. Without `low_quantiles`, only premiums and high VaRs are accurate.
    """

    def __init__(self, terms: Sequence[Term], *, low_quantiles: bool) -> None:
        self.terms = terms
        self.low_quantiles = low_quantiles
        # For each term, the chance that one loss is above 0.
        self._paying_shares = [term.loss.survival(np.zeros(1)) for term in terms]
        with np.errstate(all="ignore"):
            self.log_chance_of_zero = sum(
                float(term.number.log_pgf(-share)[0])
                for term, share in zip(terms, self._paying_shares, strict=True)
            )
        self.chance_of_positive = -math.expm1(self.log_chance_of_zero)
        omitted_by_counts = max(
            term.number.chance_omitted(share.item())
            for term, share in zip(terms, self._paying_shares, strict=True)
        )
        # The survival probability at which a table ends.
        self.last_level = max(
            DEPTH * self.chance_of_positive, _COUNT_TAIL_MARGIN * omitted_by_counts
        )
        self._top = sum(term.number.most * term.loss.top for term in terms)

    def table(self, points: int) -> SurvivalTable:
        """The sum's table, from grids of this many points."""
        main = self._grid(self._main_width, points)
        grids = [*self._narrower_grids(main, points), main, *self._wider_grids(main, points)]
        x, sf = _joined(grids)
        # A grid rings around a point mass that it blurs. This smooths that, and keeps the area.
        sf = isotonic_regression(sf, weights=np.gradient(x), increasing=False).x
        curve = _Curve(np.r_[0.0, x], np.r_[self.chance_of_positive, sf])
        if self._atoms is not None:
            curve = _with_jumps(curve, self._atoms, self.last_level / _NEGLIGIBLE_MASS)
        return self._cut_to_table(curve)

    @cached_property
    def _rough_totals(self) -> list[_RoughTotal]:
        """One for each term."""
        totals = []
        for (count, loss), share in zip(self.terms, self._paying_shares, strict=True):
            level = _CHANCE_OF_LARGE_LOSS * np.minimum(share, 1 / count.large)
            large_loss = loss.inverse(level).item()
            capped = np.minimum(loss.x, large_loss)
            masses = -np.diff(loss.sf, prepend=1.0)
            mean = count.large * float(masses @ capped)
            spread = math.sqrt(count.large * (masses @ (capped / large_loss) ** 2)) * large_loss
            totals.append(_RoughTotal(mean, spread, large_loss))
        return totals

    @cached_property
    def _high_total(self) -> float:
        """Roughly, a total that is seldom passed: many ordinary losses and one large one."""
        total = sum(
            mean + _STANDARD_DEVIATIONS * spread + large_loss
            for mean, spread, large_loss in self._rough_totals
        )
        return min(total, _PAST_THE_TOP * self._top)

    def points_to_blur_by(self, factor: float) -> float:
        """How many points keep the variance that a grid adds within this factor of the losses'.

        A loss far smaller than a step is shared between 0 and that step, which adds about the loss
        times the step.
        """
        mean = sum(total.mean for total in self._rough_totals)
        spread = math.hypot(*(total.spread for total in self._rough_totals))
        return (self._main_width / spread) * (mean / spread) / factor

    @cached_property
    def _atoms(self) -> ExactAtoms | None:
        return exact_atoms(self.terms, self._high_total, self.last_level / _NEGLIGIBLE_ATOM_YEARS)

    @cached_property
    def _start(self) -> float:
        """Where the grids start. With many losses, that is far above 0."""
        if self.log_chance_of_zero > _LOG_ZERO_OUT_OF_REACH:
            return 0.0
        least_totals = []
        for count, loss in self.terms:
            middles = (loss.x[1:] + loss.x[:-1]) / 2
            least_totals.append(least_total(count, middles, -np.diff(loss.sf), self._high_total))
        return sum(least_totals)

    @cached_property
    def _main_width(self) -> float:
        """A power of 2 times the chief point mass, if any, which keeps that mass on the grids."""
        width = self._high_total - self._start
        mass_amounts = ranked_mass_amounts(self.terms)
        if not mass_amounts:
            return width
        chief = mass_amounts[0]
        return chief * 2.0 ** math.ceil(math.log2(width / chief))

    def _narrower_grids(self, main: _Curve, points: int) -> list[_Curve]:
        """Those inside the main grid, the narrowest first, for as long as they hold many years."""
        share_needed = _SHARE_FOR_LOW_QUANTILES if self.low_quantiles else _SHARE_FOR_PREMIUMS
        grids = []
        narrowest = main
        width = self._main_width
        for _ in range(_MOST_INNER_GRIDS - 1):
            width /= _WIDTH_RATIO
            chance_beyond = np.interp(self._start + width, narrowest.x, narrowest.sf)
            if 1 - chance_beyond / self.chance_of_positive < share_needed:
                break
            narrowest = self._grid(width, points)
            grids.append(narrowest)
        return grids[::-1]

    def _wider_grids(self, main: _Curve, points: int) -> list[_Curve]:
        """Those around the main grid, the widest last, until the tail is used up."""
        grids = []
        widest = main
        width = self._main_width
        # A grid ends half a step short of its width, so it has to pass the top.
        while widest.sf[-1] > self.last_level and widest.x[-1] < min(self._top, _LARGEST_AMOUNT):
            width *= _WIDTH_RATIO
            if widest.sf[-1] > _FAR_TAIL_SHARE * self.chance_of_positive:
                widest = self._grid(width, points)
            else:
                widest = self._grid(width, points // 2)
            grids.append(widest)
        return grids

    def _grid(self, width: float, points: int) -> _Curve:
        """The survival function at the middles of the cells up to start + width."""
        step = width / points
        skipped = self._skipped_cells(step, points)
        size = math.ceil(self._start / step) + points - skipped
        check_points(size)
        counts = [term.number for term in self.terms]
        cells = [matched_cells(term.loss, step, size) for term in self.terms]
        sf = lattice_survival(counts, cells, size, skipped)
        x = step * (skipped + 0.5 + np.arange(size))

        # Point masses that fall between this grid's points are blurred. Put the exact ones back.
        atoms = self._atoms
        if atoms is not None and x[0] < atoms.end and (atoms.unit / step) % 1 != 0:
            correction = atoms.survival_at(x) - atoms.blurred(step, size, skipped)
            sf += np.where(x < atoms.end, correction, 0.0)
        return _Curve(x, sf)

    def _skipped_cells(self, step: float, points: int) -> int:
        """How many cells from 0 the total is sure to pass, once its losses are on this lattice."""
        if not self._start:
            return 0
        least = 0.0
        for count, loss in self.terms:
            survival, _ = cell_means(loss, step, 2 * points)
            masses = -np.diff(survival, append=0.0)
            least += least_total(count, np.arange(1.0, masses.size + 1), masses, points)
        return min(int(least), math.ceil(self._start / step))

    def _cut_to_table(self, curve: _Curve) -> SurvivalTable:
        """The curve as far as its first knot past `last_level` or the top, with the mass at 0."""
        sf = np.maximum(np.minimum.accumulate(curve.sf), 0.0)
        is_inside = (sf > self.last_level) & (curve.x <= self._top * (1 + _TOP_ROUNDING))
        size = np.count_nonzero(is_inside) + 1
        x = np.r_[0.0, np.minimum(curve.x[:size], self._top)]
        sf = np.r_[1.0, sf[:size]]
        if x[-1] == self._top or sf[-1] < self.last_level / _NEGLIGIBLE_MASS:
            sf[-1] = 0.0
        xi = max(max(term.loss.xi, term.number.xi) for term in self.terms)
        return SurvivalTable(x, sf, xi, self._top)


def _joined(grids: Sequence[_Curve]) -> _Curve:
    """One curve from ever wider grids, each used beyond the end of the one before."""
    x_parts = []
    sf_parts = []
    covered_to = 0.0
    for grid in grids:
        is_new = grid.x > covered_to
        x_parts.append(grid.x[is_new])
        sf_parts.append(grid.sf[is_new])
        covered_to = grid.x[-1]
    return _Curve(np.concatenate(x_parts), np.concatenate(sf_parts))


def _with_jumps(curve: _Curve, atoms: ExactAtoms, least_mass: float) -> _Curve:
    """The curve with two knots at each point mass: the head of its jump, and then the foot."""
    x, sf = curve
    mass_amounts, masses = atoms.jumps(least_mass)
    is_on_curve = mass_amounts <= x[-1]
    mass_amounts = mass_amounts[is_on_curve]
    masses = masses[is_on_curve]

    # The other years' part bends at each point mass. So it is continued from the two knots below,
    # and not interpolated.
    rest = sf - atoms.survival_at(x)
    above = np.maximum(np.searchsorted(x, mass_amounts), 2)
    below = above - 1
    steps_on = (mass_amounts - x[below]) / (x[below] - x[below - 1])
    continued = rest[below] + steps_on * (rest[below] - rest[below - 1])
    feet = np.clip(continued, rest[above], rest[below]) + atoms.survival_at(mass_amounts)
    heads = feet + masses

    kept = ~np.isin(x, mass_amounts)
    x = np.concatenate([x[kept], mass_amounts, mass_amounts])
    sf = np.concatenate([sf[kept], heads, feet])
    order = x.argsort(kind="stable")
    return _Curve(x[order], sf[order])
