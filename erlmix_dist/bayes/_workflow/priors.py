"""The user's own priors, outside the PyMC model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import compile as compile_graph

from erlmix_dist._results.fit import Fit
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._distributions.ops import Tensor
from erlmix_dist.bayes._workflow.model import Priors, start_of


def _log_density(prior: Tensor, **options: Any) -> Callable[[Floats], Floats]:
    """Of a batch of values."""
    values = pt.tensor(dtype="float64", shape=(None,) * (prior.ndim + 1))
    logs = pm.logp(prior, values)
    return compile_graph([values], logs.sum(axis=tuple(range(1, logs.ndim))), **options)


@dataclass(frozen=True, eq=False)
class UserPriors:
    """Those that the pooled walkers need, with NUTS's median of each variable."""

    densities: Mapping[str, Callable[[Floats], Floats]]
    medians: Mapping[str, Floats]

    @classmethod
    def of(cls, priors: Priors, draws: xr.Dataset) -> UserPriors | None:
        """None if there are none. Point masses keep NUTS's draws, and so their prior."""
        own = {name: prior for name, prior in (priors or {}).items() if name != "point_masses"}
        medians = {name: draws[name].median(("chain", "draw")).to_numpy() for name in own}
        return cls({name: _log_density(own[name]) for name in own}, medians) if own else None

    @property
    def names(self) -> list[str]:
        return list(self.densities)

    @property
    def fix_the_order(self) -> bool:
        """Whether one has an entry for each component."""
        return any(median.ndim for median in self.medians.values())

    def logp(self, name: str, values: Floats) -> Floats:
        return np.nan_to_num(self.densities[name](values), nan=-np.inf, neginf=-np.inf)


def start_within(fit: Fit, priors: Priors) -> dict[str, Any]:
    """The EM estimate, less any value that its prior rules out, which PyMC then chooses."""
    given = priors or {}
    return {
        name: value
        for name, value in start_of(fit).items()
        if name not in given
        or _log_density(given[name], mode="FAST_COMPILE")(value[None])[0] > -np.inf
    }
