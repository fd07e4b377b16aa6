"""What a report is about: a fit, its draws, or both."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from erlmix_dist._data.observations import Observations
from erlmix_dist._distributions.erlang import ErlangFamily, distribution_of
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._results.draws import Draws, estimate_of
from erlmix_dist._results.fit import Fit

_MIDDLING_LEVEL = 0.99  # the draw whose VaR at this level is the median stands for them all


@dataclass(frozen=True, eq=False)
class Subject:
    """Only the draws of a hand-built model, or of a regression's row, come without a fit."""

    fit: Fit | None
    draws: Draws | None

    @property
    def model(self) -> Fit | Draws:
        """What is priced: the draws, if there are any."""
        model = self.fit if self.draws is None else self.draws
        assert model is not None
        return model

    @property
    def data(self) -> Observations | None:
        return None if self.fit is None else self.fit.data

    @cached_property
    def dist(self) -> ErlangFamily:
        """The fit's distribution, or else a middling draw."""
        if self.fit is not None:
            return self.fit.dist
        draws = inner_model(self.model)
        quantiles = draws.quantile(_MIDDLING_LEVEL, 1 - _MIDDLING_LEVEL)[:, 0]
        return distribution_of(draws[np.argsort(quantiles)[len(draws) // 2]])

    def describe_intervals(self) -> str:
        """A sentence on where the figures and their intervals come from."""
        if self.draws is None:
            return "There are no intervals, because no draws were made."
        if estimate_of(self.draws) is None:
            return "Each figure is a posterior median, with its 90% interval beneath it."
        count = len(inner_model(self.draws))
        return f"Beneath each figure is its 90% interval, from {count:,} resamples of the claims."
