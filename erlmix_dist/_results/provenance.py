"""How a fit was reached."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from erlmix_dist._model.xi_prior import XiPrior, prior_of

Record = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Provenance:
    """How a fit was reached, for the bootstrap, the posterior, the plots and the warnings."""

    settings: Record  # the fitter's arguments, which repeat the fit
    path: tuple[Record, ...]
    profile: tuple[Record, ...]
    horizon: float  # the amount beyond which the data say too little
    open_ended: bool  # whether censoring hides a sizeable part of the tail
    cap: float = 0.0  # the highest policy limit, if no loss is known beyond it
    notes: tuple[str, ...] = ()  # what was chosen and why, in plain words
    warnings: tuple[str, ...] = ()  # those that the fitter gave

    @property
    def pareto(self) -> bool:
        """Whether the tail's sigma is tied to its xi."""
        return self.settings.get("tail") == "pareto"

    @property
    def theta_floor(self) -> float:
        """The least scale that the ties in the data allowed."""
        return self.settings.get("theta_floor", 0.0)

    @property
    def xi_prior(self) -> XiPrior | None:
        """What pulled xi, if anything did."""
        return prior_of(self.settings.get("xi_penalty", False))

    @property
    def has_own_view(self) -> bool:
        """Whether the user gave that prior's numbers."""
        return isinstance(self.settings.get("xi_penalty"), tuple)

    @property
    def threshold_has_criterion(self) -> bool:
        """Whether the profile ranks thresholds, which one from the tail alone does not."""
        return bool(self.profile) and "criterion" in self.profile[0]
