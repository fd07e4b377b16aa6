"""How a fit was reached."""

from __future__ import annotations

from dataclasses import dataclass, field

from erlmix_dist._model.xi_prior import XiPrior, prior_of
from erlmix_dist._results.procedures import Procedure
from erlmix_dist._results.searches import Path, Profile, ScannedProfile, StableProfile
from erlmix_dist._results.trials import MixtureTrial, Record, ScannedThreshold, TailEstimate

_OPTIONAL = ("cap", "notes", "warnings")  # the first format of a file had none of these


@dataclass(frozen=True, eq=False)
class Provenance:
    """How a fit was reached, for the bootstrap, the posterior, the plots and the warnings."""

    procedure: Procedure
    settings: Record  # the fitter's arguments, which repeat the fit
    horizon: float  # the amount beyond which the data say too little
    open_ended: bool  # whether censoring hides a sizeable part of the tail
    cap: float = 0.0  # the highest policy limit, if no loss is known beyond it
    path: Path = field(default_factory=Path)
    profile: Profile = field(default_factory=StableProfile)
    notes: tuple[str, ...] = ()  # what was chosen and why, in plain words
    warnings: tuple[str, ...] = ()  # those that the fitter gave

    def saved(self) -> Record:
        """As a file holds it."""
        return {
            "settings": self.settings,
            "path": self.path.rows(),
            "profile": self.profile.rows(),
            "horizon": self.horizon,
            "open_ended": self.open_ended,
            **{name: getattr(self, name) for name in _OPTIONAL if getattr(self, name)},
        }

    @classmethod
    def from_saved(cls, saved: Record, procedure: Procedure) -> Provenance:
        """A file holds its trials as tables, so here they get their types back."""
        chose_order = procedure.searches_orders and not saved["settings"].get("order")
        mixtures = tuple(map(MixtureTrial.from_row, saved["path"]))
        thresholds = saved["profile"]
        profile: Profile
        if thresholds and "criterion" in thresholds[0]:
            profile = ScannedProfile(tuple(map(ScannedThreshold.from_row, thresholds)))
        else:
            profile = StableProfile(tuple(map(TailEstimate.from_row, thresholds)))
        return cls(
            procedure=procedure,
            settings=saved["settings"],
            horizon=saved["horizon"],
            open_ended=saved["open_ended"],
            path=Path(mixtures, saved["criterion"] if chose_order else None),
            profile=profile,
            **{name: saved[name] for name in _OPTIONAL if name in saved},
        )

    @property
    def allows_separate_scales(self) -> bool:
        """Whether each component could have a scale of its own."""
        return self.procedure.is_automatic or self.settings.get("separate", False)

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
        return isinstance(self.profile, ScannedProfile)
