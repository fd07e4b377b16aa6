"""The posterior of a regression, with the stages and the threshold of its shape held."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from erlmix_dist._regression.estimates import Estimates, resumed
from erlmix_dist._regression.likelihood import held_masses
from erlmix_dist._regression.prediction import Predictor
from erlmix_dist._regression.result import (
    Regression,
    RegressionDraws,
    from_json,
    log_scales_of,
    predictor_of,
    rows_of,
    to_json,
)
from erlmix_dist._regression.shape import SHARPNESS, Shape
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes import _compat
from erlmix_dist.bayes._distributions.ops import Mixture, Tensor, as_float, log_term
from erlmix_dist.bayes._workflow.groups import GROUP, from_group, to_group
from erlmix_dist.bayes._workflow.model import LOG_SCALE_SD, XI_SD, Priors
from erlmix_dist.bayes._workflow.netcdf import VERSION, check_version, write

FREE = "standardised"
_SLOPE_SD = 2.5  # of the effect of one standard deviation of a covariate, on the log loss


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
        groups, own = _compat.groups_of(self.idata), predictor_of(self.regression)
        coefficients = groups["posterior"]["coefficients"].transpose("chain", "draw", ...)
        flat = coefficients.to_numpy().reshape(-1, len(own.design.names))
        return replace(own, coefficients=flat, shapes=from_group(groups[GROUP]))

    def _draws(self) -> Predictor:
        return self._predictor

    def _coords(self) -> dict[str, np.ndarray]:
        group = _compat.groups_of(self.idata)[GROUP]
        return {name: group[name].to_numpy() for name in ("chain", "draw")}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write ArviZ's NetCDF format, which `erlmix_dist.load` and `az.from_netcdf` both open."""
        write(self.idata, path)


class _Graph:
    """`Shape` and `Likelihood` as tensors."""

    def __init__(self, estimates: Estimates, point: Tensor) -> None:
        self.rows, shape = estimates.rows, estimates.shape
        first, order = self.rows.basis.columns.shape[1], shape.stages.size
        self.slopes, self.odds = point[:first], point[first + shape.start.size :]
        vector = self.vector = point[first : first + shape.start.size]
        scales, none = pt.exp(vector[order : order + shape.scale_count]), as_float(np.empty(0))
        theta, scales = (scales[0], none) if shape.scale_count == 1 else (1.0, scales)
        self.mixture = Mixture(vector[:order], as_float(shape.stages), scales)
        self.par, self.xi = (theta, np.inf, -np.inf, 0.0, 1.0), None
        if shape.has_tail:
            self.xi, cut = pt.softplus(SHARPNESS * vector[-2]) / SHARPNESS, shape.threshold
            log_tail = self._term(cut, cut, True) + vector[-1] if cut else 0.0
            self.par = (theta, cut, log_tail, self.xi, pt.exp(vector[-1]))

    def _term(self, left: Tensor, right: Tensor, points: bool = False) -> Tensor:
        return log_term(left, right, self.par, self.mixture, points)

    def _scaled(self, left: Floats, right: Floats, shrink: Tensor, points: bool = False) -> Tensor:
        if not np.any(left) and np.isinf(right).all():
            return self._term(0.0, np.inf)
        finite = np.where(right < np.inf, right, 0.0) * shrink  # inf has no gradient
        return self._term(left * shrink, pt.switch(right < np.inf, finite, np.inf), points)

    def loglik(self) -> Tensor:
        rows, used = self.rows, np.flatnonzero(self.rows.counts)
        log_scales = pt.dot(rows.basis.columns[used], self.slopes) + rows.offset[used]
        shrink, (left, right) = pt.exp(-log_scales), (end[used] for end in rows.ends)
        # A loss on a point mass has no use for a density, which may be 0 there.
        left, right = (np.where(rows.scaled[used], end, 1.0) for end in (left, right))
        seen = self._scaled(left, right, shrink, True) - log_scales * (left == right)
        window = self._scaled(rows.data.lower[used], rows.data.upper[used], shrink)
        if rows.places.size:
            lower, upper = map(np.asarray, rows.window)
            whole, odds = self._scaled(lower, upper, shrink), pt.exp(self.odds)
            inside, within = (pt.dot(held.astype(float), odds) for held in held_masses(rows, used))
            seen = pt.log(pt.exp(seen - whole) * rows.scaled[used] + inside + 1e-300)
            window = pt.log(pt.exp(window - whole) + within + 1e-300)
        return (rows.counts[used] * (seen - window)).sum()


def _prior(graph: _Graph, shape: Shape, given: Mapping[str, Tensor]) -> Tensor:
    rows, order, tail = graph.rows, shape.stages.size, 2 * shape.has_tail
    basis, names = rows.basis, rows.design.names
    coefficients = pt.dot(basis.to_coefficients, graph.slopes)
    values = {
        name: coefficients[i] for i, name in enumerate(names) if abs(basis.constant[i]) < 1e-9
    }
    if unknown := set(given) - {*values, *["xi"] * shape.has_tail}:
        raise ValueError(
            f"This regression takes no prior on {sorted(unknown)}. It takes one on "
            f"{[*values, *['xi'] * shape.has_tail]}."
        )
    # A scale of a component's own stays within its width, so that components keep their places.
    own = 0.5 / np.sqrt(shape.stages) if shape.scale_count > 1 else [LOG_SCALE_SD]
    widths = np.r_[np.full(order, LOG_SCALE_SD), own, [np.inf, LOG_SCALE_SD][:tail]]
    total = -(((graph.vector - shape.start) / widths) ** 2).sum() / 2
    total -= ((graph.slopes / _SLOPE_SD) ** 2).sum() / 2
    if rows.places.size:  # a flat Dirichlet, in the log odds
        total += graph.odds.sum() - (rows.places.size + 1) * pt.log1p(pt.exp(graph.odds).sum())
    if shape.has_tail:
        if "xi" in given or shape.xi_prior is None:
            total += pm.logp(given.get("xi", pm.Normal.dist(0.0, XI_SD)), graph.xi)
        else:
            total += shape.xi_prior.log_density(graph.xi)
        total -= pt.softplus(-SHARPNESS * graph.vector[-2])
    return total + sum(pm.logp(given[name], values[name]) for name in given if name != "xi")


class RegressionModel:
    """The PyMC model. Its one free variable is standardised by the fit's own covariance, which
    spares NUTS the strong correlations."""

    def __init__(self, regression: Regression, priors: Priors) -> None:
        rows = rows_of(regression, "bayes.sample")
        own, log_scales = predictor_of(regression), log_scales_of(regression, rows)
        self.regression, (self._estimates, centre) = regression, resumed(own, log_scales, rows)
        information = self._estimates.outer_information(centre, pooled=0.02)
        sizes, axes = np.linalg.eigh(information + np.eye(centre.size))
        self._centre, self._root = centre, axes / np.sqrt(sizes)
        with pm.Model() as self.model:
            free = pm.Flat(FREE, shape=centre.size)
            graph = _Graph(self._estimates, centre + pt.dot(self._root, as_float(free)))
            pm.Potential("prior", _prior(graph, self._estimates.shape, priors or {}))
            pm.Potential("likelihood", graph.loglik())
        self.start = {FREE: np.zeros(centre.size)}

    def posterior(self, groups: dict[str, xr.Dataset]) -> RegressionPosterior:
        """From the sampler's groups."""
        draws, names = groups["posterior"], predictor_of(self.regression).design.names
        free = draws[FREE].transpose("chain", "draw", ...).to_numpy()
        points = self._centre + free.reshape(-1, self._centre.size) @ self._root.T
        coefficients, shapes = self._estimates.read(points, self._centre)
        group = to_group(shapes, draws)
        found = {
            "coefficients": (("chain", "draw", "term"), coefficients.reshape(*free.shape[:2], -1))
        }
        draws = draws.assign(found).assign_coords(term=list(names))
        groups = groups | {
            "posterior": draws.assign(xi=group["xi"]) if shapes.tail else draws,
            GROUP: group.assign_attrs(format_version=VERSION, regression=to_json(self.regression)),
        }
        idata = _compat.from_groups({name: g for name, g in groups.items() if g.data_vars})
        return RegressionPosterior(idata, self.regression)
