"""Posterior draws that the risk measures can price."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from erlmix_dist._data.logliks import pointwise_loglik
from erlmix_dist._data.observations import Losses
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.windows import in_windows
from erlmix_dist._results.cautions import Reach, caution_on
from erlmix_dist._results.draws import Draws, coords_of
from erlmix_dist._results.fit import Fit, require_fit
from erlmix_dist._results.predictive import Predictive
from erlmix_dist._results.views import draws_view
from erlmix_dist._support import checks
from erlmix_dist._support.warnings import ErlmixWarning, warn
from erlmix_dist.bayes import _compat
from erlmix_dist.bayes._compat import InferenceData
from erlmix_dist.bayes._workflow import model as models
from erlmix_dist.bayes._workflow.groups import GROUP, POOLED_GROUP, from_group, labels_of, to_group
from erlmix_dist.bayes._workflow.netcdf import read_fit, stamped, write
from erlmix_dist.bayes._workflow.regression import RegressionPosterior
from erlmix_dist.bayes._workflow.wrapping import read_model

# A posterior variable's name, its draws, or a constant.
Parameter = str | xr.DataArray | ArrayLike | None
# Added to the labels of pooled draws, so that xarray cannot pair them with NUTS's.
_POOLED_LABELS = 1_000_000


class Posterior(Draws):
    """Posterior draws of a loss distribution. Every `risk` function accepts it.

    `bayes.sample` returns one. To price the draws of your own model, wrap them:
    `Posterior(idata, weights="w", stages=[2, 7], theta="theta", lower=1)`.

    Parameters
    ----------
    idata : what `pm.sample` returned
        It is not changed. The `idata` of another `Posterior` needs no other argument, and
        takes only `lower` and `upper`, which truncate its draws.
    weights, stages, theta, lower, upper, threshold, tail_prob, xi, sigma
        Each is the name of a posterior variable, a `DataArray` over chain and draw, or a constant.
        The last four make a splice. Any that have one more dimension, such as a regression's
        rows, give a distribution for each entry, and `risk` keeps that dimension.
    scales, point_masses
        As in `bayes.ErlangMixture`, with values like the above: `point_masses={0: "p_zero"}`.
    conditional : bool, optional
        Whether `tail_prob` and the point masses are already given that the loss is in [lower,
        upper]. They are if you gave the bounds to `ErlangGPD` or `ErlangMixture` itself. They are
        not if you truncated with `pm.Truncated` or `observe`, which is assumed, with a warning.

    Attributes
    ----------
    idata : ArviZ's own object
    fit : Fit or None
    pooled : bool
        Whether risk measures allow for the uncertainty in stages, order and threshold. If so they
        come from chains of their own, which `parameters` holds, and `fixed` prices the draws in
        `idata.posterior`.
    """

    def __init__(
        self,
        idata: InferenceData,
        *,
        weights: Parameter = None,
        stages: Parameter = None,
        theta: Parameter = None,
        lower: Parameter = 0.0,
        upper: Parameter = np.inf,
        threshold: Parameter = None,
        tail_prob: Parameter = None,
        xi: Parameter = None,
        sigma: Parameter = None,
        scales: Parameter = None,
        point_masses: Mapping[float, Parameter] | None = None,
        conditional: bool | None = None,
    ) -> None:
        groups = _compat.groups_of(idata)
        if "posterior" not in groups:
            raise ValueError(f"idata has no posterior group. It has: {', '.join(groups)}.")
        theta = 1.0 if theta is None and scales is not None else theta
        body = {"weights": weights, "stages": stages, "theta": theta}
        tail = {"threshold": threshold, "tail_prob": tail_prob, "xi": xi, "sigma": sigma}
        given = body | (tail if any(value is not None for value in tail.values()) else {})
        missing = [name for name, value in given.items() if value is None]
        self.fit: Fit | None = None
        if missing == list(body) and GROUP in groups and point_masses is None:
            self.fit = read_fit(groups[GROUP])
            groups = _truncated(groups, lower, upper)
        elif missing:
            raise ValueError(
                f"Posterior needs {', '.join(missing)}: a variable's name or a constant."
            )
        else:
            more = {"lower": lower, "upper": upper, "scales": scales, "point_masses": point_masses}
            draws, rows = read_model(groups["posterior"], given | more, conditional)
            groups.pop(POOLED_GROUP, None)
            groups[GROUP] = stamped(to_group(draws, groups["posterior"], rows), None)
        self.idata = _compat.from_groups(groups)
        self.pooled = POOLED_GROUP in groups
        self._priors: models.Priors = None
        self._own_model: pm.Model | None = None

    def __getstate__(self) -> dict[str, Any]:
        # PyMC's objects hold closures, which only cloudpickle takes.
        own = cloudpickle.dumps((self._priors, self._own_model))
        return {"idata": self.idata, "fit": self.fit, "pooled": self.pooled, "own": own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.idata, self.fit, self.pooled = state["idata"], state["fit"], state["pooled"]
        self._priors, self._own_model = cloudpickle.loads(state["own"])

    def _group(self, pooled: bool) -> xr.Dataset:
        return _compat.groups_of(self.idata)[POOLED_GROUP if pooled else GROUP]

    @cached_property
    def _draws(self) -> LossModel:
        return from_group(self._group(self.pooled))

    def _priceable(self) -> LossModel:
        return self._draws

    def _coords(self) -> dict[str, np.ndarray]:
        labels = labels_of(self._group(self.pooled))
        return labels | {"draw": labels["draw"] + _POOLED_LABELS} if self.pooled else labels

    def _caution(self, reach: Reach) -> str | None:
        return None if self.fit is None else caution_on(self.fit, reach)

    def __repr__(self) -> str:
        chains, draws, *_ = self._sizes().values()
        kind = "pooled over" if self.pooled else "holding"
        return f"<Posterior: {chains} chains of {draws} draws, {kind} stages and threshold>"

    def _repr_html_(self) -> str:
        return draws_view(self)

    def _warnings(self) -> tuple[str, ...]:
        return tuple(json.loads(self._group(False).attrs.get("warnings", "[]")))

    @cached_property
    def fixed(self) -> Posterior:
        """The same posterior with risk measures for the draws in `idata.posterior`, one to one."""
        twin = Posterior.__new__(Posterior)
        vars(twin).update(
            {key: vars(self)[key] for key in ("idata", "fit", "_priors", "_own_model")}
        )
        twin.pooled = False
        return twin

    @cached_property
    def predictive(self) -> Predictive:
        """The distribution of the next loss, averaged over the draws. `risk` accepts it.

        Its VaR is one number that allows for parameter uncertainty. The posterior of the VaR is a
        range for the true distribution's VaR.
        """
        self._require_one_row("predictive")
        return Predictive(self._draws, self._caution)

    @cached_property
    def model(self) -> pm.Model:
        """The PyMC model with every row observed, for `pm.sample_posterior_predictive`."""
        fit, custom = self._own_fit(), self._group(False).attrs.get("custom")
        # Files from before this was recorded had pooling off if they had priors of their own.
        custom = custom or (custom is None and POOLED_GROUP not in _compat.groups_of(self.idata))
        if custom and not self._priors and self._own_model is None:
            warn(
                "These draws may come from your own priors or model, which are not saved. This "
                "model has the default priors: the same likelihood and predictive draws, but not "
                "the same prior. Build yours with bayes.model(posterior.fit, priors=...).",
                ErlmixWarning,
            )
        return self._own_model or models.model(fit, priors=self._priors)

    def _own_fit(self) -> Fit:
        if self.fit is None:
            raise ValueError("These are the draws of a hand-built model: use PyMC's tools on it.")
        if self._group(False).attrs.get("truncated"):
            raise ValueError("These draws were truncated afterwards: use the original posterior.")
        return self.fit

    def compute_log_likelihood(self, *, expand_counts: bool = False) -> InferenceData:
        """Add the exact pointwise log-likelihood to `idata`, for `az.loo`, and return `idata`.

        It takes 8 bytes for each draw and row. A row's entry is multiplied by its count. With
        `expand_counts` each loss gets an entry, so that `az.loo` leaves out one loss at a time.
        """
        data = require_fit(self._own_fit(), "compute_log_likelihood")
        values = pointwise_loglik(data, self.fixed._draws)
        if expand_counts:
            values = np.repeat(values, data.counts.astype(np.int64), axis=1)
        else:
            values[:, data.counts == 0] = 0.0
            values *= data.counts
        coords, name = coords_of(self.fixed), "claim" if expand_counts else "row"
        shaped = values.reshape(*map(len, coords.values()), -1)
        array = xr.DataArray(shaped, {**coords, name: np.arange(shaped.shape[-1])})
        _compat.set_group(self.idata, "log_likelihood", array.to_dataset(name=models.OBSERVED))
        return self.idata

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write ArviZ's NetCDF format, which `erlmix_dist.load` and `az.from_netcdf` both open."""
        write(self.idata, path)


def _truncated(groups: dict[str, xr.Dataset], lower: Any, upper: Any) -> dict[str, xr.Dataset]:
    """Our groups, given that the loss is in this window."""
    low, high = checks.window(lower, upper)
    for name in {GROUP, POOLED_GROUP} & groups.keys() if low or high < np.inf else ():
        group, whole = groups[name], from_group(groups[name])
        if 0 < low < whole.lower.min() or whole.upper.max() < high < np.inf:
            raise ValueError(
                f"The draws say nothing outside [{whole.lower.min():,.10g}, "
                f"{whole.upper.max():,.10g}], so lower and upper can only narrow that window."
            )
        if (model := in_windows(whole, low, high)) is not whole:
            rows = dict(list(labels_of(group).items())[2:])
            groups[name] = to_group(model, group, rows).assign_attrs(group.attrs, truncated=1)
    return groups


def sampled(
    groups: dict[str, xr.Dataset], fit: Fit, priors: models.Priors, own_model: pm.Model | None
) -> Posterior:
    """What `bayes.sample` returns: it also knows the fit's data, and the model that was sampled."""
    posterior = Posterior(_compat.from_groups({k: g for k, g in groups.items() if g.data_vars}))
    posterior.fit, posterior._priors, posterior._own_model = fit, priors, own_model
    return posterior


def load_posterior(path: Path, data: Losses | None) -> Posterior | RegressionPosterior:
    """The `Posterior` in a file."""
    try:
        idata = _compat.read_netcdf(path)
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or is not ArviZ's NetCDF format: {error}") from None
    if GROUP not in _compat.groups_of(idata):
        raise ValueError(
            f"{path} was not written by Posterior.save. Open it with az.from_netcdf, and name its "
            "variables in bayes.Posterior(idata, weights=..., stages=..., theta=...)."
        )
    if "regression" in _compat.groups_of(idata)[GROUP].attrs:
        if data is not None:
            raise ValueError(f"{path} holds a regression's draws, which need no data.")
        return RegressionPosterior(idata)
    try:
        posterior = Posterior(idata)
        inner_model(posterior)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}.") from None
    if data is not None:
        if posterior.fit is None:
            raise ValueError(f"{path} holds the draws of a hand-built model, which takes no data.")
        posterior.fit = posterior.fit.with_data(data)
    return posterior
