"""When a price rests on a part of a fit that its data say nothing about."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.provenance import Provenance
from erlmix_dist._support.amounts import SAME
from erlmix_dist._support.types import Floats

_NEAR_END = 0.2  # the share of a tail's range that counts as near its end point


@dataclass
class Reach:
    """How far up some prices go."""

    start: float = 0.0  # the highest VaR or attachment
    top: float = 0.0  # the highest finite top of a layer
    unlimited: bool = False
    # The first two for each draw, where they were noted. A regression's rows differ in them.
    starts: Floats | None = None
    tops: Floats | None = None

    def note(self, starts: Floats, tops: Floats) -> None:
        """Extend it to these, which have shape (draws, points) or (points,)."""
        typical = np.median(np.atleast_2d(starts), axis=0)
        self.start = typical.max(initial=self.start, where=np.isfinite(typical))
        self.top = tops.max(initial=self.top, where=np.isfinite(tops))
        self.unlimited |= bool(np.isinf(tops).any())
        self.starts = _highest_finite(starts, self.starts)
        self.tops = _highest_finite(tops, self.tops)

    def passes(self, amount: float) -> bool:
        """Whether a price starts or stops above this amount."""
        return max(self.start, self.top) > amount * (1 + SAME)


def _highest_finite(amounts: Floats, before: Floats | None) -> Floats:
    amounts = np.atleast_2d(amounts)
    highest = amounts.max(axis=1, initial=0.0, where=np.isfinite(amounts))
    return highest if before is None else np.maximum(highest, before)


Caution = Callable[[Reach], str | None]


@runtime_checkable
class KnowsItsData(Protocol):
    """A model that can tell when a price reaches beyond the data behind it."""

    def _caution(self, reach: Reach) -> str | None:
        """A warning's text, or None."""


def caution_of(model: object) -> Caution | None:
    """Its check on prices, if it has one."""
    return model._caution if isinstance(model, KnowsItsData) else None


def caution_on(model: KnowsItsData, reach: Reach) -> str | None:
    """Its warning's text for prices that go this far, or None."""
    return model._caution(reach)


def caution(model: LossModel, origin: Provenance, method: str, reach: Reach) -> str | None:
    """A warning's text, or None."""
    horizon, end = origin.horizon, model.continuous.support()[1]
    finite_end = f" The fitted losses end at {end:,.6g}, and nothing above that is priced."
    finite_end *= bool(end < model.upper[0])
    leans = origin.open_ended and reach.unlimited
    if reach.passes(upper := model.upper.max()):
        return (
            f"This reaches above {upper:,.6g}, but the fit is of losses up to that bound. Larger "
            "ones were never recorded, and are not priced."
        )
    if model.tail is None and upper == np.inf and (reach.passes(horizon) or leans):
        advice = "em.fit_auto and em.fit_splice fit a heavy tail."
        if origin.open_ended:
            advice = "Censoring hides so much that it may be far too high instead."
        elif method == "fit_auto":
            advice = "These data showed no sign of a heavy tail."
        return (
            f"This rests on losses beyond the data, above {horizon:,.6g}. An Erlang mixture's tail "
            f"is exponential there, and may understate the risk badly. {advice}"
        )
    cap = origin.cap or (horizon if origin.open_ended else np.inf)
    if reach.passes(cap) or leans:
        return (
            f"This rests on losses above {cap:,.6g}, beyond the data: every larger loss was "
            f"censored, so only the model's shape prices them.{finite_end}"
        )
    if finite_end and model.tail is not None:
        near = min(horizon, end - _NEAR_END * (end - model.tail.threshold[0]))
        if reach.start > near or reach.top > end:
            return (
                f"This is near a fitted end point, which the data cannot fix.{finite_end} "
                "em.fit_auto gives the losses an end only on strong evidence."
            )
    return None
