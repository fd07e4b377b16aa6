"""The PyMC model of a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import Observations, merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._results.fit import Fit, provenance, require_fit
from erlmix_dist.bayes._distributions.families import (
    ErlangGPD,
    ErlangMixture,
    LogWeights,
    observe,
    parameters_of,
)
from erlmix_dist.bayes._distributions.ops import Tensor, as_float, log_term
from erlmix_dist.bayes._distributions.variables import ErlangRV, Parameters

OBSERVED = "loss"
LOG_SCALE_SD = 1.5  # of theta and sigma, around the fit's values
XI_SD = 1.0

Priors = Mapping[str, Tensor] | None


def free_names(fit: Fit) -> list[str]:
    """The model's free variables."""
    names = ["truncated_weights", "theta"] if fit.order > 1 else ["theta"]
    if model_of(fit.dist).tail:
        names += ["tail_prob", "xi"] if provenance(fit).pareto else ["tail_prob", "sigma", "xi"]
    return names


def start_of(fit: Fit, data: Observations) -> dict[str, Any]:
    """The EM estimate, moved just inside the priors' support if it is on the edge."""
    start = {name: np.array(getattr(fit.dist, name)) for name in free_names(fit)}
    if "truncated_weights" in start:
        shares = np.maximum(start["truncated_weights"], 1e-12)
        start["truncated_weights"] = shares / shares.sum()
    if "sigma" in start:
        least = -min(1.0, fit.dist.sigma / (merged_rows(data).highest - fit.dist.threshold))
        start["xi"] = np.maximum(start["xi"], least + 1e-3)
    return start


def _distribution(fit: Fit, data: Observations, priors: Priors) -> Tensor:
    """Add the priors to the model in context, and return the unnamed distribution of a loss."""
    dist, given, context = fit.dist, dict(priors or {}), pm.modelcontext(None)
    if unknown := set(given) - set(free_names(fit)):
        raise ValueError(f"This model has no prior on {sorted(unknown)}. It has {free_names(fit)}.")

    def prior(name: str, default: Any, *arguments: Any, **options: Any) -> Tensor:
        if name not in given:
            return default(name, *arguments, **options)
        if not hasattr(given[name], "owner"):
            raise TypeError(f"priors[{name!r}] must be an unnamed variable, like pm.Normal.dist().")
        if given[name].ndim != ("dims" in options):
            raise ValueError(
                f"priors[{name!r}] must be a {'vector' if 'dims' in options else 'scalar'}."
            )
        # A copy, so that the same priors can serve several models.
        copy = change_dist_size(given[name], (), expand=True)
        return context.register_rv(copy, name, dims=options.get("dims"))

    theta = prior("theta", pm.LogNormal, np.log(dist.theta), LOG_SCALE_SD)
    cut = float(model_of(dist).cut[0])
    log_weights = as_float([0.0])
    if dist.order > 1:  # a lone weight of 1 would only give ArviZ an R-hat of NaN
        context.add_coord("stage", dist.stages)
        shares = prior("truncated_weights", pm.Dirichlet, np.ones(dist.order), dims="stage")
        # Each component's mass in the window, as a batch of one-component mixtures.
        single = (as_float(np.zeros((dist.order, 1))), as_float(dist.stages[:, None]))
        masses = log_term(dist.lower, cut, (theta, np.inf, -np.inf, 0, 1), *single, False)
        log_weights = pt.special.log_softmax(pt.log(shares) - masses, axis=-1)
        pm.Deterministic("weights", pt.exp(log_weights), dims="stage")
    body, window = (
        (LogWeights(log_weights), dist.stages, theta),
        {"lower": dist.lower, "upper": dist.upper},
    )
    if model_of(dist).tail is None:
        return ErlangMixture.dist(*body, **window)

    tail_prob = prior("tail_prob", pm.Beta, 1.0, 1.0)
    if provenance(fit).pareto:
        xi = prior("xi", pm.HalfNormal, XI_SD)
        sigma = pm.Deterministic("sigma", xi * cut)
    else:
        sigma = prior("sigma", pm.LogNormal, np.log(dist.sigma), LOG_SCALE_SD)
        # Below this bound the largest loss is impossible, and NUTS would diverge against that wall.
        least = -pt.minimum(1.0, sigma / (merged_rows(data).highest - cut))
        xi = prior("xi", pm.TruncatedNormal, 0.0, XI_SD, lower=least)
    return ErlangGPD.dist(*body, threshold=cut, tail_prob=tail_prob, xi=xi, sigma=sigma, **window)


def model(fit: Fit, *, priors: Priors = None) -> pm.Model:
    """An ordinary PyMC model of a fit's data, with its stages and threshold held.

    The priors are weakly informative, and do not depend on the currency unit:

    =================  ==========================================================================
    truncated_weights  Dirichlet(1, ..., 1)
    theta, sigma       LogNormal(log of the fit's value, 1.5): within a factor of 19 either way
    tail_prob          Beta(1, 1)
    xi                 Normal(0, 1), above -1 and above where the largest loss becomes impossible;
                       HalfNormal(1) for a Pareto tail
    =================  ==========================================================================

    `weights` is a deterministic, and the observed variable is `loss`. At order 1 there are no
    weights.

    Parameters
    ----------
    fit : Fit
    priors : dict, optional
        Unnamed variables that replace the priors above, such as `{"xi": pm.Normal.dist(0.5, 0.1)}`.
    """
    data = require_fit(fit, "bayes.model")
    with pm.Model(coords={"row": np.arange(len(data))}) as built:
        observe(OBSERVED, _distribution(fit, data, priors), data, dims="row")
    return built


def check_belongs(built: pm.Model, fit: Fit) -> None:
    """Refuse the model of another fit, whose draws would be priced with the wrong stages."""
    rv, dist, same = built.named_vars.get(OBSERVED), fit.dist, False
    if rv in built.observed_RVs and isinstance(rv.owner.op, ErlangRV):
        held = Parameters.of(rv.owner.op, rv.owner.inputs)
        pairs: list[Any] = [
            (held.stages, dist.stages),
            (built.rvs_to_values[rv], require_fit(fit, "model").left),
        ]
        pairs.append((held.tail[0] if held.tail else as_float(0), getattr(dist, "threshold", 0)))
        same = all(np.array_equal(getattr(ours, "data", np.nan), theirs) for ours, theirs in pairs)
    if not same:
        raise ValueError(
            "model is not bayes.model(fit) for this fit: its stages, threshold or data differ. "
            "Sample any other model with pm.sample, and wrap the draws in bayes.Posterior."
        )


def compressed_model(fit: Fit, nodes: MergedRows, offset: float, priors: Priors = None) -> pm.Model:
    """The same model on weighted nodes, whose cost does not grow with the number of rows."""
    spans = nodes.signed_spans()
    left, right = np.append(nodes.values, spans.left), np.append(nodes.values, spans.right)
    counts = np.append(nodes.counts, spans.counts)
    with pm.Model() as built:
        parameters = parameters_of(_distribution(fit, require_fit(fit, "bayes.sample"), priors))
        # A row of no mass would give inf - inf, but only where the likelihood is 0 anyway.
        loglik = (parameters.term(left, right, points=True) * counts).sum() + offset
        pm.Potential("likelihood", pt.switch(pt.isnan(loglik), -np.inf, loglik))
    return built
