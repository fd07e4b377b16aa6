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
from erlmix_dist.bayes._compat import Groups, InferenceData
from erlmix_dist.bayes._workflow.groups import (
    GROUP,
    POOLED_GROUP,
    from_group,
    labels_of,
    row_labels_of,
    to_group,
)
from erlmix_dist.bayes._workflow.model import OBSERVED, Priors
from erlmix_dist.bayes._workflow.model import model as model_of_fit
from erlmix_dist.bayes._workflow.netcdf import read_fit, stamped, write
from erlmix_dist.bayes._workflow.regression import RegressionPosterior
from erlmix_dist.bayes._workflow.severity import has_severity, read_severity
from erlmix_dist.bayes._workflow.wrapping import Parameter, read_model

# Added to the labels of pooled draws, so that xarray cannot pair them with NUTS's.
_POOLED_LABEL_OFFSET = 1_000_000


class Posterior(Draws):
    """Posterior draws of a loss distribution. Every `risk` function accepts it.

    `bayes.sample` returns one. To price the draws of your own model, wrap them. If it used
    `bayes.severity`, that is `Posterior(idata)`. Otherwise name the variables:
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
    scale : optional
        For a `bayes.severity` with a scale: those to price, given like `theta`. By default they
        are the model's named variable that was its scale, or was indexed to give it.

    Attributes
    ----------
    idata : ArviZ's own object
    fit : Fit or None
    pooled : bool
        Whether risk measures allow for the uncertainty in stages, order and threshold. If so they
        come from draws of their own, which `parameters` holds, and `fixed` prices the draws in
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
        scale: Parameter = None,
    ) -> None:
        groups = _compat.groups_of(idata)
        if "posterior" not in groups:
            raise ValueError(f"idata has no posterior group. It has: {', '.join(groups)}.")
        if theta is None and scales is not None:
            theta = 1.0
        body = {"weights": weights, "stages": stages, "theta": theta}
        tail = {"threshold": threshold, "tail_prob": tail_prob, "xi": xi, "sigma": sigma}
        is_splice = any(value is not None for value in tail.values())
        required = body | tail if is_splice else body
        missing = [name for name, value in required.items() if value is None]
        names_nothing = missing == list(body) and point_masses is None

        self.fit: Fit | None = None
        is_severity = names_nothing and has_severity(groups)
        if scale is not None and not is_severity:
            raise ValueError("scale is for the draws of a bayes.severity, with no other variables.")
        if is_severity and (GROUP not in groups or scale is not None):
            model, rows = read_severity(groups, scale)
            groups[GROUP] = stamped(to_group(model, groups["posterior"], rows), fit=None)
        if names_nothing and GROUP in groups:  # as in the `idata` of another Posterior
            self.fit = read_fit(groups[GROUP])
            groups = _truncated(groups, *checks.window(lower, upper))
        elif missing:
            raise ValueError(
                f"Posterior needs {', '.join(missing)}: a variable's name or a constant."
            )
        else:
            given = required | {"lower": lower, "upper": upper, "scales": scales}
            draws = groups["posterior"]
            model, rows = read_model(draws, given, point_masses, conditional=conditional)
            groups.pop(POOLED_GROUP, None)
            groups[GROUP] = stamped(to_group(model, draws, rows), fit=None)
        self.idata = _compat.from_groups(groups)
        self.pooled = POOLED_GROUP in groups
        self._priors: Priors = None
        self._user_model: pm.Model | None = None

    def __getstate__(self) -> dict[str, Any]:
        # PyMC's objects hold closures, which only cloudpickle takes.
        from_user = cloudpickle.dumps((self._priors, self._user_model))
        return {"idata": self.idata, "fit": self.fit, "pooled": self.pooled, "own": from_user}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.idata = state["idata"]
        self.fit = state["fit"]
        self.pooled = state["pooled"]
        self._priors, self._user_model = cloudpickle.loads(state["own"])

    def _group(self, pooled: bool) -> xr.Dataset:
        """The distributions of the pooled draws, or of NUTS's."""
        return _compat.groups_of(self.idata)[POOLED_GROUP if pooled else GROUP]

    @cached_property
    def _draws(self) -> LossModel:
        return from_group(self._group(self.pooled))

    def _priceable(self) -> LossModel:
        return self._draws

    def _coords(self) -> dict[str, np.ndarray]:
        labels = labels_of(self._group(self.pooled))
        if self.pooled:
            labels["draw"] = labels["draw"] + _POOLED_LABEL_OFFSET
        return labels

    def _caution(self, reach: Reach) -> str | None:
        if self.fit is None:
            return None
        return caution_on(self.fit, reach)

    def __repr__(self) -> str:
        chains, draws, *_ = self._sizes().values()
        kind = "pooled over" if self.pooled else "holding"
        return f"<Posterior: {chains} chains of {draws} draws, {kind} stages and threshold>"

    def _repr_html_(self) -> str:
        return draws_view(self)

    def _warnings(self) -> tuple[str, ...]:
        return tuple(json.loads(self._group(pooled=False).attrs.get("warnings", "[]")))

    def sel(self, **label: object) -> Posterior:
        """One row of draws that have several, by its label: `posterior.sel(group="north")`.

        Returns
        -------
        Posterior
            With one distribution for each draw, as `predictive`, `treaty` and the report need.
        """
        dim, position = self._row_position(label)
        groups = _compat.groups_of(self.idata)
        for name in ("posterior", GROUP):
            groups[name] = groups[name].isel({dim: position}, drop=True, missing_dims="ignore")
        return Posterior(_compat.from_groups(groups))

    @cached_property
    def fixed(self) -> Posterior:
        """The same posterior with risk measures for the draws in `idata.posterior`, one to one.

        Returns
        -------
        Posterior
            It shares this one's `idata`, and is not pooled.
        """
        twin = Posterior.__new__(Posterior)
        twin.idata = self.idata
        twin.fit = self.fit
        twin._priors = self._priors
        twin._user_model = self._user_model
        twin.pooled = False
        return twin

    @cached_property
    def predictive(self) -> Predictive:
        """The distribution of the next loss, averaged over the draws. `risk` accepts it.

        Its VaR is one number that allows for parameter uncertainty. The posterior of the VaR is a
        range for the true distribution's VaR.

        Returns
        -------
        Predictive
            One distribution, in the unit of the losses.
        """
        self._require_one_row("predictive")
        return Predictive(self._draws, self._caution)

    @cached_property
    def model(self) -> pm.Model:
        """The PyMC model with every row observed, for `pm.sample_posterior_predictive`.

        Returns
        -------
        pm.Model
            The model that you passed to `bayes.sample`, or else `bayes.model` of the fit.
        """
        fit = self._sampled_fit()
        if self._may_be_custom() and not self._priors and self._user_model is None:
            warn(
                "These draws may come from your own priors or model, which are not saved. This "
                "model has the default priors: the same likelihood and predictive draws, but not "
                "the same prior. Build yours with bayes.model(posterior.fit, priors=...).",
                ErlmixWarning,
            )
        return self._user_model or model_of_fit(fit, priors=self._priors)

    def _may_be_custom(self) -> bool:
        """Whether the draws may come from the user's priors or model."""
        custom = self._group(pooled=False).attrs.get("custom")
        if custom is None:  # files from before this was recorded had no pooling if they were
            return POOLED_GROUP not in _compat.groups_of(self.idata)
        return bool(custom)

    def _sampled_fit(self) -> Fit:
        """The fit whose likelihood gave these draws. Raises ValueError if there is none."""
        if self.fit is None:
            raise ValueError("These are the draws of a hand-built model: use PyMC's tools on it.")
        if self._group(pooled=False).attrs.get("truncated"):
            raise ValueError("These draws were truncated afterwards: use the original posterior.")
        return self.fit

    def compute_log_likelihood(self, *, expand_counts: bool = False) -> InferenceData:
        """Add the exact pointwise log-likelihood to `idata`, for `az.loo`.

        It takes 8 bytes for each draw and row. A row's entry is multiplied by its count. With
        `expand_counts` each loss gets an entry, so that `az.loo` leaves out one loss at a time.

        Returns
        -------
        InferenceData
            `idata` itself. Its `log_likelihood["loss"]` has shape (chain, draw, row), or (chain,
            draw, claim) with `expand_counts`.
        """
        data = require_fit(self._sampled_fit(), "compute_log_likelihood")
        values = pointwise_loglik(data, self.fixed._draws)
        if expand_counts:
            last_dim = "claim"
            values = np.repeat(values, data.counts.astype(np.int64), axis=1)
        else:
            last_dim = "row"
            values[:, data.counts == 0] = 0.0  # or an impossible row would give 0 * -inf
            values *= data.counts
        coords = coords_of(self.fixed)
        by_chain = values.reshape(*map(len, coords.values()), -1)
        array = xr.DataArray(by_chain, {**coords, last_dim: np.arange(by_chain.shape[-1])})
        _compat.set_group(self.idata, "log_likelihood", array.to_dataset(name=OBSERVED))
        return self.idata

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write ArviZ's NetCDF format, which `erlmix_dist.load` and `az.from_netcdf` both open."""
        write(self.idata, path)


def _truncated(groups: Groups, lower: float, upper: float) -> Groups:
    """The groups, with our two changed to be given that the loss is in [lower, upper]."""
    if lower == 0 and upper == np.inf:
        return groups
    for name in {GROUP, POOLED_GROUP} & groups.keys():
        group = groups[name]
        original = from_group(group)
        lowest = original.lower.min()
        highest = original.upper.max()
        if 0 < lower < lowest or highest < upper < np.inf:
            raise ValueError(
                f"The draws say nothing outside [{lowest:,.10g}, {highest:,.10g}], "
                "so lower and upper can only narrow that window."
            )
        narrowed = in_windows(original, lower, upper)
        if narrowed is not original:
            new_group = to_group(narrowed, group, row_labels_of(group))
            groups[name] = new_group.assign_attrs(group.attrs, truncated=1)
    return groups


def sampled(groups: Groups, fit: Fit, priors: Priors, user_model: pm.Model | None) -> Posterior:
    """What `bayes.sample` returns: it also knows the fit's data, and the model that was sampled."""
    filled = {name: group for name, group in groups.items() if group.data_vars}
    posterior = Posterior(_compat.from_groups(filled))
    posterior.fit = fit
    posterior._priors = priors
    posterior._user_model = user_model
    return posterior


def load_posterior(path: Path, data: Losses | None) -> Posterior | RegressionPosterior:
    """The posterior in a file. Any `data` are given to its fit, which is saved without them."""
    try:
        idata = _compat.read_netcdf(path)
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or is not ArviZ's NetCDF format: {error}") from None
    groups = _compat.groups_of(idata)
    if GROUP not in groups:
        raise ValueError(
            f"{path} was not written by Posterior.save. Open it with az.from_netcdf, and name its "
            "variables in bayes.Posterior(idata, weights=..., stages=..., theta=...)."
        )
    if "regression" in groups[GROUP].attrs:
        if data is not None:
            raise ValueError(f"{path} holds a regression's draws, which need no data.")
        return RegressionPosterior(idata)
    try:
        posterior = Posterior(idata)
        inner_model(posterior)  # reads the draws now, so that any damage shows here
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}.") from None
    if data is not None:
        if posterior.fit is None:
            raise ValueError(f"{path} holds the draws of a hand-built model, which takes no data.")
        posterior.fit = posterior.fit.with_data(data)
    return posterior
