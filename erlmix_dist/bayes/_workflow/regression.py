"""The posterior of a regression, with its grid, its threshold and its penalties' strengths held."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from erlmix_dist._regression.estimates import predictor_at, shape_of
from erlmix_dist._regression.fitting import Solution
from erlmix_dist._regression.mixtures import Grid
from erlmix_dist._regression.objective import inverse_root
from erlmix_dist._regression.predictor import Predictor, Spread
from erlmix_dist._regression.result import (
    Regression,
    RegressionDraws,
    from_json,
    predictor_of,
    solution_of,
    to_json,
)
from erlmix_dist._regression.shape import XI_SHARPNESS
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import UndefinedWarning, warn
from erlmix_dist.bayes import _compat
from erlmix_dist.bayes._distributions.callback import LogDensity
from erlmix_dist.bayes._distributions.ops import Tensor, as_float
from erlmix_dist.bayes._workflow.groups import GROUP, from_group, to_group
from erlmix_dist.bayes._workflow.model import XI_SD, Priors
from erlmix_dist.bayes._workflow.netcdf import VERSION, check_version, write

FREE = "standardised"
_DRAWS = ("chain", "draw")
_SPREAD_DIMS = {
    "log_weights": ("component",),
    "tilts": ("term", "tilt"),
    "shifts": ("term",),
}
_NEGLIGIBLE = 1e-9


class RegressionPosterior(RegressionDraws):
    """What `bayes.sample` returns for a regression. `predict` gives what `risk` prices.

    Attributes
    ----------
    idata : ArviZ's own object
        Its posterior has `coefficients`, by `term`.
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
        return replace(
            fitted,
            coefficients=_flat(groups["posterior"]["coefficients"]),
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


def _effects(solution: Solution, point: Tensor) -> Tensor:
    """Each term's effect on the mean of the log loss, as `predictor_at` has it."""
    likelihood = solution.likelihood
    rows = likelihood.rows
    slopes = point[: likelihood.slope_count].reshape((likelihood.channels, rows.basis.size))
    on_mean_log = slopes[0]
    if likelihood.tilts:
        shape = shape_of(solution)
        curve = point[likelihood.slope_count : likelihood.slope_count + shape.grid.size]
        tilts = pt.dot(rows.basis.columns, slopes[1 : 1 + likelihood.tilts].T)
        weights = pt.special.softmax(curve + pt.dot(tilts, shape.grid.features), axis=1)
        on_mean_log += pt.dot(rows.projection, pt.dot(weights, shape.mean_logs))
    return pt.dot(rows.basis.to_coefficients, on_mean_log)


def _users_priors(solution: Solution, point: Tensor, priors: Mapping[str, Any]) -> Tensor:
    """The log density that they add to the fit's own penalties."""
    likelihood = solution.likelihood
    rows = likelihood.rows
    shape = shape_of(solution)
    effects = _effects(solution, point)
    is_slope = np.abs(rows.basis.constant) < _NEGLIGIBLE
    values = {name: effects[i] for i, name in enumerate(rows.design.names) if is_slope[i]}
    total = as_float(0.0)
    if shape.grid.has_tail:
        v = point[likelihood.slope_count + shape.grid.size]
        values["xi"] = pt.softplus(XI_SHARPNESS * v) / XI_SHARPNESS
        if shape.xi_prior is None:
            priors = {"xi": pm.Normal.dist(0.0, XI_SD), **priors}
        elif "xi" in priors:
            total -= shape.xi_prior.log_density(values["xi"])
    if unknown := priors.keys() - values.keys():
        raise ValueError(
            f"This regression takes no prior on {sorted(unknown)}. It takes one on {list(values)}."
        )
    return total + sum(pm.logp(prior, values[name]) for name, prior in priors.items())


def _warn_of_unidentified(regression: Regression, priors: Mapping[str, Any]) -> None:
    table = regression.coefficients
    terms = table.index[np.isinf(table.se)].difference([*priors, "Intercept"])
    if len(terms):
        warn(
            f"The data cannot identify {', '.join(terms)}, so their draws show the penalties and "
            "not the data. Give them priors of your own.",
            UndefinedWarning,
        )


class RegressionModel:
    """The PyMC model, whose log density is the fit's own penalised log-likelihood.

    Its one free variable is standardised by the fit's curvature, which spares NUTS the strong
    correlations.
    """

    def __init__(self, regression: Regression, priors: Priors) -> None:
        self.regression = regression
        self._solution = solution = solution_of(regression, "bayes.sample")
        self._axes = inverse_root(solution.objective.rough_curvature(solution.point))
        _warn_of_unidentified(regression, priors or {})
        with pm.Model() as self.model:
            free = as_float(pm.Flat(FREE, shape=solution.point.size))
            standardised = _Standardised(solution, self._axes)
            pm.Potential("penalised_likelihood", LogDensity(standardised)(free)[0])
            point = solution.point + pt.dot(self._axes, free)
            pm.Potential("prior", _users_priors(solution, point, priors or {}))
        self.start = {FREE: np.zeros(solution.point.size)}

    def posterior(self, groups: dict[str, xr.Dataset]) -> RegressionPosterior:
        """From the sampler's groups."""
        draws = groups["posterior"]
        points = self._solution.point + _flat(draws[FREE]) @ self._axes.T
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


class _Standardised:
    """The log density and its gradient, by steps along some axes from the maximum."""

    def __init__(self, solution: Solution, axes: Floats) -> None:
        self._solution = solution
        self._axes = axes

    def __call__(self, steps: Floats) -> tuple[float, Floats]:
        cost, gradient = self._solution.objective.cost(self._solution.point + self._axes @ steps)
        return -cost, -gradient @ self._axes
