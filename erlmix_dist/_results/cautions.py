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


def caution(model: LossModel, origin: Provenance, reach: Reach) -> str | None:
    """A warning's text for prices that reach this far, or None."""
    upper = model.upper.max()
    if reach.passes(upper):
        return (
            f"This reaches above {upper:,.6g}, but the fit is of losses up to that bound. Larger "
            "ones were never recorded, and are not priced."
        )
    rests_on_censored = origin.open_ended and reach.unlimited
    has_light_tail = model.tail is None and upper == np.inf
    if has_light_tail and (reach.passes(origin.horizon) or rests_on_censored):
        return (
            f"This rests on losses beyond the data, above {origin.horizon:,.6g}. An Erlang "
            "mixture's tail is exponential there, and may understate the risk badly. "
            + _advice_on_light_tail(origin)
        )

    end = model.continuous.support()[1]
    on_end = ""
    if end < model.upper[0]:
        on_end = f" The fitted losses end at {end:,.6g}, and nothing above that is priced."
    last_seen = origin.horizon if origin.open_ended else np.inf
    cap = origin.cap or last_seen
    if reach.passes(cap) or rests_on_censored:
        return (
            f"This rests on losses above {cap:,.6g}, beyond the data: every larger loss was "
            f"censored, so only the model's shape prices them.{on_end}"
        )
    if on_end and model.tail is not None:
        near_end = min(origin.horizon, end - _NEAR_END * (end - model.tail.threshold[0]))
        if reach.start > near_end or reach.top > end:
            return (
                f"This is near a fitted end point, which the data cannot fix.{on_end} "
                "em.fit_auto gives the losses an end only on strong evidence."
            )
    return None


def _advice_on_light_tail(origin: Provenance) -> str:
    if origin.open_ended:
        return "Censoring hides so much that it may be far too high instead."
    if origin.procedure.is_automatic:
        return "These data showed no sign of a heavy tail."
    return "em.fit_auto and em.fit_splice fit a heavy tail."
