"""From a fit to a posterior in one call."""

import json
from typing import Any, overload

import numpy as np
import xarray as xr

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import Tail
from erlmix_dist._regression.result import Regression
from erlmix_dist._results.fit import Fit, modelled_rows, provenance, require_fit
from erlmix_dist._support.warnings import ConvergenceWarning, overheard, warn
from erlmix_dist.bayes import _compat
from erlmix_dist.bayes._workflow import model as models
from erlmix_dist.bayes._workflow import pooling
from erlmix_dist.bayes._workflow.groups import GROUP, POOLED_GROUP, from_group, shape_of, to_group
from erlmix_dist.bayes._workflow.mixing import Mixing
from erlmix_dist.bayes._workflow.netcdf import stamped
from erlmix_dist.bayes._workflow.nodes import compressed
from erlmix_dist.bayes._workflow.posterior import Posterior, sampled
from erlmix_dist.bayes._workflow.priors import UserPriors, start_within
from erlmix_dist.bayes._workflow.regression import RegressionModel, RegressionPosterior
from erlmix_dist.bayes._workflow.wrapping import read_model

ACCURACY = 0.01  # of the compression, between the search's and the final fit's
MAX_ERROR = 0.05  # how much the compression's error may vary between draws, in log-likelihood


@overload
def sample(
    fit: Fit, *, priors: models.Priors = ..., pool: bool | None = ..., **options: Any
) -> Posterior: ...
@overload
def sample(
    fit: Regression, *, priors: models.Priors = ..., **options: Any
) -> RegressionPosterior: ...
def sample(
    fit: Fit | Regression, *, priors: models.Priors = None, pool: bool | None = None, **options: Any
) -> Posterior | RegressionPosterior:
    """Sample the posterior of `bayes.model(fit)` with NUTS, starting at the EM estimate.

    The sampler sees a compressed likelihood, whose error is checked at draws afterwards. It warns
    about divergences, and about an R-hat of 1.01 or more or a bulk ESS below 400, both in NUTS's
    parameters and in the VaR and TVaR of the draws that `risk` prices.

    Parameters
    ----------
    fit : Fit or Regression
    priors : dict, optional
        As for `bayes.model`. A regression takes them for `xi` and for its terms, by name.
    pool : bool, optional
        Whether risk measures also allow for the uncertainty in the stages, the order and the
        threshold, without which their intervals are too narrow. This is the default, except with
        your own `model`, and for a regression.
    **options
        For `pm.sample`. The defaults here are 4 chains and `target_accept=0.9`. `model` may be a
        `bayes.model(fit)` that you have added to, and is then sampled as it stands.

    Examples
    --------
    >>> from erlmix_dist import em, risk
    >>> fit = em.fit(np.random.default_rng(0).gamma(3, 100, 300))
    >>> posterior = sample(fit, random_seed=1, progressbar=False)
    >>> risk.value_at_risk(posterior, 0.99).dims
    ('chain', 'draw')
    """
    own_model = options.pop("model", None)
    if options.get("return_inferencedata") is False:
        raise ValueError("bayes.sample always returns a Posterior, whose .idata is ArviZ's object.")
    idata_options = dict(options.pop("idata_kwargs", None) or {})
    pointwise = idata_options.pop("log_likelihood", False)
    options = {"chains": 4, **options, **({"idata_kwargs": idata_options} if idata_options else {})}
    if not {"step", "nuts", "nuts_sampler_kwargs"} & set(options):
        options.setdefault("target_accept", 0.9)
    if isinstance(fit, Regression):
        if pool or pointwise or own_model is not None:
            raise ValueError("A regression's posterior takes no pool, model or log_likelihood.")
        return _sample_regression(fit, priors, options)
    require_fit(fit, "bayes.sample")
    if own_model is not None:
        if priors:
            raise ValueError("Give priors to bayes.model when you build the model, not here.")
        if pool:
            raise ValueError("pool=True cannot go with model, whose additions only NUTS sees.")
        models.check_belongs(own_model, fit)
    pooled = own_model is None if pool is None else pool
    posterior = _sample_fit(fit, priors, own_model, pooled, options)
    if pointwise:
        posterior.compute_log_likelihood()
    return posterior


def _sample_regression(
    regression: Regression, priors: models.Priors, options: dict[str, Any]
) -> RegressionPosterior:
    built = RegressionModel(regression, priors)
    posterior = built.posterior(
        _compat.groups_of(_compat.sample_from(built.model, built.start, options))
    )
    groups = _compat.groups_of(posterior.idata)
    _report(groups, ["coefficients"], from_group(groups[GROUP]))
    return posterior


def _sample_fit(
    fit: Fit, priors: models.Priors, own_model: Any, pooled: bool, options: dict[str, Any]
) -> Posterior:
    data = modelled_rows(fit)
    if options.get("var_names") is not None:  # pricing needs every parameter
        needed = [*models.free_names(fit), *["sigma"] * provenance(fit).pareto]
        options["var_names"] = list(dict.fromkeys([*options["var_names"], *needed]))

    nodes, offset = compressed(merged_rows(data), model_of(fit.dist), ACCURACY)
    built = own_model or models.compressed_model(fit, nodes, offset, priors)
    groups = _compat.groups_of(_compat.sample_from(built, start_within(fit, priors), options))
    draws = groups["posterior"]
    fixed = _model_of_draws(fit, draws)
    custom = "model" if own_model is not None else ", ".join(priors or ())
    groups[GROUP] = stamped(to_group(fixed, draws), fit).assign_attrs(custom=custom)
    if own_model is None:
        rows = {"row": np.arange(len(data))}
        groups["observed_data"] = xr.Dataset({models.OBSERVED: ("row", np.array(data.left))}, rows)
        groups[GROUP].attrs["compression_error"] = _compression_error(
            merged_rows(data), nodes, offset, fixed
        )
    priced = fixed
    if pooled:
        rng, shape = np.random.default_rng(options.get("random_seed")), shape_of(draws)
        own = UserPriors.of(priors, draws)
        priced = pooling.pool(fit, shape, rng, priors=own, masses=fixed.masses)
        groups[POOLED_GROUP] = to_group(priced, draws)
    with overheard() as heard:
        _report(groups, models.free_names(fit), priced)
    groups[GROUP].attrs["warnings"] = json.dumps(heard)
    return sampled(groups, fit, priors, own_model)


def _model_of_draws(fit: Fit, draws: xr.Dataset) -> LossModel:
    dist, own = fit.dist, model_of(fit.dist)
    names = [
        "truncated_weights",
        "stages",
        "theta",
        "lower",
        "upper",
        *(Tail._fields if own.tail else ()),
    ]
    drawn = {*models.free_names(fit), "sigma"}
    given: dict[str, Any] = {name: name if name in drawn else getattr(dist, name) for name in names}
    if own.separate:
        given |= {"theta": 1.0, "scales": "theta"}
    masses = {
        at: draws["point_masses"].isel(amount=k, drop=True) for k, at in enumerate(dist.atoms)
    }
    return read_model(draws, given | {"point_masses": masses}, conditional=True)[0]


def _compression_error(
    merged: MergedRows, nodes: MergedRows, offset: float, fixed: LossModel
) -> float:
    """The range of the log-likelihood's error over some draws. A constant error does no harm."""
    count = int(np.clip(2e7 / (merged.values.size + 10 * len(merged.intervals) + 1), 4, 40))
    some = fixed[np.linspace(0, len(fixed) - 1, count).astype(int)]
    return float(np.ptp(nodes.loglik(some) + offset - merged.loglik(some)))


def _report(groups: dict[str, xr.Dataset], names: list[str], priced: LossModel) -> None:
    draws, problems = groups["posterior"][names], []
    divergences = int(groups["sample_stats"].get("diverging", np.zeros(1)).sum())
    if divergences:
        problems.append(f"{divergences} divergences (raise target_accept)")
    if draws.sizes["chain"] > 1 and draws.sizes["draw"] >= 4:
        problems += Mixing.of(draws).problems("")
        problems += Mixing.of_prices(priced, shape_of(draws)).problems(" in VaR and TVaR")
    else:
        problems.append("too few chains or draws to check R-hat")
    error = groups[GROUP].attrs.get("compression_error", 0.0)
    if not error < MAX_ERROR:
        problems.append(
            f"an error of {error:.2g} in the compressed likelihood (pass model=bayes.model(fit))"
        )
    if problems:
        warn(f"The posterior may be unreliable: {'; '.join(problems)}.", ConvergenceWarning)
