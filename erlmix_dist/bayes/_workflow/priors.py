"""The user's own priors, outside the PyMC model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import compile as compile_graph

from erlmix_dist._results.fit import Fit
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._compat import Start
from erlmix_dist.bayes._distributions.ops import Tensor
from erlmix_dist.bayes._workflow.free_variables import start_of
from erlmix_dist.bayes._workflow.groups import DRAW_DIMS
from erlmix_dist.bayes._workflow.model import Priors


def _compiled_logp(prior: Tensor, **compile_options: str) -> Callable[[Floats], Floats]:
    """PyMC's log density of the prior, as a function from a batch of values to shape (batch,)."""
    values = pt.tensor(dtype="float64", shape=(None,) * (prior.ndim + 1))
    logs = pm.logp(prior, values)
    total_for_each = logs.sum(axis=tuple(range(1, logs.ndim)))
    return compile_graph([values], total_for_each, **compile_options)


@dataclass(frozen=True, eq=False)
class UserPriors:
    """Those that the pooled walkers need, with NUTS's median of each variable."""

    log_densities: Mapping[str, Callable[[Floats], Floats]]
    medians: Mapping[str, Floats]

    @classmethod
    def of(cls, priors: Priors, draws: xr.Dataset) -> UserPriors | None:
        """None if there are none. Point masses keep NUTS's draws, and so their prior."""
        needed = {name: prior for name, prior in (priors or {}).items() if name != "point_masses"}
        if not needed:
            return None
        return cls(
            log_densities={name: _compiled_logp(prior) for name, prior in needed.items()},
            medians={name: draws[name].median(DRAW_DIMS).to_numpy() for name in needed},
        )

    @property
    def names(self) -> list[str]:
        """The variables that have a prior."""
        return list(self.log_densities)

    @property
    def fix_the_order(self) -> bool:
        """Whether a prior has an entry for each component, and so fits no other order."""
        return any(median.ndim for median in self.medians.values())

    def logp(self, name: str, values: Floats) -> Floats:
        """The log prior of a batch of values, with shape (batch,). NaN counts as impossible."""
        return np.nan_to_num(self.log_densities[name](values), nan=-np.inf, neginf=-np.inf)


def _allows(prior: Tensor, value: Floats) -> bool:
    logp = _compiled_logp(prior, mode="FAST_COMPILE")
    return bool(logp(value[None])[0] > -np.inf)


def start_within(fit: Fit, priors: Priors) -> Start:
    """The EM estimate by name, less any value that its prior rules out, which PyMC then chooses."""
    given = priors or {}
    return {
        name: value
        for name, value in start_of(fit).items()
        if name not in given or _allows(given[name], value)
    }
