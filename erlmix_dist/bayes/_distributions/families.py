"""The distributions as PyMC users meet them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.util import check_dist_not_registered

from erlmix_dist._data.observations import Losses, as_observations, compact
from erlmix_dist._model.logs import log
from erlmix_dist._support import checks
from erlmix_dist.bayes._distributions.ops import Tensor, TensorLike, as_float
from erlmix_dist.bayes._distributions.variables import (
    ErlangGPDRV,
    ErlangMixtureRV,
    ObservedGPDRV,
    ObservedMixtureRV,
    Parameters,
)


@dataclass(frozen=True)
class LogWeights:
    """Log weights in place of `weights`, which can underflow under truncation."""

    values: Tensor


def _body(
    weights: Any, stages: Any, theta: TensorLike, lower: TensorLike, upper: TensorLike
) -> list[Tensor]:
    """The first inputs of a variable. Weights and stages that are plain numbers are checked now."""
    stages = as_float(stages)
    if isinstance(stages, pt.TensorConstant):
        stages = as_float(checks.stages(stages.data))
    if isinstance(weights, LogWeights):
        log_weights = weights.values
    elif isinstance(weights := as_float(weights), pt.TensorConstant):
        log_weights = as_float(log(checks.weights("weights", weights.data)))
    else:
        log_weights = pt.log(weights)
    lengths = [x.type.shape[-1] if x.ndim else 0 for x in (log_weights, stages)]
    if 0 in lengths or (None not in lengths and lengths[0] != lengths[1]):
        raise ValueError(
            f"weights and stages must have the same length on their last axis, not {lengths}."
        )
    bounds = (0.0 if lower is None else lower, np.inf if upper is None else upper)
    return [log_weights, stages, *map(as_float, (theta, *bounds))]


class ErlangMixture(Continuous):
    r"""A mixture of Erlang distributions with a common scale, optionally truncated.

    .. math::

        f(x) \propto \sum_j w_j \frac{x^{r_j - 1} e^{-x/\theta}}{\theta^{r_j} (r_j - 1)!},
        \quad \text{lower} \le x \le \text{upper}

    Parameters
    ----------
    weights : tensor_like of shape (..., order)
        Mixing weights before truncation.
    stages : tensor_like of shape (..., order)
        Whole-number shape parameters.
    theta : tensor_like
        The common scale. It may vary by row, which gives a regression.
    lower, upper : tensor_like, optional
        Truncation bounds, which may vary by row.

    Examples
    --------
    >>> with pm.Model():
    ...     weights = pm.Dirichlet("weights", [1, 1])
    ...     theta = pm.LogNormal("theta", 0, 1)
    ...     loss = ErlangMixture("loss", weights, [2, 7], theta, lower=1, observed=[1.5, 8.0])
    """

    rv_type = ErlangMixtureRV
    rv_op = ErlangMixtureRV.rv_op

    @classmethod
    def dist(
        cls,
        weights: TensorLike | LogWeights,
        stages: TensorLike,
        theta: TensorLike,
        *,
        lower: TensorLike = 0,
        upper: TensorLike = np.inf,
        **kwargs: Any,
    ) -> Tensor:
        """The unnamed variable."""
        return super().dist(_body(weights, stages, theta, lower, upper), **kwargs)


class ErlangGPD(Continuous):
    r"""An Erlang mixture up to a threshold, with a generalised Pareto tail above it.

    [lower, threshold] holds 1 - tail_prob, and (threshold, upper] holds tail_prob with

    .. math::

        f(x) \propto (1 + \xi (x - \text{threshold}) / \sigma)^{-1/\xi - 1}

    `pm.Truncated` conditions this distribution on a smaller window, which may lie on either side
    of the threshold. It does not redefine `tail_prob`.

    Parameters
    ----------
    weights, stages, theta, lower, upper
        As for `ErlangMixture`.
    threshold, tail_prob, xi, sigma : tensor_like
        Each may vary by row. The density jumps at the threshold, so NUTS needs that one fixed.
    """

    rv_type = ErlangGPDRV
    rv_op = ErlangGPDRV.rv_op

    @classmethod
    def dist(
        cls,
        weights: TensorLike | LogWeights,
        stages: TensorLike,
        theta: TensorLike,
        *,
        threshold: TensorLike,
        tail_prob: TensorLike,
        xi: TensorLike,
        sigma: TensorLike,
        lower: TensorLike = 0,
        upper: TensorLike = np.inf,
        **kwargs: Any,
    ) -> Tensor:
        """The unnamed variable."""
        body = _body(weights, stages, theta, lower, upper)
        return super().dist([*body, threshold, tail_prob, xi, sigma, *body[3:]], **kwargs)


def parameters_of(dist: Tensor) -> Parameters:
    """The parameters of an unnamed variable of either distribution."""
    op = getattr(getattr(dist, "owner", None), "op", None)
    if not isinstance(op, ErlangMixtureRV | ErlangGPDRV):
        raise TypeError(
            "dist must come from bayes.ErlangMixture.dist(...) or bayes.ErlangGPD.dist(...). "
            "Describe censoring in the Observations, not with pm.Censored."
        )
    check_dist_not_registered(dist)
    return Parameters.of(op, dist.owner.inputs)


def observe(
    name: str, dist: Tensor, observations: Losses, *, dims: str | Sequence[str] | None = None
) -> Tensor:
    """Add the likelihood of any `Observations` to the model in context.

    The result is an observed variable with one entry for each row. Its log-likelihood is the row's
    own, given its window, times its count. Its observed value is the row's `left`, and its
    predictive draws are losses in the row's window, before any censoring or rounding.

    Parameters
    ----------
    name : str
    dist : an unnamed `ErlangMixture` or `ErlangGPD`
        The distribution of the losses. Its parameters may have a value for each row.
    observations : Observations, or exact values
    dims : optional
        The name of the rows' dimension.
    """
    data, parameters = as_observations(observations), parameters_of(dist)
    if dist.ndim > 1 or dist.type.shape not in ((), (1,), (None,), (len(data),)):
        raise ValueError(f"dist has shape {dist.type.shape}, but there are {len(data)} rows.")
    parameters = parameters.within(compact(data.lower), compact(data.upper))
    right = np.where(data.left == data.right, np.nan, data.right)
    rv_type = ObservedGPDRV if parameters.tail else ObservedMixtureRV
    rv = rv_type.rv_op(*parameters.inputs(), right, compact(data.counts), size=(len(data),))
    return pm.modelcontext(None).register_rv(rv, name, observed=np.array(data.left), dims=dims)
