"""Posterior draws that the risk measures can price."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from erlmix_dist import _checks
from erlmix_dist._draws import Draws
from erlmix_dist._kernels.spliced import CUT, LOWER, SIGMA, TAIL_PROB, THETA, UPPER, XI
from erlmix_dist._law import Law, log, normalise, window_log_masses
from erlmix_dist._predictive import Predictive
from erlmix_dist.bayes import _compat, _model
from erlmix_dist.bayes._storage import read_fit, stamped, write
from erlmix_dist.em._result import Fit, require_fit

GROUP, POOLED_GROUP = "erlmix", "erlmix_pooled"
_COLUMNS = {
    "theta": THETA,
    "lower": LOWER,
    "upper": UPPER,
    "threshold": CUT,
    "tail_prob": TAIL_PROB,
    "xi": XI,
    "sigma": SIGMA,
}


def to_group(law: Law, like: xr.Dataset) -> xr.Dataset:
    """A law's parameters as an ArviZ group, with the chains and draws of `like`."""
    shape, dims = (like.sizes["chain"], like.sizes["draw"]), ("chain", "draw")
    variables: dict[str, Any] = {
        name: (dims, law.par[:, i].reshape(shape)) for name, i in _COLUMNS.items()
    }
    for name, values in (("log_truncated_weights", law.log_shares), ("stages", law.stages)):
        variables[name] = ((*dims, "component"), values.reshape(*shape, -1))
    return xr.Dataset(variables, coords={name: like[name].to_numpy() for name in dims})


def _from_group(group: xr.Dataset) -> Law:
    group = group.transpose("chain", "draw", ...)
    order = group.sizes["component"]
    mixture = [
        group[name].to_numpy().reshape(-1, order) for name in ("log_truncated_weights", "stages")
    ]
    return Law.build(*mixture, **{name: group[name].to_numpy().ravel() for name in _COLUMNS})


def read_law(posterior: xr.Dataset, given: dict[str, Any]) -> Law:
    """The law of each draw, from parameters that are names, DataArrays or constants."""
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])

    def draws(name: str, vector: bool = False) -> np.ndarray:
        value = given[name]
        if isinstance(value, str):
            if value not in posterior:
                raise ValueError(
                    f"{name}={value!r} is not in the posterior: {list(posterior.data_vars)}."
                )
            value = posterior[value]
        if isinstance(value, xr.DataArray):
            value = value.broadcast_like(posterior["chain"] * posterior["draw"])
            value = value.transpose("chain", "draw", ...).to_numpy()
        else:
            value = _checks.floats(name, value)[None, None]
        if value.ndim != 2 + vector:
            raise ValueError(
                f"{name} must have {'one dimension' if vector else 'no dimensions'} beside chain "
                "and draw. If it varies by row, pass the one row to price, chosen with .isel()."
            )
        if np.isnan(value).any():
            raise ValueError(
                f"{name} has NaN draws, or its chains and draws are not the posterior's."
            )
        return np.broadcast_to(value, shape + value.shape[2:]).reshape(-1, *value.shape[2:])

    key = "truncated_weights" if "truncated_weights" in given else "weights"
    shares, stages = (
        log(_checks.weights(key, draws(key, True))),
        _checks.stages(draws("stages", True)),
    )
    if shares.shape != stages.shape:
        raise ValueError(f"There are {shares.shape[1]} weights but {stages.shape[1]} stages.")
    scalars = {name: draws(name) for name in _COLUMNS if name in given}
    theta, lower, upper = scalars["theta"], scalars["lower"], scalars["upper"]
    cut = scalars.get("threshold", upper)
    valid = (theta > 0) & (lower >= 0) & (lower < cut)
    if "threshold" in scalars:
        valid &= (
            (cut < upper) & (scalars["sigma"] > 0) & (np.abs(scalars["tail_prob"] - 0.5) <= 0.5)
        )
    if not valid.all():
        raise ValueError(
            "Some draws break: theta > 0, sigma > 0, 0 <= tail_prob <= 1, "
            "or lower < threshold < upper."
        )
    if key == "weights":
        shares = normalise(shares + window_log_masses(stages, theta, lower, cut))
    return Law.build(shares, stages, **scalars)


class Posterior(Draws):
    """Posterior draws of a loss distribution. Every `risk` function accepts it.

    `bayes.sample` returns one. To price the draws of your own model, wrap them:
    `Posterior(idata, weights="w", stages=[2, 7], theta="theta", lower=1)`.

    Parameters
    ----------
    idata : what `pm.sample` returned
        It is not changed. The `idata` of another `Posterior` needs no other argument.
    weights, stages, theta, lower, upper, threshold, tail_prob, xi, sigma
        Each is the name of a posterior variable, a `DataArray` over chain and draw, or a constant.
        The last four make a splice.

    Attributes
    ----------
    idata : ArviZ's own object
    fit : Fit or None
    pooled : bool
        Whether risk measures allow for the uncertainty in stages, order and threshold. If so they
        come from draws of their own, and `fixed` prices the draws in `idata.posterior`.
    """

    def __init__(
        self,
        idata: Any,
        *,
        weights: Any = None,
        stages: Any = None,
        theta: Any = None,
        lower: Any = 0.0,
        upper: Any = np.inf,
        threshold: Any = None,
        tail_prob: Any = None,
        xi: Any = None,
        sigma: Any = None,
    ) -> None:
        groups = _compat.groups_of(idata)
        if "posterior" not in groups:
            raise ValueError(f"idata has no posterior group. It has: {', '.join(groups)}.")
        body = {"weights": weights, "stages": stages, "theta": theta}
        tail = {"threshold": threshold, "tail_prob": tail_prob, "xi": xi, "sigma": sigma}
        given = body | (tail if any(value is not None for value in tail.values()) else {})
        missing = [name for name, value in given.items() if value is None]
        self.fit: Fit | None = None
        if missing == list(body) and GROUP in groups:
            self.fit = read_fit(groups[GROUP])
        elif missing:
            raise ValueError(
                f"Posterior needs {', '.join(missing)}: a variable's name or a constant."
            )
        else:
            law = read_law(groups["posterior"], given | {"lower": lower, "upper": upper})
            groups.pop(POOLED_GROUP, None)
            groups[GROUP] = stamped(to_group(law, groups["posterior"]), None)
        self.idata = _compat.from_groups(groups)
        self.pooled = POOLED_GROUP in groups
        self._priors: Any = None
        self._own_model: Any = None

    def _group(self, pooled: bool) -> xr.Dataset:
        return _compat.groups_of(self.idata)[POOLED_GROUP if pooled else GROUP]

    @cached_property
    def _law(self) -> Law:
        return _from_group(self._group(self.pooled))

    def _priceable(self) -> Law:
        return self._law

    def _coords(self) -> dict[str, np.ndarray]:
        return {name: self._group(False)[name].to_numpy() for name in ("chain", "draw")}

    def _caution(self, start: float, end: float) -> str | None:
        return None if self.fit is None else self.fit._caution(start, end)

    def __repr__(self) -> str:
        chains, draws = map(len, self._coords().values())
        kind = "pooled over" if self.pooled else "holding"
        return f"<Posterior: {chains} chains of {draws} draws, {kind} stages and threshold>"

    @cached_property
    def fixed(self) -> Posterior:
        """The same posterior with risk measures for the draws in `idata.posterior`, one to one."""
        twin = Posterior.__new__(Posterior)
        vars(twin).update({key: value for key, value in vars(self).items() if key != "_law"})
        twin.pooled = False
        return twin

    @cached_property
    def predictive(self) -> Predictive:
        """The distribution of the next loss, averaged over the draws. `risk` accepts it.

        Its VaR is one number that allows for parameter uncertainty. The posterior of the VaR is a
        range for the true distribution's VaR.
        """
        return Predictive(self._law, self._caution)

    @cached_property
    def model(self) -> Any:
        """The PyMC model with every row observed, for `pm.sample_posterior_predictive`."""
        return self._own_model or _model.model(self._own_fit(), priors=self._priors)

    def _own_fit(self) -> Fit:
        if self.fit is None:
            raise ValueError("These are the draws of a hand-built model: use PyMC's tools on it.")
        return self.fit

    def compute_log_likelihood(self, *, expand_counts: bool = False) -> Any:
        """Add the exact pointwise log-likelihood to `idata`, for `az.loo`, and return `idata`.

        It takes 8 bytes for each draw and row. A row's entry is multiplied by its count. With
        `expand_counts` each loss gets an entry, so that `az.loo` leaves out one loss at a time.
        """
        data = require_fit(self._own_fit(), "compute_log_likelihood")
        values = data._pointwise(self.fixed._law)
        if expand_counts:
            values = np.repeat(values, data.counts.astype(np.int64), axis=1)
        else:
            values[:, data.counts == 0] = 0.0
            values *= data.counts
        coords, name = self._coords(), "claim" if expand_counts else "row"
        shaped = values.reshape(*map(len, coords.values()), -1)
        array = xr.DataArray(shaped, {**coords, name: np.arange(shaped.shape[-1])})
        _compat.set_group(self.idata, "log_likelihood", array.to_dataset(name=_model.OBSERVED))
        return self.idata

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write ArviZ's NetCDF format, which `erlmix_dist.load` and `az.from_netcdf` both open."""
        write(self.idata, path)
