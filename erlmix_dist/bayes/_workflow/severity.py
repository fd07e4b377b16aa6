"""A fit's distribution inside the user's own model, and the way back from that model's draws."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.logs import log
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit, require_fit
from erlmix_dist.bayes._compat import INDEXING_BY_ARRAY, Groups
from erlmix_dist.bayes._distributions.families import parameters_of
from erlmix_dist.bayes._distributions.ops import Tensor, TensorLike, as_float
from erlmix_dist.bayes._distributions.parameters import Parameters
from erlmix_dist.bayes._workflow.free_variables import has_body
from erlmix_dist.bayes._workflow.groups import DRAW_DIMS, Labels
from erlmix_dist.bayes._workflow.model import Priors, add_priors, distribution_from
from erlmix_dist.bayes._workflow.wrapping import Parameter, looked_up, read_model

# What `severity` adds to a model, so that its draws carry all that pricing needs.
_STAGES = "severity_stages"
_BOUNDS = "severity_bounds"  # lower, the end of the body, and upper
_AMOUNTS = "severity_amounts"  # of the point masses
_SCALED = "severity_is_scaled"
_SCALE = "severity_scale"


def severity(fit: Fit, *, scale: TensorLike | None = None, priors: Priors = None) -> Tensor:
    """Add a fit's priors to the model in context, and return the distribution of a loss.

    Pass the result to `bayes.observe`. To price the model's draws, wrap them in
    `bayes.Posterior(idata)`. The stages stay the fit's, so intervals are those of `pool=False`.

    Parameters
    ----------
    fit : Fit
    scale : tensor_like, optional
        A positive factor on each row's loss, such as `relativity[group_of_row]`. Let it be near 1
        for a typical row, since the fit already has the level. It multiplies the threshold too, but
        not the window or the point masses. So that NUTS can move, `tail_prob` then has no prior,
        but makes the density continuous at the threshold, and xi is above 0.
    priors : dict, optional
        As for `bayes.model`, whose variables these are.

    Returns
    -------
    TensorVariable
        An unnamed `ErlangMixture` or `ErlangGPD`, in the shape of `scale`.

    Examples
    --------
    >>> from erlmix_dist import bayes, em
    >>> region = np.arange(300) % 2
    >>> losses = np.random.default_rng(0).gamma(3, 100 + 50 * region)
    >>> with pm.Model(coords={"region": ["north", "south"]}) as model:
    ...     relativity = pm.LogNormal("relativity", 0, 0.3, dims="region")
    ...     loss = bayes.observe("loss", severity(em.fit(losses), scale=relativity[region]), losses)
    >>> model.free_RVs[0]
    relativity
    """
    require_fit(fit, "bayes.severity")
    model = pm.modelcontext(None)
    if model.name_for(_STAGES) in model.named_vars:
        raise ValueError("This model has a severity already. Give each its own pm.Model(name).")
    variables = add_priors(fit, priors, scaled=scale is not None)
    _record(fit, scale)
    if scale is None:
        return distribution_from(fit, variables, fit.dist.lower, fit.dist.upper)
    scale = as_float(scale)
    if variables.tail is not None and not has_body(fit):  # the threshold is the window's edge
        tail = variables.tail._replace(sigma=as_float(variables.tail.sigma) * scale)
        return distribution_from(fit, variables._replace(tail=tail), fit.dist.lower, fit.dist.upper)

    ground_up = distribution_from(fit, variables, 0.0, np.inf)
    parameters = replace(parameters_of(ground_up), unit=scale)
    parameters = parameters.within(fit.dist.lower, fit.dist.upper)
    is_truncated = fit.dist.lower > 0 or fit.dist.upper < np.inf
    if is_truncated and variables.probabilities is not None:
        parameters = _with_ground_up_masses(parameters)
    return ground_up.owner.op.rv_op(*parameters.inputs())


def _with_ground_up_masses(parameters: Parameters) -> Parameters:
    """The point masses' probabilities are meant within the window. Give those before truncation."""
    empty = as_float(np.empty(0))
    continuous = replace(parameters, mass_amounts=empty, probabilities=empty)
    log_total = continuous.term(parameters.lowest, parameters.highest)
    in_window = pt.exp(continuous.log_window() - log_total)[..., None]
    on_masses = parameters.probabilities.sum()
    probabilities = parameters.probabilities * in_window / (1 - on_masses * (1 - in_window))
    return replace(parameters, probabilities=probabilities)


def _record(fit: Fit, scale: TensorLike | None) -> None:
    """Put into the model what its variables do not say."""
    fitted = model_of(fit.dist)
    pm.Data(_STAGES, fitted.body.stages[0])
    pm.Data(_BOUNDS, np.concatenate([fitted.lower, fitted.cut, fitted.upper]))
    pm.Data(_SCALED, float(scale is not None))
    if fitted.masses is not None:
        pm.Data(_AMOUNTS, fitted.mass_amounts)
    # Of `relativity[group_of_row]` it is the relativities that are kept, and not one for each row.
    indexing = getattr(scale, "owner", None)
    if indexing is not None and isinstance(indexing.op, INDEXING_BY_ARRAY):
        scale = indexing.inputs[0]
    model = pm.modelcontext(None)
    if isinstance(scale, pt.TensorVariable) and scale.name in model.named_vars:
        pm.Deterministic(_SCALE, scale, dims=model.named_vars_to_dims.get(scale.name))


def has_severity(groups: Groups) -> bool:
    """Whether these are the draws of a model that called `severity`."""
    return _STAGES in groups.get("constant_data", ())


def read_severity(groups: Groups, scale: Parameter) -> tuple[LossModel, Labels]:
    """The distribution of each such draw, and of each entry of its scale, as from `read_model`."""
    draws = groups["posterior"]
    constants = groups["constant_data"]
    lower, cut, upper = constants[_BOUNDS].to_numpy()
    is_scaled = bool(constants[_SCALED])
    factor = _factor(draws, scale, is_scaled)
    given: dict[str, Parameter] = {"stages": constants[_STAGES].to_numpy()}
    given |= {"lower": lower, "upper": upper, "theta": factor, "weights": [1.0]}
    if "weights" in draws:
        given["weights"] = "weights"
    if "theta" in draws and draws["theta"].ndim > len(DRAW_DIMS):
        given["scales"] = "theta"
    elif "theta" in draws:
        given["theta"] = draws["theta"] * factor
    if cut < upper:
        given |= {"xi": "xi", "sigma": draws["sigma"] * factor, "threshold": cut, "tail_prob": 1.0}
    if lower < cut < upper:
        given |= {"threshold": cut * factor, "tail_prob": "tail_prob"}
    is_ground_up = is_scaled and lower < cut
    model, rows = read_model(draws, given, None, conditional=not is_ground_up)
    if _AMOUNTS not in constants:
        return model, rows

    shares = draws["point_masses"].transpose(*DRAW_DIMS, ...).to_numpy()
    shares = shares.reshape(-1, shares.shape[-1])
    logs = log(np.repeat(shares, len(model) // len(shares), axis=0))
    return model.with_masses(constants[_AMOUNTS].to_numpy(), logs[:, :-1], logs[:, -1:]), rows


def _factor(draws: xr.Dataset, scale: Parameter, is_scaled: bool) -> xr.DataArray:
    """The scales to price at."""
    if not is_scaled:
        if scale is not None:
            raise ValueError("This model's bayes.severity has no scale, so its draws take none.")
        return xr.DataArray(1.0)
    if scale is None and _SCALE not in draws:
        raise ValueError(
            "Say which scales to price: scale= takes a variable's name, a DataArray, or a number."
        )
    return xr.DataArray(looked_up(draws, "scale", _SCALE if scale is None else scale))
