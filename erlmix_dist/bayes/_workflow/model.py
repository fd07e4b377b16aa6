"""The PyMC model of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit, modelled_rows, provenance, require_fit
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Floats, Numbers
from erlmix_dist.bayes._distributions.families import (
    ErlangGPD,
    ErlangMixture,
    LogWeights,
    StackedMasses,
    observe,
    parameters_of,
)
from erlmix_dist.bayes._distributions.ops import Mixture, Tensor, as_float, log_term
from erlmix_dist.bayes._distributions.parameters import Parameters
from erlmix_dist.bayes._distributions.variables import ErlangRV
from erlmix_dist.bayes._workflow.xi import truncated_xi

OBSERVED = "loss"
LOG_SCALE_SD = 1.5  # of theta and sigma, around the fit's values
XI_SD = 1.0

Priors = Mapping[str, Tensor] | None


def has_body(fit: Fit) -> bool:
    """False for a plain GPD."""
    own = model_of(fit.dist)
    return bool(own.lower[0] < own.cut[0])


def scale_prior_sd(own: LossModel) -> Floats:
    """The prior's width for each log scale. A scale of a component's own stays within that
    component's width, since otherwise components would trade places from chain to chain."""
    return 0.5 / np.sqrt(own.body.stages) if own.separate else np.full((len(own), 1), LOG_SCALE_SD)


def free_names(fit: Fit) -> list[str]:
    """The model's free variables."""
    own, body = model_of(fit.dist), has_body(fit)
    wanted = {
        "truncated_weights": fit.order > 1,
        "theta": body,
        "tail_prob": own.tail and body,
        "sigma": own.tail and not provenance(fit).pareto,
        "xi": own.tail,
        "point_masses": own.masses,
    }
    return [name for name, used in wanted.items() if used]


def start_of(fit: Fit) -> dict[str, Any]:
    """The EM estimate, moved just inside the priors' support if it is on the edge."""
    names, masses = free_names(fit), list(fit.dist.atoms.values())
    start = {name: np.array(getattr(fit.dist, name, [*masses, 1 - sum(masses)])) for name in names}
    for name in {"truncated_weights", "point_masses"} & set(names):
        shares = np.maximum(start[name], 1e-12)
        start[name] = shares / shares.sum()
    if "sigma" in start:
        least = -min(1.0, fit.dist.sigma / largest_excess(fit, fit.dist.threshold))
        start["xi"] = np.maximum(start["xi"], least + 1e-3)
    return start


def largest_excess(fit: Fit, threshold: Numbers) -> Numbers:
    """How far above the threshold the tail must reach, for the losses off the point masses."""
    merged = merged_rows(require_fit(fit, "bayes.model"))
    top = merged.values[-len(fit.dist.atoms) - 1 :]
    highest = top[~np.isin(top, list(fit.dist.atoms))].max(
        initial=merged.intervals.left.max(initial=0)
    )
    return highest - threshold


@dataclass(frozen=True)
class _Builder:
    """Adds a fit's priors to the model in context."""

    fit: Fit
    given: Mapping[str, Tensor]

    def _prior(self, name: str, default: Any, *arguments: Any, **options: Any) -> Tensor:
        if name not in self.given:
            return default(name, *arguments, **options)
        prior, dims, context = self.given[name], options.get("dims"), pm.modelcontext(None)
        if not hasattr(prior, "owner"):
            raise TypeError(f"priors[{name!r}] must be an unnamed variable, like pm.Normal.dist().")
        if prior.ndim != (dims is not None):
            raise ValueError(f"priors[{name!r}] must be a {'vector' if dims else 'scalar'}.")
        # A copy, so that the same priors can serve several models.
        return context.register_rv(change_dist_size(prior, (), expand=True), name, dims=dims)

    def _body(self) -> dict[str, Any]:
        dist, own, context = self.fit.dist, model_of(self.fit.dist), pm.modelcontext(None)
        body = {"weights": LogWeights(as_float([0.0])), "stages": dist.stages, "theta": dist.theta}
        if not has_body(self.fit):
            return body
        if dist.order == 1:  # a lone weight of 1 would only give ArviZ an R-hat of NaN
            return body | {
                "theta": self._prior("theta", pm.LogNormal, np.log(dist.theta), LOG_SCALE_SD)
            }
        # Separate scales let two components have the same stage, so it cannot label them.
        dims = "component" if own.separate else "stage"
        context.add_coord(dims, np.arange(dist.order) if own.separate else dist.stages)
        spread = scale_prior_sd(own)[0]
        options = {"sigma": spread, "dims": dims} if own.separate else {"sigma": spread[0]}
        theta = self._prior("theta", pm.LogNormal, np.log(dist.theta), **options)
        shares = self._prior("truncated_weights", pm.Dirichlet, np.ones(dist.order), dims=dims)
        # Each component's mass in the window, as a batch of one-component mixtures.
        single = Mixture(
            *map(as_float, (np.zeros((dist.order, 1)), dist.stages[:, None], np.empty(0)))
        )
        masses = log_term(dist.lower, own.cut[0], (theta, np.inf, -np.inf, 0, 1), single)
        log_weights = pt.special.log_softmax(pt.log(shares) - masses, axis=-1)
        pm.Deterministic("weights", pt.exp(log_weights), dims=dims)
        scales = {"theta": None, "scales": theta} if own.separate else {"theta": theta}
        return body | scales | {"weights": LogWeights(log_weights)}

    def _tail(self) -> dict[str, Any]:
        fit, threshold = self.fit, self.fit.dist.threshold
        tail_prob = self._prior("tail_prob", pm.Beta, 1.0, 1.0) if has_body(fit) else 1.0
        if provenance(fit).pareto:
            xi = self._prior("xi", pm.HalfNormal, XI_SD)
            sigma = pm.Deterministic("sigma", xi * threshold)
        else:
            sigma = self._prior("sigma", pm.LogNormal, np.log(fit.dist.sigma), LOG_SCALE_SD)
            # Below this bound the largest loss is impossible, and NUTS would diverge against it.
            least = -pt.minimum(1.0, sigma / largest_excess(fit, threshold))
            if (prior := provenance(fit).xi_prior) is None:
                xi = self._prior("xi", pm.TruncatedNormal, 0.0, XI_SD, lower=least)
            else:
                xi = self._prior("xi", truncated_xi, prior, lower=least)
        return {"threshold": threshold, "tail_prob": tail_prob, "xi": xi, "sigma": sigma}

    def _masses(self) -> StackedMasses | None:
        places = model_of(self.fit.dist).mass_amounts
        if places.size == 0:
            return None
        pm.modelcontext(None).add_coord("amount", [*(f"{at:.15g}" for at in places), "other"])
        shares = self._prior("point_masses", pm.Dirichlet, np.ones(places.size + 1), dims="amount")
        return StackedMasses(places, shares[:-1])

    def distribution(self) -> Tensor:
        """The unnamed distribution of a loss."""
        dist, names = self.fit.dist, free_names(self.fit)
        if unknown := set(self.given) - set(names):
            raise ValueError(f"This model has no prior on {sorted(unknown)}. It has {names}.")
        parts = self._body() | (self._tail() if model_of(dist).tail else {})
        family = ErlangGPD if model_of(dist).tail else ErlangMixture
        return family.dist(**parts, lower=dist.lower, upper=dist.upper, point_masses=self._masses())


def model(fit: Fit, *, priors: Priors = None) -> pm.Model:
    """An ordinary PyMC model of a fit's data, with its stages and threshold held.

    The priors are weakly informative, and do not depend on the currency unit:

    =================  ==========================================================================
    truncated_weights  Dirichlet(1, ..., 1)
    theta, sigma       LogNormal(log of the fit's value, 1.5): within a factor of 19 either way
    theta, separate    LogNormal(log of the fit's value, 0.5 / sqrt(stage))
    tail_prob          Beta(1, 1)
    xi                 Normal(0, 1), above -1 and above where the largest loss becomes impossible;
                       HalfNormal(1) for a Pareto tail; the fit's own Student t if it has one
    point_masses       Dirichlet(1, ..., 1), over the amounts and then all other losses
    =================  ==========================================================================

    `weights` is a deterministic, and the observed variable is `loss`. At order 1 there are no
    weights.

    Parameters
    ----------
    fit : Fit
    priors : dict, optional
        Unnamed variables that replace the priors above, such as `{"xi": pm.Normal.dist(0.5, 0.1)}`.

    Examples
    --------
    >>> from erlmix_dist import em
    >>> fit = em.fit(np.random.default_rng(0).gamma(3, 100, 300))
    >>> model(fit, priors={"theta": pm.Gamma.dist(mu=100, sigma=20)}).free_RVs
    [theta]
    """
    require_fit(fit, "bayes.model")
    data = modelled_rows(fit)
    with pm.Model(coords={"row": np.arange(len(data))}) as built:
        observe(OBSERVED, _Builder(fit, priors or {}).distribution(), data, dims="row")
    return built


def check_belongs(built: pm.Model, fit: Fit) -> None:
    """Refuse the model of another fit, whose draws would be priced with the wrong stages."""
    rv, dist, same = built.named_vars.get(OBSERVED), fit.dist, False
    if rv in built.observed_RVs and isinstance(rv.owner.op, ErlangRV):
        held = Parameters.of(rv.owner.op, rv.owner.inputs)
        pairs: list[Any] = [
            (held.stages, dist.stages),
            (
                built.rvs_to_values[rv],
                onto(require_fit(fit, "model").left, model_of(dist).mass_amounts),
            ),
        ]
        pairs.append((held.tail[0] if held.tail else as_float(0), getattr(dist, "threshold", 0)))
        pairs.append((held.mass_amounts, model_of(dist).mass_amounts))
        same = all(np.array_equal(getattr(ours, "data", np.nan), theirs) for ours, theirs in pairs)
    if not same:
        raise ValueError(
            "model is not bayes.model(fit) for this fit: its stages, threshold or data differ. "
            "Sample any other model with pm.sample, and wrap the draws in bayes.Posterior."
        )


def compressed_model(fit: Fit, nodes: MergedRows, offset: float, priors: Priors = None) -> pm.Model:
    """The same model on weighted nodes, whose cost does not grow with the number of rows."""
    with pm.Model() as built:
        parameters = parameters_of(_Builder(fit, priors or {}).distribution())
        loglik = _loglik(parameters, nodes, model_of(fit.dist).mass_amounts) + offset
        # A row of no mass would give inf - inf, but only where the likelihood is 0 anyway.
        pm.Potential("likelihood", pt.switch(pt.isnan(loglik), -np.inf, loglik))
    return built


def _loglik(parameters: Parameters, nodes: MergedRows, places: Floats) -> Tensor:
    if places.size and not nodes.shares_with(places):
        # The likelihood then falls into two parts, which take half as long as the general form.
        counts, rest = nodes.counts[np.isin(nodes.values, places)], nodes.without(places)
        rest = replace(
            rest, windows=replace(rest.windows, counts=rest.windows.counts - counts.sum())
        )
        shares, none = parameters.probabilities, as_float(np.empty(0))
        masses = (counts * pt.log(shares)).sum() + rest.n * pt.log1p(-shares.sum())
        return masses + _loglik(
            replace(parameters, mass_amounts=none, probabilities=none), rest, places[:0]
        )
    spans = nodes.signed_spans()
    left, right = np.append(nodes.values, spans.left), np.append(nodes.values, spans.right)
    counts = np.append(nodes.counts, spans.counts)
    return (parameters.term(left, right, True, closed=counts < 0) * counts).sum()
