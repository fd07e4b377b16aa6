"""The terms of an excess-of-loss layer, and the figures that price one."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._model.tabulation import Band
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import same
from erlmix_dist._support.types import Floats

MAX_LAYERS = 50
MAX_REINSTATEMENTS = 1000
_LIKELY_PERCENTAGE = 5  # no treaty charges five times its premium for one reinstatement


class Figures(NamedTuple):
    """What a layer pays in a year. The names are the columns of `Annual.table`."""

    expected_loss: float
    sd: float
    p_attach: float  # the chance that it pays anything
    p_exhaust: float  # the chance that it pays all of its annual limit
    premium: float  # at the start of the year, before any reinstatement premiums


FIGURES = Figures._fields


@dataclass(frozen=True)
class Layer:
    """An excess-of-loss layer, `limit` xs `attachment`, with its terms for a year.

    Parameters
    ----------
    attachment, limit : float
        Each loss X counts for min((X - attachment)+, limit). `limit` may be inf.
    aggregate_deductible : float
        How much of the year's total in the layer the cedant keeps first.
    aggregate_limit : float
        The most that is paid in a year, after that deductible.
    reinstatements : sequence of float, optional
        A premium rate for each, such as [1.0, 0.5], charged in proportion to the amount reinstated.
        The year's cover is then at most one more `limit` than there are rates. [] is none, and
        None is free and unlimited.

    Examples
    --------
    >>> Layer(100, 100, reinstatements=[1.0, 0.5]).annual_limit
    300.0
    """

    attachment: float
    limit: float
    _: KW_ONLY
    aggregate_deductible: float = 0.0
    aggregate_limit: float = math.inf
    reinstatements: Sequence[float] | None = None

    def __post_init__(self) -> None:
        attachment, limit = checks.layer(self.attachment, self.limit)
        deductible = checks.amount("aggregate_deductible", self.aggregate_deductible)
        aggregate_limit = checks.number("aggregate_limit", self.aggregate_limit)
        if not aggregate_limit > 0:
            raise ValueError(f"aggregate_limit must be positive, not {self.aggregate_limit}.")
        # The class is frozen, so the checked values have to be set this way.
        object.__setattr__(self, "attachment", attachment)
        object.__setattr__(self, "limit", limit)
        object.__setattr__(self, "aggregate_deductible", deductible)
        object.__setattr__(self, "aggregate_limit", aggregate_limit)
        if self.reinstatements is not None:
            object.__setattr__(self, "reinstatements", _checked_rates(self.reinstatements, limit))

    def __str__(self) -> str:
        limit = "unlimited" if self.limit == math.inf else f"{self.limit:,.10g}"
        return f"{limit} xs {self.attachment:,.10g}"

    @property
    def annual_limit(self) -> float:
        """The most that is paid in a year, given the aggregate limit and the reinstatements.

        Returns
        -------
        float
            An amount, or inf if there is no such limit.
        """
        if self.reinstatements is None:
            return self.aggregate_limit
        return min(self.aggregate_limit, (len(self.reinstatements) + 1) * self.limit)


def _checked_rates(reinstatements: Sequence[float], limit: float) -> tuple[float, ...]:
    rates = checks.floats("reinstatements", reinstatements)
    if rates.ndim != 1:
        raise ValueError(
            "reinstatements is a list with a premium rate for each, such as [1.0, 1.0] for two at "
            f"100%, or [] for none, not {reinstatements!r}."
        )
    if rates.size and limit == math.inf:
        raise ValueError("An unlimited layer is never used up, so it cannot have reinstatements.")
    if rates.size > MAX_REINSTATEMENTS:
        raise ValueError(f"The limit is {MAX_REINSTATEMENTS:,} reinstatements, not {rates.size:,}.")
    checked = tuple(checks.amount("A rate in reinstatements", rate) for rate in rates)
    highest = max(checked, default=0.0)
    if highest >= _LIKELY_PERCENTAGE:
        raise ValueError(
            f"A reinstatement rate of {highest:g} is {100 * highest:,g}% of the premium. Did you "
            f"mean {highest:g}%? That is {highest / 100:g}."
        )
    return checked


def has_annual_terms(layer: Layer) -> bool:
    """Whether what it pays on one loss depends on the others."""
    return layer.aggregate_deductible > 0 or layer.annual_limit < math.inf


def tower_of(layers: Layer | Sequence[Layer]) -> tuple[Layer, ...]:
    """The user's layers, checked."""
    tower = tuple(layers) if np.iterable(layers) else (layers,)
    if not all(isinstance(layer, Layer) for layer in tower):
        raise TypeError("layers must be a treaty.Layer(attachment, limit), or a list of them.")
    if not 0 < len(tower) <= MAX_LAYERS:
        raise ValueError(f"A tower has from 1 to {MAX_LAYERS} layers, not {len(tower):,}.")
    for low, high in pairwise(sorted(tower, key=lambda layer: layer.attachment)):
        top = low.attachment + low.limit
        if top > high.attachment and not same(top, high.attachment):
            raise ValueError(
                f"The layers {low} and {high} overlap, so a loss would be ceded twice. A limit is "
                "a layer's width, not its top. Price alternatives in separate calls."
            )
    return tower


def ceded_bands(tower: Sequence[Layer]) -> list[Band]:
    """The parts of a loss that are in the layers, from the lowest up."""
    return sorted(Band(layer.attachment, layer.limit) for layer in tower)


def kept_bands(tower: Sequence[Layer]) -> list[Band]:
    """The parts of a loss below, between and above the layers, from the lowest up."""
    ceded = ceded_bands(tower)
    starts = [0.0, *(band.start + band.width for band in ceded)]
    ends = [*(band.start for band in ceded), math.inf]
    return [
        Band(start, end - start)
        for start, end in zip(starts, ends, strict=True)
        if start < end and not same(start, end)
    ]


def part_in(layer: Layer, losses: Floats) -> Floats:
    """What each loss counts for in the layer, before the annual terms."""
    excess = np.where(same(losses, layer.attachment), 0.0, losses - layer.attachment)
    return np.clip(excess, 0.0, layer.limit)


def recovery(layer: Layer, in_layer: Floats) -> Floats:
    """What the reinsurer pays on each year's total in the layer, in the shape of `in_layer`."""
    deductible = layer.aggregate_deductible
    excess = np.where(same(in_layer, deductible), 0.0, in_layer - deductible)
    return np.clip(excess, 0.0, layer.annual_limit)


def figures_of(layer: Layer, in_layer: SurvivalTable) -> Figures:
    """A layer's figures, from the distribution of the year's total in it (Sundt 1991)."""
    start = layer.aggregate_deductible
    end = start + layer.annual_limit
    mean = math.exp(in_layer.log_layer(start, end, power=1).item())
    mean_square = math.exp(in_layer.log_layer(start, end, power=2).item())
    sd = math.inf
    if mean_square < math.inf:
        sd = math.sqrt(max(mean_square - mean**2, 0.0))
    return Figures(
        expected_loss=mean,
        sd=sd,
        p_attach=in_layer.survival(np.array([start]))[0],
        p_exhaust=in_layer.survival(np.array([end]), closed=True)[0],
        premium=mean / (1.0 + _mean_reinstatement_premium(layer, in_layer)),
    )


def _mean_reinstatement_premium(layer: Layer, in_layer: SurvivalTable) -> float:
    """As a multiple of the premium at the start of the year."""
    if not layer.reinstatements:
        return 0.0
    rates = np.array(layer.reinstatements)
    # Each reinstatement restores one limit. The last limit of the cover is never restored.
    most_reinstated = layer.annual_limit - layer.limit
    paid_before = np.minimum(layer.limit * np.arange(rates.size + 1), most_reinstated)
    edges = (layer.aggregate_deductible + paid_before).clip(0)
    mean_reinstated = np.exp(in_layer.log_layer(edges[:-1], edges[1:], power=1)[0])
    return mean_reinstated @ rates / layer.limit


def mean_kept_back(layer: Layer, in_layer: SurvivalTable) -> float:
    """The mean of the year's total in the layer that its annual terms leave with the cedant."""
    # That is the part within the aggregate deductible, and the part after the cover is used up.
    starts = np.array([0.0, layer.aggregate_deductible + layer.annual_limit])
    ends = np.array([layer.aggregate_deductible, np.inf])
    return float(np.exp(in_layer.log_layer(starts, ends, power=1)).sum())
