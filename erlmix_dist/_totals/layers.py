"""The terms of an excess-of-loss layer, and the figures that price one."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._model.tabulation import Band
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import same
from erlmix_dist._support.types import Floats

MAX_LAYERS, MAX_REINSTATEMENTS = 50, 1000
FIGURES = ("expected_loss", "sd", "p_attach", "p_exhaust", "premium")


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
        checked: dict[str, Any] = dict(
            zip(("attachment", "limit"), checks.layer(self.attachment, self.limit), strict=True),
            aggregate_deductible=checks.amount("aggregate_deductible", self.aggregate_deductible),
            aggregate_limit=checks.number("aggregate_limit", self.aggregate_limit),
        )
        if not checked["aggregate_limit"] > 0:
            raise ValueError(f"aggregate_limit must be positive, not {self.aggregate_limit}.")
        if self.reinstatements is not None:
            checked["reinstatements"] = _rates(self.reinstatements, checked["limit"])
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __str__(self) -> str:
        limit = "unlimited" if self.limit == math.inf else f"{self.limit:,.10g}"
        return f"{limit} xs {self.attachment:,.10g}"

    @property
    def annual_limit(self) -> float:
        """The most that is paid in a year, given the aggregate limit and the reinstatements."""
        limits = math.inf if self.reinstatements is None else len(self.reinstatements) + 1
        return min(self.aggregate_limit, limits * self.limit)


def _rates(reinstatements: Sequence[float], limit: float) -> tuple[float, ...]:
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
    return tuple(checks.amount("A rate in reinstatements", rate) for rate in rates)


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
    """The parts of a loss that are in the layers."""
    return sorted(Band(layer.attachment, layer.limit) for layer in tower)


def kept_bands(tower: Sequence[Layer]) -> list[Band]:
    """The parts below, between and above them."""
    bands = ceded_bands(tower)
    starts = [0.0, *(start + width for start, width in bands)]
    gaps = zip(starts, [*(band.start for band in bands), math.inf], strict=True)
    return [Band(low, high - low) for low, high in gaps if low < high and not same(low, high)]


def recovery(layer: Layer, in_layer: Floats) -> Floats:
    """What the reinsurer pays on each year's total in the layer."""
    over = np.where(
        same(in_layer, layer.aggregate_deductible), 0.0, in_layer - layer.aggregate_deductible
    )
    return np.clip(over, 0.0, layer.annual_limit)


def figures_of(layer: Layer, in_layer: SurvivalTable) -> list[float]:
    """`FIGURES`, from the distribution of the year's total in the layer (Sundt 1991)."""
    start, cover = layer.aggregate_deductible, layer.annual_limit
    mean, square = (math.exp(in_layer.log_layer(start, start + cover, k).item()) for k in (1, 2))
    sd = math.sqrt(max(square - mean**2, 0.0)) if square < math.inf else math.inf
    premiums = 1.0
    if rates := np.array(layer.reinstatements or ()).tolist():
        # What is paid from the last limit of the cover is not reinstated.
        edges = start + np.minimum(layer.limit * np.arange(len(rates) + 1), cover - layer.limit)
        used = np.exp(in_layer.log_layer(edges[:-1].clip(0), edges[1:].clip(0), 1)[0])
        premiums += used @ rates / layer.limit
    attach = in_layer.survival(np.array([start]))[0]
    exhaust = in_layer.survival(np.array([start + cover]), closed=True)[0]
    return [mean, sd, attach, exhaust, mean / premiums]


def mean_kept_back(layer: Layer, in_layer: SurvivalTable) -> float:
    """The mean of the year's total in the layer that its annual terms leave with the cedant."""
    start, end = layer.aggregate_deductible, layer.aggregate_deductible + layer.annual_limit
    return float(
        np.exp(in_layer.log_layer(np.array([0.0, end]), np.array([start, np.inf]), 1)).sum()
    )
