"""From a fit to a posterior in one call."""

from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import Tail
from erlmix_dist._results.fit import Fit, provenance, require_fit
from erlmix_dist._support.warnings import ConvergenceWarning, warn
from erlmix_dist.bayes import _compat
from erlmix_dist.bayes._workflow import model as models
from erlmix_dist.bayes._workflow import pooling
from erlmix_dist.bayes._workflow.groups import GROUP, POOLED_GROUP, read_model, to_group
from erlmix_dist.bayes._workflow.netcdf import stamped
from erlmix_dist.bayes._workflow.nodes import compressed
from erlmix_dist.bayes._workflow.posterior import Posterior, sampled

ACCURACY = 0.01  # of the compression, between the search's and the final fit's
MAX_ERROR = 0.05  # how much the compression's error may vary between draws, in log-likelihood


def sample(
    fit: Fit, *, priors: models.Priors = None, pool: bool | None = None, **options: Any
) -> Posterior:
    """Sample the posterior of `bayes.model(fit)` with NUTS, starting at the EM estimate.

    The sampler sees a compressed likelihood, whose error is checked at draws afterwards. It warns
    about divergences, an R-hat of 1.01 or more, and a bulk ESS below 400.

    Parameters
    ----------
    fit : Fit
    priors : dict, optional
        As for `bayes.model`.
    pool : bool, optional
        Whether risk measures also allow for the uncertainty in the stages, the order and the
        threshold, without which their intervals are too narrow. This is the default, except with
        your own `priors` or `model`, which belong to one set of stages.
    **options
        For `pm.sample`. The defaults here are 4 chains and `target_accept=0.9`. `model` may be a
        `bayes.model(fit)` that you have added to, and is then sampled as it stands.
    """
    data, own_model = require_fit(fit, "bayes.sample"), options.pop("model", None)
    if own_model is not None and priors:
        raise ValueError("Give priors to bayes.model when you build the model, not here.")
    if own_model is not None:
        models.check_belongs(own_model, fit)
    custom = bool(priors) or own_model is not None
    if pool and custom:
        raise ValueError("pool=True uses the default priors, so it cannot go with priors or model.")
    if options.get("return_inferencedata") is False:
        raise ValueError("bayes.sample always returns a Posterior, whose .idata is ArviZ's object.")
    idata_options = dict(options.pop("idata_kwargs", None) or {})
    pointwise = idata_options.pop("log_likelihood", False)
    options = {"chains": 4, **options, **({"idata_kwargs": idata_options} if idata_options else {})}
    if not {"step", "nuts", "nuts_sampler_kwargs"} & set(options):
        options.setdefault("target_accept", 0.9)

    if options.get("var_names") is not None:  # pricing needs every parameter
        needed = [*models.free_names(fit), *["sigma"] * provenance(fit).pareto]
        options["var_names"] = list(dict.fromkeys([*options["var_names"], *needed]))

    nodes, offset = compressed(merged_rows(data), model_of(fit.dist), ACCURACY)
    built = own_model or models.compressed_model(fit, nodes, offset, priors)
    groups = _compat.groups_of(_compat.sample_from(built, models.start_of(fit), options))
    draws = groups["posterior"]
    fixed = _model_of_draws(fit, draws)
    groups[GROUP] = stamped(to_group(fixed, draws), fit)
    if own_model is None:
        rows = {"row": np.arange(len(data))}
        groups["observed_data"] = xr.Dataset({models.OBSERVED: ("row", np.array(data.left))}, rows)
        groups[GROUP].attrs["compression_error"] = _compression_error(
            merged_rows(data), nodes, offset, fixed
        )
    if not custom if pool is None else pool:
        rng = np.random.default_rng(options.get("random_seed"))
        groups[POOLED_GROUP] = to_group(
            pooling.pool(fit, len(fixed), rng, masses=fixed.masses), draws
        )
    _report(groups, models.free_names(fit))

    posterior = sampled(groups, fit, priors, own_model)
    if pointwise:
        posterior.compute_log_likelihood()
    return posterior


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
    return read_model(draws, given | {"point_masses": masses})


def _compression_error(
    merged: MergedRows, nodes: MergedRows, offset: float, fixed: LossModel
) -> float:
    """The range of the log-likelihood's error over some draws. A constant error does no harm."""
    count = int(np.clip(2e7 / (merged.values.size + 10 * len(merged.intervals) + 1), 4, 40))
    some = fixed[np.linspace(0, len(fixed) - 1, count).astype(int)]
    return float(np.ptp(nodes.loglik(some) + offset - merged.loglik(some)))


def _report(groups: dict[str, xr.Dataset], names: list[str]) -> None:
    draws, problems = groups["posterior"][names], []
    divergences = int(groups["sample_stats"].get("diverging", np.zeros(1)).sum())
    if divergences:
        problems.append(f"{divergences} divergences (raise target_accept)")
    if draws.sizes["chain"] > 1 and draws.sizes["draw"] >= 4:
        r_hat = np.max([values.max() for values in az.rhat(draws).values()])
        ess = np.min([values.min() for values in az.ess(draws).values()])
        if not r_hat < 1.01:
            problems.append(f"R-hat up to {r_hat:.3f} (raise tune and draws)")
        if not ess >= 400:
            problems.append(f"a bulk ESS of only {ess:.0f} (raise draws)")
    else:
        problems.append("too few chains or draws to check R-hat")
    error = groups[GROUP].attrs.get("compression_error", 0.0)
    if not error < MAX_ERROR:
        problems.append(
            f"an error of {error:.2g} in the compressed likelihood (pass model=bayes.model(fit))"
        )
    if problems:
        warn(f"The posterior may be unreliable: {'; '.join(problems)}.", ConvergenceWarning)
