"""Independent years under a tower, drawn loss by loss.

`simulation` weights its years and reuses them, which suits a distribution. These are for a user's
own model, so each is an ordinary, equally likely year.
"""

from collections.abc import Sequence

import numpy as np

from erlmix_dist._support.types import Floats, Ints
from erlmix_dist._totals.layers import part_in, recovery
from erlmix_dist._totals.tower import TowerYear

MAX_YEARS = 10_000_000
MAX_LOSSES = 500_000_000  # in all the years together, on average
_LOSSES_AT_ONCE = 1_000_000


def sample_years(models: Sequence[TowerYear], size: int, rng: np.random.Generator) -> Floats:
    """Years that each come from one of these models, chosen at random.

    Returns
    -------
    ndarray of shape (size, 1 + layers)
        The gross total, and what each layer pays after its annual terms.
    """
    expected_losses = size * np.mean([model.count.moment(1) for model in models])
    if size > MAX_YEARS or not expected_losses <= MAX_LOSSES:
        raise ValueError(
            f"{size:,} years would have about {expected_losses:,.0f} losses. The limits are "
            f"{MAX_YEARS:,} years and {MAX_LOSSES:,} losses."
        )
    years_of_each = rng.multinomial(size, np.full(len(models), 1 / len(models)))
    parts = [
        _years_of(model, years, rng)
        for model, years in zip(models, years_of_each, strict=True)
        if years
    ]
    return rng.permutation(np.vstack(parts))


def _years_of(model: TowerYear, size: int, rng: np.random.Generator) -> Floats:
    ends = np.cumsum(model.count.draw(size, rng))  # of each year, in one long run of losses
    totals = np.zeros((size, 1 + len(model.tower)))
    for first in range(0, ends[-1], _LOSSES_AT_ONCE):
        positions = np.arange(first, min(first + _LOSSES_AT_ONCE, ends[-1]))
        _add_losses(totals, np.searchsorted(ends, positions, "right"), model, rng)
    for column, layer in enumerate(model.tower, 1):
        totals[:, column] = recovery(layer, totals[:, column])
    return totals


def _add_losses(totals: Floats, years: Ints, model: TowerYear, rng: np.random.Generator) -> None:
    """In place, add a loss to each of these years: all of it, and its part in each layer."""
    below = rng.random(years.size)
    losses = model.model.quantile(below, 1 - below)[0]
    totals[:, 0] += np.bincount(years, losses, len(totals))
    for column, layer in enumerate(model.tower, 1):
        totals[:, column] += np.bincount(years, part_in(layer, losses), len(totals))
