"""The same fit on other rows, for the bootstrap and for cross-validation.

Importing `em` registers how each of its procedures is repeated.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from erlmix_dist._data.observations import Observations
from erlmix_dist._results.fit import Fit, provenance
from erlmix_dist._results.procedures import Procedure
from erlmix_dist._results.searches import Path, StableProfile
from erlmix_dist._support.warnings import silence

Fitter = TypeVar("Fitter", bound=Callable[..., Fit])
_fitters: dict[Procedure, Callable[..., Fit]] = {}


def repeats(procedure: Procedure) -> Callable[[Fitter], Fitter]:
    """Marks the function that takes data and a fit's settings, and fits them as it was fitted."""

    def register(fitter: Fitter) -> Fitter:
        _fitters[procedure] = fitter
        return fitter

    return register


def repeat(fit: Fit, data: Observations, **changes: object) -> Fit:
    """Every choice is made again, but for the floor on theta and the amounts of point masses.

    Resampling makes ties, which would move those two. `changes` replace some of its settings.
    """
    origin = provenance(fit)
    arguments = {**origin.settings, **changes}
    if "places" in arguments:  # the name in saved files
        arguments["mass_amounts"] = arguments.pop("places")
    if origin.procedure.continues_a_fit:
        arguments["start"] = fit.dist
    with silence():
        return _fitters[origin.procedure](data, **arguments)


def recipe_of(fit: Fit) -> Fit:
    """Only what it takes to repeat the fit, so that it is cheap to send to another process."""
    origin = replace(provenance(fit), path=Path(), profile=StableProfile())
    return replace(fit, data=None, _provenance=origin)
