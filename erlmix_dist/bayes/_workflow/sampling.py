"""From a fit to a posterior in one call."""

import json
from typing import Any, overload

import numpy as np
import pymc as pm
import xarray as xr

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import Observations, merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import Tail
from erlmix_dist._regression.result import Regression
from erlmix_dist._results.fit import Fit, modelled_rows, provenance, require_fit
from erlmix_dist._support.progress import announce, working
from erlmix_dist._support.warnings import ConvergenceWarning, overheard, warn
from erlmix_dist.bayes import _compat
from erlmix_dist.bayes._compat import Groups, Options, Start
from erlmix_dist.bayes._workflow import pooling
from erlmix_dist.bayes._workflow.free_variables import free_names
from erlmix_dist.bayes._workflow.groups import GROUP, POOLED_GROUP, from_group, shape_of, to_group
from erlmix_dist.bayes._workflow.mixing import Mixing, can_check
from erlmix_dist.bayes._workflow.model import OBSERVED, Priors, check_belongs
from erlmix_dist.bayes._workflow.netcdf import stamped
from erlmix_dist.bayes._workflow.nodes import compressed, compressed_model
from erlmix_dist.bayes._workflow.posterior import Posterior, sampled
from erlmix_dist.bayes._workflow.priors import UserPriors, start_within
from erlmix_dist.bayes._workflow.regression import RegressionModel, RegressionPosterior
from erlmix_dist.bayes._workflow.wrapping import Parameter, read_model

ACCURACY = 0.01  # of the compression, between the search's and the final fit's
MAX_ERROR = 0.05  # how much the compression's error may vary between draws, in log-likelihood

_CHAINS = 4  # whatever the number of cores, so that R-hat can be trusted
_TUNE = 500  # half of PyMC's, since the chains start where the posterior is
_TARGET_ACCEPT = 0.9  # smaller steps than PyMC's 0.8 gives, and so fewer divergences
_STEP_OPTIONS = {"step", "nuts", "nuts_sampler_kwargs"}  # any of which may set target_accept

# The compression is checked at as many draws as this many exact densities allow, within limits.
_CHECK_BUDGET = 2e7
_INTERVAL_COST = 10  # as a number of densities
_FEWEST_CHECKED = 4
_MOST_CHECKED = 40


@overload
def sample(
    fit: Fit, *, priors: Priors = ..., pool: bool | None = ..., **options: Any
) -> Posterior: ...
@overload
def sample(fit: Regression, *, priors: Priors = ..., **options: Any) -> RegressionPosterior: ...
def sample(
    fit: Fit | Regression, *, priors: Priors = None, pool: bool | None = None, **options: Any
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
        For `pm.sample`. The defaults here are 4 chains, `tune=500` and `target_accept=0.9`.
        `model` may be a `bayes.model(fit)` that you have added to, and is then sampled as it
        stands.

    Returns
    -------
    Posterior, or RegressionPosterior for a regression
        Its `idata` holds the draws, over chain and draw. `risk` prices a Posterior directly, and
        what a RegressionPosterior's `predict` gives.

    Examples
    --------
    >>> from erlmix_dist import em, risk
    >>> fit = em.fit(np.random.default_rng(0).gamma(3, 100, 300))
    >>> posterior = sample(fit, random_seed=1, progressbar=False)
    >>> risk.value_at_risk(posterior, 0.99).dims
    ('chain', 'draw')
    """
    user_model = options.pop("model", None)
    if options.get("return_inferencedata") is False:
        raise ValueError("bayes.sample always returns a Posterior, whose .idata is ArviZ's object.")
    options, wants_log_likelihood = _sampler_options(options)
    if isinstance(fit, Regression):
        if pool or wants_log_likelihood or user_model is not None:
            raise ValueError("A regression's posterior takes no pool, model or log_likelihood.")
        return _sample_regression(fit, priors, options)
    require_fit(fit, "bayes.sample")
    if user_model is not None:
        if priors:
            raise ValueError("Give priors to bayes.model when you build the model, not here.")
        if pool:
            raise ValueError("pool=True cannot go with model, whose additions only NUTS sees.")
        check_belongs(user_model, fit)
    if pool is None:
        pool = user_model is None
    posterior = _sample_fit(fit, priors, user_model, pool, options)
    if wants_log_likelihood:
        posterior.compute_log_likelihood()
    return posterior


def _sampler_options(given: Options) -> tuple[Options, bool]:
    """The options for `pm.sample` with our defaults, and whether a log-likelihood was asked for.

    That request is not passed on, because the compressed model has no rows to give one for.
    """
    options = {"chains": _CHAINS, "tune": _TUNE, **given}
    idata_options = dict(options.pop("idata_kwargs", None) or {})
    wants_log_likelihood = bool(idata_options.pop("log_likelihood", False))
    if idata_options:
        options["idata_kwargs"] = idata_options
    if not _STEP_OPTIONS & set(options):
        options.setdefault("target_accept", _TARGET_ACCEPT)
    return options, wants_log_likelihood


def _shows_progress(options: Options) -> bool:
    return bool(options.get("progressbar", True)) and not options.get("quiet")


def _run_nuts(model: pm.Model, start: Start, options: Options) -> Groups:
    """PyMC shows its own bars, but only once it has compiled the model."""
    if _shows_progress(options):
        announce("Compiling the model, which takes up to a minute the first time.")
    return _compat.groups_of(_compat.sample_from(model, start, options))


def _sample_regression(
    regression: Regression, priors: Priors, options: Options
) -> RegressionPosterior:
    built = RegressionModel(regression, priors)
    groups = _run_nuts(built.model, built.start, options)
    with working("Summarising the draws", show=_shows_progress(options)):
        posterior = built.posterior(groups)
    groups = _compat.groups_of(posterior.idata)
    checked = [name for name in ("coefficients", "spread") if name in groups["posterior"]]
    _warn_of_problems(groups, checked, from_group(groups[GROUP]))
    return posterior


def _sample_fit(
    fit: Fit, priors: Priors, user_model: pm.Model | None, pool: bool, options: Options
) -> Posterior:
    """Run NUTS, add our groups to its draws, and check them all."""
    data = modelled_rows(fit)
    if options.get("var_names") is not None:  # pricing needs every parameter
        options["var_names"] = list(dict.fromkeys([*options["var_names"], *_drawn_names(fit)]))

    merged = merged_rows(data)
    nodes, offset = compressed(merged, model_of(fit.dist), ACCURACY)
    built = user_model or compressed_model(fit, nodes, offset, priors)
    groups = _run_nuts(built, start_within(fit, priors), options)
    draws = groups["posterior"]
    fixed = _model_of_draws(fit, draws)

    groups[GROUP] = stamped(to_group(fixed, draws), fit)
    notes = groups[GROUP].attrs
    # A file keeps neither the user's model nor their priors, so "custom" says what it lacks.
    if user_model is None:
        notes["custom"] = ", ".join(priors or ())
        notes["compression_error"] = _compression_error(merged, nodes, offset, fixed)
        groups["observed_data"] = _observed_data(data)
    else:
        notes["custom"] = "model"

    priced = fixed
    if pool:
        rng = np.random.default_rng(options.get("random_seed"))
        with working("Pooling", show=_shows_progress(options)):
            priced = pooling.pool(fit, fixed, shape_of(draws), rng, UserPriors.of(priors, draws))
        groups[POOLED_GROUP] = to_group(priced, draws)

    with overheard() as heard:
        _warn_of_problems(groups, free_names(fit), priced)
    notes["warnings"] = json.dumps(heard)
    return sampled(groups, fit, priors, user_model)


def _drawn_names(fit: Fit) -> list[str]:
    """The parameters that differ from draw to draw. A Pareto tail's sigma follows from its xi."""
    names = free_names(fit)
    if provenance(fit).pareto:
        names.append("sigma")
    return names


def _observed_data(data: Observations) -> xr.Dataset:
    """The group that PyMC would have made, had it seen the rows and not the nodes."""
    return xr.Dataset({OBSERVED: ("row", np.array(data.left))}, {"row": np.arange(len(data))})


def _model_of_draws(fit: Fit, draws: xr.Dataset) -> LossModel:
    """The distribution of each of NUTS's draws. What NUTS did not draw is the fit's."""
    fitted = model_of(fit.dist)
    names = ["truncated_weights", "stages", "theta", "lower", "upper"]
    if fitted.tail is not None:
        names += Tail._fields
    given: dict[str, Parameter] = {name: getattr(fit.dist, name) for name in names}
    given |= {name: draws[name] for name in _drawn_names(fit) if name in given}
    if fitted.separate:  # the variable theta then holds a scale for each component
        given |= {"theta": 1.0, "scales": "theta"}
    masses = {
        amount: draws["point_masses"].isel(amount=position, drop=True)
        for position, amount in enumerate(fit.dist.atoms)
    }
    model, _ = read_model(draws, given, masses, conditional=True)
    return model


def _compression_error(
    merged: MergedRows, nodes: MergedRows, offset: float, fixed: LossModel
) -> float:
    """The range of the log-likelihood's error over some draws. A constant error does no harm."""
    cost_of_a_draw = merged.values.size + _INTERVAL_COST * len(merged.intervals) + 1
    count = int(np.clip(_CHECK_BUDGET / cost_of_a_draw, _FEWEST_CHECKED, _MOST_CHECKED))
    checked = fixed[np.linspace(0, len(fixed) - 1, count).astype(int)]
    errors = nodes.loglik(checked) + offset - merged.loglik(checked)
    return float(np.ptp(errors))


def _warn_of_problems(groups: Groups, names: list[str], priced: LossModel) -> None:
    """Check the sampler, the mixing of these variables and of the prices, and the compression."""
    draws = groups["posterior"][names]
    problems = []
    divergences = int(groups["sample_stats"].get("diverging", np.zeros(1)).sum())
    if divergences:
        problems.append(f"{divergences} divergences (raise target_accept)")
    if can_check(shape_of(draws)):
        problems += Mixing.of(draws).problems()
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
