"""The posterior of a regression, with its grid, its threshold and its smoothing held."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pymc as pm
import xarray as xr

from erlmix_dist._regression.estimates import predictor_at
from erlmix_dist._regression.mixtures import Grid
from erlmix_dist._regression.objective import Objective
from erlmix_dist._regression.predictor import Predictor, Spread
from erlmix_dist._regression.result import (
    Regression,
    RegressionDraws,
    from_json,
    predictor_of,
    solution_of,
    to_json,
)
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes import _compat
from erlmix_dist.bayes._distributions.callback import Callback
from erlmix_dist.bayes._workflow.groups import GROUP, from_group, to_group
from erlmix_dist.bayes._workflow.model import Priors
from erlmix_dist.bayes._workflow.netcdf import VERSION, check_version, write
from erlmix_dist.bayes._workflow.regression_coordinates import FREE, SPREAD, Coordinates
from erlmix_dist.bayes._workflow.regression_priors import RegressionPriors

_DRAWS = ("chain", "draw")
_SPREAD_DIMS = {
    "log_weights": ("component",),
    "tilts": ("term", "tilt"),
    "shifts": ("term",),
}


class RegressionPosterior(RegressionDraws):
    """What `bayes.sample` returns for a regression. `predict` gives what `risk` prices.

    Attributes
    ----------
    idata : ArviZ's own object
        Its posterior has `coefficients`, by `term`, and the `spread` of each `factor` that has
        credibility.
    regression : Regression
    """

    def __init__(self, idata: _compat.InferenceData, regression: Regression | None = None) -> None:
        group = _compat.groups_of(idata)[GROUP]
        check_version(group)
        self.idata = idata
        self.regression = regression or from_json(group.attrs["regression"], "The regression")

    def __repr__(self) -> str:
        chains, draws = map(len, self._coords().values())
        return (
            f"<Posterior of the regression {self.regression.formula}: {chains} chains of {draws}>"
        )

    @cached_property
    def _predictor(self) -> Predictor:
        groups = _compat.groups_of(self.idata)
        fitted = predictor_of(self.regression)
        group = groups[GROUP]
        draws = groups["posterior"]
        return replace(
            fitted,
            coefficients=_flat(draws["coefficients"]),
            level_sds=_flat(draws[SPREAD]) if SPREAD in draws else None,
            shapes=from_group(group),
            spread=_read_spread(group) if "tilts" in group else None,
            mass_effects=_flat(group["mass_effects"]) if "mass_effects" in group else None,
        )

    def _draws(self) -> Predictor:
        return self._predictor

    def _coords(self) -> dict[str, np.ndarray]:
        group = _compat.groups_of(self.idata)[GROUP]
        return {name: group[name].to_numpy() for name in ("chain", "draw")}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write ArviZ's NetCDF format, which `erlmix_dist.load` and `az.from_netcdf` both open."""
        write(self.idata, path)


def _flat(draws: xr.DataArray) -> Floats:
    values = draws.transpose(*_DRAWS, ...).to_numpy()
    return values.reshape(-1, *values.shape[2:])


def _read_spread(group: xr.Dataset) -> Spread:
    grid = Grid(
        stage=int(group.attrs["grid_stage"]),
        scales=group["grid_scales"].to_numpy(),
        threshold=float(group.attrs["grid_threshold"]),
        features=group["grid_features"].to_numpy(),
    )
    return Spread(grid, **{name: _flat(group[name]) for name in _SPREAD_DIMS})


def _group_of(predictor: Predictor, draws: xr.Dataset) -> xr.Dataset:
    """All that prediction needs, besides the coefficients."""
    group = to_group(predictor.shapes, draws)

    def add(name: str, dims: tuple[str, ...], values: Floats) -> None:
        shaped = values.reshape(draws.sizes["chain"], draws.sizes["draw"], *values.shape[1:])
        group[name] = ((*_DRAWS, *dims), shaped)

    if predictor.mass_effects is not None:
        add("mass_effects", ("term", "point_mass"), predictor.mass_effects)
    if (spread := predictor.spread) is not None:
        for name, dims in _SPREAD_DIMS.items():
            add(name, dims, getattr(spread, name))
        group["grid_scales"] = ("component", spread.grid.scales)
        group["grid_features"] = (("tilt", "component"), spread.grid.features)
        group.attrs |= {"grid_stage": spread.grid.stage, "grid_threshold": spread.grid.threshold}
    return group


class RegressionModel:
    """The PyMC model, whose log density is the fit's own penalised log-likelihood."""

    def __init__(self, regression: Regression, priors: Priors) -> None:
        self.regression = regression
        self._solution = solution = solution_of(regression, "bayes.sample")
        users_priors = RegressionPriors(solution, priors or {})
        users_priors.warn_of_unidentified(regression)
        self._coordinates = Coordinates(solution, *users_priors.approximation())
        with pm.Model() as self.model:
            point = self._coordinates.add_to_model()
            log_density = Callback(partial(_log_density, solution.objective))
            pm.Potential("penalised_likelihood", log_density(point)[0])
            pm.Potential("prior", users_priors.log_density(point))
        self.start = self._coordinates.start

    def posterior(self, groups: dict[str, xr.Dataset]) -> RegressionPosterior:
        """From the sampler's groups."""
        draws = groups["posterior"]
        free = _flat(draws[FREE])
        spreads = _flat(draws[SPREAD]) if SPREAD in draws else np.empty((len(free), 0))
        points = self._coordinates.points(free, spreads)
        predictor = predictor_at(self._solution, points)
        group = _group_of(predictor, draws)
        group.attrs |= {"format_version": VERSION, "regression": to_json(self.regression)}
        coefficients = predictor.coefficients.reshape(*group["lower"].shape, -1)
        draws = draws.assign(coefficients=((*_DRAWS, "term"), coefficients))
        draws = draws.assign_coords(term=list(predictor.design.names))
        if predictor.shapes.tail is not None:
            draws = draws.assign(xi=group["xi"])
        groups = groups | {"posterior": draws, GROUP: group}
        idata = _compat.from_groups({name: each for name, each in groups.items() if each.data_vars})
        return RegressionPosterior(idata, self.regression)


def _log_density(objective: Objective, point: Floats) -> tuple[float, Floats]:
    """With its gradient."""
    cost, gradient = objective.cost(point)
    return -cost, -gradient
