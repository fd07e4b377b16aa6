"""The years in which every loss is on a point mass, or *atom*. Their totals are point masses too.

An ordinary grid would blur those, so they are worked out on a separate lattice, whose step (the
*unit*) divides the amounts of the losses' point masses.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._support.types import Floats
from erlmix_dist._totals.lattice import Term, cell_means, lattice_survival, matched_cells

_MAX_POINTS = 2**19
_SPARE_POINTS = 16  # added to the lattice's first size
_GROWTH = 4  # the factor by which a lattice that is too short grows. The unit leaves room for one.
_MOST_MASSES = 200  # that have a say in the unit

# Relative allowances for rounding.
_ON_LATTICE = 1e-12  # an amount this close to a multiple of the unit is one
_SAME_UNIT = 1e-9  # a divisor this little above the unit is the unit
_INDEX_ROUNDING = 1e-14  # keeps a multiple of the unit from being rounded to the point below


@dataclass(frozen=True, eq=False)
class ExactAtoms:
    """The totals of the years in which every loss is on the lattice."""

    terms: Sequence[Term]  # with only their point masses on the lattice
    missing: Sequence[float]  # for each term, the probability of any other loss
    unit: float
    survival: Floats  # P(total > j unit, and the year is one of these)
    complete: bool  # whether the lattice is long enough for all of them that matter

    @property
    def end(self) -> float:
        """The total above which these years are left to the ordinary grid."""
        if self.complete:
            return math.inf
        return self.unit * (self.survival.size - 1)

    def survival_at(self, x: Floats) -> Floats:
        """P(total > x, and the year is one of these), in the shape of x."""
        units = x / self.unit * (1 + _INDEX_ROUNDING)
        return self.survival[np.minimum(units, self.survival.size - 1).astype(np.intp)]

    def jumps(self, least_mass: float) -> tuple[Floats, Floats]:
        """The totals above 0 with more probability than `least_mass`, and their probabilities."""
        masses = -np.diff(self.survival)
        kept = np.flatnonzero(masses > least_mass)
        return self.unit * (kept + 1.0), masses[kept]

    def blurred(self, step: float, size: int, offset: int) -> Floats:
        """What these years add to the survival function on an ordinary grid, of shape (size,)."""
        counts = [term.number for term in self.terms]
        cells = [matched_cells(term.loss, step, size) for term in self.terms]
        return lattice_survival(counts, cells, size, offset, self.missing)


def exact_atoms(terms: Sequence[Term], high_total: float, negligible: float) -> ExactAtoms | None:
    """Those years, or None if their probability is at most `negligible`.

    `high_total` is a total that is seldom passed.
    """
    mass_amounts = ranked_mass_amounts(terms)
    if not mass_amounts:
        return None
    many_losses = sum(term.number.large for term in terms)
    high_total = min(high_total, many_losses * max(mass_amounts))
    unit = _choose_unit(mass_amounts, finest=_GROWTH * high_total / _MAX_POINTS)

    lattice_terms = []
    missing = []
    for count, loss in terms:
        on_lattice, left_out = _masses_on_lattice(loss, unit)
        lattice_terms.append(Term(count, on_lattice))
        missing.append(left_out)
    if not _chance_of_none_missing(lattice_terms, missing) > negligible:
        return None

    size = int(min(high_total / unit, _MAX_POINTS)) + _SPARE_POINTS
    while True:
        survival = _survival_of_total(lattice_terms, missing, unit, size)
        complete = survival[-1] < negligible
        if complete or size >= _MAX_POINTS:
            break
        size = min(_GROWTH * size, _MAX_POINTS)
    if not survival[0] > negligible:
        return None
    return ExactAtoms(lattice_terms, missing, unit, survival, complete)


def ranked_mass_amounts(terms: Sequence[Term]) -> list[float]:
    """The amounts of the losses' point masses above 0, the most important first.

    A limit comes first, since annual terms are multiples of it, and then the heaviest.
    """
    amounts = np.concatenate([term.loss.atoms[0] for term in terms])
    probabilities = np.concatenate([term.loss.atoms[1] for term in terms])
    is_limit = np.isin(amounts, [term.loss.top for term in terms])
    importance = probabilities + is_limit
    ranked = amounts[np.argsort(-importance)[:_MOST_MASSES]]
    return ranked[ranked > 0].tolist()


def _choose_unit(ranked_amounts: Sequence[float], finest: float) -> float:
    """A divisor of the first amount, and of each later one that it can take in.

    An amount that would need a unit much below `finest` is left to the ordinary grid.
    """
    unit = ranked_amounts[0]
    for amount in ranked_amounts[1:]:
        shared = _common_unit(unit, amount, finest)
        if shared is not None:
            unit = shared
    return unit


def _common_unit(unit: float, amount: float, finest: float) -> float | None:
    """The largest amount that divides both, by Euclid's algorithm, or None if that is too fine."""
    divisor = amount
    remainder = unit
    while remainder > finest / 2:
        next_remainder = abs(math.remainder(divisor, remainder))
        divisor = remainder
        remainder = next_remainder
    if not divisor <= unit * (1 + _SAME_UNIT):
        return None
    shared = unit / round(unit / divisor)  # without the rounding that the remainders gathered
    if not abs(math.remainder(amount, shared)) < _ON_LATTICE * amount:
        return None
    return shared


def _masses_on_lattice(loss: SurvivalTable, unit: float) -> tuple[SurvivalTable, float]:
    """The point masses on multiples of the unit, and the probability of any other loss above 0."""
    amounts, masses = loss.atoms
    distances = np.abs(amounts - unit * np.round(amounts / unit))
    kept = (distances <= _ON_LATTICE * amounts) & (amounts > 0)
    heights = np.cumsum(np.r_[0.0, masses[kept][::-1]])[::-1]
    # A staircase, with a knot at the head and at the foot of each jump.
    x = np.r_[0.0, np.repeat(amounts[kept], 2)]
    sf = np.repeat(heights, 2)[:-1]
    left_out = max(loss.survival(np.zeros(1))[0] - heights[0], 0.0)
    return SurvivalTable(x, sf, top=float(x[-1])), left_out


def _chance_of_none_missing(terms: Sequence[Term], missing: Sequence[float]) -> float:
    """The chance of a year with no loss off the lattice."""
    with np.errstate(all="ignore"):
        log_chance = sum(
            term.number.log_pgf(np.array([-left_out]))[0]
            for term, left_out in zip(terms, missing, strict=True)
        )
    return math.exp(log_chance)


def _survival_of_total(
    terms: Sequence[Term], missing: Sequence[float], unit: float, size: int
) -> Floats:
    """On `size` points of the lattice, cleared of the FFT's noise: never rising, nor negative."""
    counts = [term.number for term in terms]
    cells = [cell_means(term.loss, unit, size)[0] for term in terms]
    survival = lattice_survival(counts, cells, size, missing=missing)
    return np.maximum(np.minimum.accumulate(survival), 0.0)
