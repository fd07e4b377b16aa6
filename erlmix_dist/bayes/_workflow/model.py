"""The PyMC model of a fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size, convert_dims

from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit, modelled_rows, provenance, require_fit
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Floats, Ints
from erlmix_dist.bayes._distributions.families import (
    ErlangGPD,
    ErlangMixture,
    LogWeights,
    StackedMasses,
    observe,
)
from erlmix_dist.bayes._distributions.ops import Tensor, TensorLike, as_float
from erlmix_dist.bayes._distributions.terms import Mixture, TermScalars, constant_value, log_term
from erlmix_dist.bayes._distributions.variables import ErlangRV
from erlmix_dist.bayes._workflow.free_variables import (
    LOWEST_XI,
    free_names,
    has_body,
    largest_excess,
    start_of,
)
from erlmix_dist.bayes._workflow.shares import flat_shares
from erlmix_dist.bayes._workflow.xi import truncated_xi

OBSERVED = "loss"  # the name of the observed variable

# The widths of the default priors, which are meant to say little.
LOG_SCALE_SD = 1.5  # of log theta and log sigma: 95% within a factor of 19 of the fit's value
XI_SD = 1.0  # around 0, where the fit has no prior on xi
_SEPARATE_SCALE_SD = 0.5  # as a share of the component's coefficient of variation

Priors = Mapping[str, Tensor] | None


def scale_prior_sd(fitted: LossModel) -> Floats:
    """The standard deviation of the prior on each log scale.

    A separate scale stays within its component's width, since otherwise components would swap
    from chain to chain.

    Returns
    -------
    ndarray of shape (draws, order) for separate scales, or else (draws, 1)
    """
    if fitted.separate:
        return _SEPARATE_SCALE_SD / np.sqrt(fitted.body.stages)
    return np.full((len(fitted), 1), LOG_SCALE_SD)


class TailVariables(NamedTuple):
    """The tail's parameters, besides its fixed threshold."""

    tail_prob: TensorLike
    xi: TensorLike
    sigma: TensorLike


class Variables(NamedTuple):
    """A fit's parameters in a PyMC model. Those that the fit leaves no freedom are constants."""

    shares: TensorLike
    log_weights: Tensor  # before truncation
    theta: TensorLike  # with separate scales, a vector
    tail: TailVariables | None
    probabilities: Tensor | None  # of the point masses


@dataclass(frozen=True)
class _PriorBuilder:
    """Adds a fit's priors to the model in context."""

    fit: Fit
    user_priors: Mapping[str, Tensor]
    scaled: bool  # whether each row's loss has a factor, which moves its threshold

    def _prior(
        self, name: str, default: Callable[..., Tensor], *arguments: object, **options: object
    ) -> Tensor:
        """A new variable: the user's prior if there is one, or else `default(name, ...)`."""
        if name not in self.user_priors:
            return default(name, *arguments, **options)
        prior = self.user_priors[name]
        dims = options.get("dims")
        if not hasattr(prior, "owner"):
            raise TypeError(f"priors[{name!r}] must be an unnamed variable, like pm.Normal.dist().")
        is_vector = dims is not None
        if prior.ndim != int(is_vector):
            raise ValueError(f"priors[{name!r}] must be a {'vector' if is_vector else 'scalar'}.")
        copy = change_dist_size(prior, (), expand=True)  # so that it can serve several models
        return pm.modelcontext(None).register_rv(copy, name, dims=convert_dims(dims))

    def body(self) -> tuple[TensorLike, Tensor, TensorLike]:
        """The shares, the log weights and theta."""
        dist = self.fit.dist
        fitted = model_of(dist)
        # A lone weight of 1 is no variable: it would only give ArviZ an R-hat of NaN.
        one_component = (np.ones(1), as_float([0.0]))
        if not has_body(self.fit):
            return *one_component, dist.theta
        log_theta = np.log(dist.theta)
        if dist.order == 1:
            return *one_component, self._prior("theta", pm.LogNormal, log_theta, LOG_SCALE_SD)

        (scale_sd,) = scale_prior_sd(fitted)
        if fitted.separate:  # two components may have the same stage, so it cannot label them
            dims = "component"
            pm.modelcontext(None).add_coord(dims, np.arange(dist.order))
            theta = self._prior("theta", pm.LogNormal, log_theta, scale_sd, dims=dims)
        else:
            dims = "stage"
            pm.modelcontext(None).add_coord(dims, dist.stages)
            theta = self._prior("theta", pm.LogNormal, log_theta, scale_sd[0])
        # The prior is on the weights after truncation, which the data show.
        shares = self._prior(
            "truncated_weights", flat_shares, dist.truncated_weights, self.fit.n, dims=dims
        )
        log_weights = self._log_weights(shares, theta)
        pm.Deterministic("weights", pt.exp(log_weights), dims=dims)
        return shares, log_weights, theta

    def _log_weights(self, shares: Tensor, theta: Tensor) -> Tensor:
        """Those before truncation."""
        dist = self.fit.dist
        components = Mixture(  # as a batch of mixtures with one component each
            log_factors=as_float(np.zeros((dist.order, 1))),
            stages=as_float(dist.stages[:, None]),
            scales=as_float(np.empty(0)),
        )
        log_in_body = log_term(dist.lower, model_of(dist).cut[0], TermScalars(theta), components)
        return pt.special.log_softmax(pt.log(shares) - log_in_body, axis=-1)

    def tail(self, log_weights: Tensor, theta: TensorLike) -> TailVariables | None:
        """The tail above this body, or None if the fit has no tail."""
        dist = self.fit.dist
        if model_of(dist).tail is None:
            return None
        tail_prob: TensorLike = 1.0
        if has_body(self.fit) and not self.scaled:
            tail_prob = self._prior("tail_prob", pm.Beta, 1.0, 1.0)
        if provenance(self.fit).pareto:
            xi = self._prior("xi", pm.HalfNormal, XI_SD)
            sigma = pm.Deterministic("sigma", xi * dist.threshold)
        else:
            sigma = self._prior("sigma", pm.LogNormal, np.log(dist.sigma), LOG_SCALE_SD)
            xi = self._gpd_xi(sigma)
        if has_body(self.fit) and self.scaled:
            tail_prob = pm.Deterministic("tail_prob", self._seamless(log_weights, theta, sigma))
        return TailVariables(tail_prob, xi, sigma)

    def _seamless(self, log_weights: Tensor, theta: TensorLike, sigma: Tensor) -> Tensor:
        """The tail_prob, before truncation, at which the density does not jump at the threshold."""
        dist = self.fit.dist
        if model_of(dist).separate:
            scalars = TermScalars(1.0)
            body = Mixture(log_weights, as_float(dist.stages), as_float(theta))
        else:
            scalars = TermScalars(theta)
            body = Mixture(log_weights, as_float(dist.stages), as_float(np.empty(0)))
        logs = log_term([dist.threshold, 0.0], dist.threshold, scalars, body, points=True)
        log_density, log_below = logs[0], logs[1]
        return pt.sigmoid(pt.log(sigma) + log_density - log_below)

    def _gpd_xi(self, sigma: Tensor) -> Tensor:
        # This is `least_xi` for a tensor. Below it the largest loss is impossible, and NUTS would
        # diverge against that edge.
        excess = largest_excess(self.fit, self.fit.dist.threshold)
        bound = -pt.minimum(-LOWEST_XI, sigma / excess)
        if self.scaled:  # that edge would move with every row's scale
            bound = as_float(0.0)
        fitted_prior = provenance(self.fit).xi_prior
        if fitted_prior is None:
            return self._prior("xi", pm.TruncatedNormal, 0.0, XI_SD, lower=bound)
        return self._prior("xi", truncated_xi, fitted_prior, lower=bound)

    def masses(self) -> Tensor | None:
        """The point masses' probabilities. Their variable ends with the share of the rest."""
        mass_amounts = model_of(self.fit.dist).mass_amounts
        if mass_amounts.size == 0:
            return None
        labels = [*(f"{amount:.15g}" for amount in mass_amounts), "other"]
        pm.modelcontext(None).add_coord("amount", labels)
        estimate = start_of(self.fit)["point_masses"]
        shares = self._prior("point_masses", flat_shares, estimate, self.fit.n, dims="amount")
        return shares[:-1]


def add_priors(fit: Fit, priors: Priors, *, scaled: bool = False) -> Variables:
    """Add the fit's parameters to the model in context. `bayes.severity` explains `scaled`."""
    user_priors = priors or {}
    names = [name for name in free_names(fit) if not (scaled and name == "tail_prob")]
    unknown = set(user_priors) - set(names)
    if unknown:
        raise ValueError(f"This model has no prior on {sorted(unknown)}. It has {names}.")
    builder = _PriorBuilder(fit, user_priors, scaled)
    shares, log_weights, theta = builder.body()
    return Variables(shares, log_weights, theta, builder.tail(log_weights, theta), builder.masses())


def distribution_from(fit: Fit, variables: Variables, lower: float, upper: float) -> Tensor:
    """The unnamed distribution of a loss, defined within these bounds."""
    dist = fit.dist
    fitted = model_of(dist)
    arguments: dict[str, Any] = {
        "weights": LogWeights(variables.log_weights),
        "stages": dist.stages,
        "scales" if fitted.separate else "theta": variables.theta,
        "lower": lower,
        "upper": upper,
    }
    if variables.probabilities is not None:
        arguments["point_masses"] = StackedMasses(fitted.mass_amounts, variables.probabilities)
    if variables.tail is None:
        return ErlangMixture.dist(**arguments)
    return ErlangGPD.dist(**arguments, threshold=dist.threshold, **variables.tail._asdict())


def model(fit: Fit, *, priors: Priors = None) -> pm.Model:
    """An ordinary PyMC model of a fit's data, with its stages and threshold fixed.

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

    Returns
    -------
    pm.Model
        Its `loss` has shape (rows,). theta, sigma and `loss` are in the unit of the losses.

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
        dist = distribution_from(fit, add_priors(fit, priors), fit.dist.lower, fit.dist.upper)
        observe(OBSERVED, dist, data, dims="row")
    return built


def check_belongs(built: pm.Model, fit: Fit) -> None:
    """Refuse the model of another fit, whose draws would be priced with the wrong stages."""
    if not _belongs(built, fit):
        raise ValueError(
            "model is not bayes.model(fit) for this fit: its stages, threshold or data differ. "
            "Sample any other model with pm.sample, and wrap the draws in bayes.Posterior."
        )


def _belongs(built: pm.Model, fit: Fit) -> bool:
    """Whether the model has the fit's stages, losses, threshold and point masses as constants."""
    rv = built.named_vars.get(OBSERVED)
    if rv not in built.observed_RVs or not isinstance(rv.owner.op, ErlangRV):
        return False
    parameters = rv.owner.op.parameters_in(rv.owner.inputs)
    mass_amounts = model_of(fit.dist).mass_amounts
    losses = onto(require_fit(fit, "model").left, mass_amounts)
    threshold = parameters.tail[0] if parameters.tail else as_float(0)
    return (
        _is_constant(parameters.stages, fit.dist.stages)
        and _is_constant(built.rvs_to_values[rv], losses)
        and _is_constant(threshold, getattr(fit.dist, "threshold", 0))
        and _is_constant(parameters.mass_amounts, mass_amounts)
    )


def _is_constant(tensor: Tensor, expected: Floats | Ints | float) -> bool:
    value = constant_value(tensor)
    return value is not None and np.array_equal(value, expected)
