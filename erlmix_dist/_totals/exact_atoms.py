"""The years in which every loss is on a point mass. Their totals are point masses too."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._support.types import Floats
from erlmix_dist._totals.lattice import Term, cell_means, lattice_survival, matched_cells

_MAX_POINTS = 2**19
_MOST_PLACES = 200  # of one loss


@dataclass(frozen=True, eq=False)
class ExactAtoms:
    """Those years, on a lattice of their own that holds every place exactly."""

    terms: Sequence[Term]  # with only their point masses
    missing: Sequence[float]
    unit: float
    survival: Floats  # P(total > j unit, in such a year)
    complete: bool

    @property
    def end(self) -> float:
        """Above this, such years are left to the ordinary grid."""
        return math.inf if self.complete else self.unit * (self.survival.size - 1)

    def at(self, x: Floats) -> Floats:
        """P(total > x, in such a year)."""
        index = np.minimum(x / self.unit * (1 + 1e-14), self.survival.size - 1).astype(np.intp)
        return self.survival[index]

    def jumps(self, floor: float) -> tuple[Floats, Floats]:
        """The places above 0 with more probability than `floor`, and their probabilities."""
        masses = -np.diff(self.survival)
        held = np.flatnonzero(masses > floor)
        return self.unit * (held + 1.0), masses[held]

    def blurred(self, step: float, size: int, offset: int) -> Floats:
        """What these years add to the survival function on an ordinary grid."""
        cells = [matched_cells(term.loss, step, size) for term in self.terms]
        return lattice_survival([t.number for t in self.terms], cells, size, offset, self.missing)


def _common_unit(unit: float, place: float, finest: float) -> float:
    """The largest amount that divides both, by Euclid's algorithm, or 0 if that is too fine."""
    larger, smaller = place, unit
    while smaller > finest / 2:
        larger, smaller = smaller, abs(math.remainder(larger, smaller))
    found = unit / round(unit / larger) if larger <= unit * (1 + 1e-9) else 0.0
    return found if found and abs(math.remainder(place, found)) < 1e-12 * place else 0.0


def _on_lattice(loss: SurvivalTable, unit: float) -> tuple[SurvivalTable, float]:
    """The point masses on multiples of the unit, and the probability of everything else."""
    places, masses = loss.atoms
    kept = np.abs(places - unit * np.round(places / unit)) <= 1e-12 * places
    kept &= places > 0
    above = np.cumsum(np.r_[0.0, masses[kept][::-1]])[::-1]
    x, sf = np.r_[0.0, np.repeat(places[kept], 2)], np.repeat(above, 2)[:-1]
    missing = max(loss.survival(np.zeros(1))[0] - above[0], 0.0)
    return SurvivalTable(x, sf, top=float(x[-1])), missing


def ranked_places(terms: Sequence[Term]) -> list[float]:
    """The point masses above 0. A limit comes first, since annual terms are multiples of it, and
    then the heaviest."""
    places, masses = map(np.concatenate, zip(*(term.loss.atoms for term in terms), strict=True))
    masses = masses + np.isin(places, [term.loss.top for term in terms])
    return [at for at in places[np.argsort(-masses)[:_MOST_PLACES]].tolist() if at > 0]


def exact_atoms(terms: Sequence[Term], reach: float, floor: float) -> ExactAtoms | None:
    """None if there are no such years to speak of. `reach` is a total that is seldom passed.

    A place that shares no usable unit with those that rank before it is left to the grid.
    """
    if not (places := ranked_places(terms)):
        return None
    reach = min(reach, sum(term.number.large for term in terms) * max(places))
    unit = places[0]
    for place in places[1:]:
        unit = _common_unit(unit, place, 4 * reach / _MAX_POINTS) or unit
    losses, missing = zip(*(_on_lattice(term.loss, unit) for term in terms), strict=True)
    counts, size = [term.number for term in terms], int(min(reach / unit, _MAX_POINTS)) + 16
    with np.errstate(all="ignore"):
        log_share = sum(c.log_pgf(np.array([-m]))[0] for c, m in zip(counts, missing, strict=True))
    if not math.exp(log_share) > floor:
        return None
    while True:
        cells = [cell_means(loss, unit, size)[0] for loss in losses]
        survival = lattice_survival(counts, cells, size, missing=missing)
        survival = np.maximum(np.minimum.accumulate(survival), 0.0)
        if (complete := survival[-1] < floor) or size >= _MAX_POINTS:
            break
        size = min(4 * size, _MAX_POINTS)
    own = [Term(count, loss) for count, loss in zip(counts, losses, strict=True)]
    return ExactAtoms(own, missing, unit, survival, complete) if survival[0] > floor else None
