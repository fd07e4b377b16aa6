"""The distributions as PyMC users meet them."""

import types
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import implicit_size_from_params
from pymc.printing import str_for_dist
from pymc.util import check_dist_not_registered
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable

from erlmix_dist._data.columns import compact
from erlmix_dist._data.logliks import refuse_zeros
from erlmix_dist._data.observations import Losses, as_observations
from erlmix_dist._model.logs import log
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._distributions import jax_backend  # noqa: F401  It registers itself.
from erlmix_dist.bayes._distributions.ops import Tensor, TensorLike, as_float, folded, is_shared
from erlmix_dist.bayes._distributions.parameters import Parameters
from erlmix_dist.bayes._distributions.variables import (
    ErlangGPDRV,
    ErlangMixtureRV,
    ObservedGPDRV,
    ObservedMixtureRV,
)


@dataclass(frozen=True)
class LogWeights:
    """Log weights in place of `weights`, which can underflow under truncation."""

    values: Tensor


class StackedMasses(NamedTuple):
    """Point masses whose probabilities are one vector already, which keeps the graph small."""

    mass_amounts: Floats
    probabilities: Tensor


Masses: TypeAlias = Mapping[float, TensorLike] | StackedMasses | None


def _inputs(
    weights: Any, stages: Any, theta: Any, scales: Any, lower: Any, upper: Any, point_masses: Any
) -> list[Tensor]:
    """The first inputs of a variable. Weights and stages that are plain numbers are checked now."""
    if theta is None and scales is None:
        raise TypeError("Give theta, or scales with one for each component, or both.")
    stages, scales = as_float(stages), as_float(np.empty(0) if scales is None else scales)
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
    known = {length for length in lengths if length}
    if scales.ndim == 0 or (known and scales.type.shape[-1] not in {0, None, *known}):
        raise ValueError("scales must have one for each component on its last axis.")
    window = [
        as_float(0.0 if lower is None else lower),
        as_float(np.inf if upper is None else upper),
    ]
    theta = as_float(1.0 if theta is None else theta)
    return [*window, *window, theta, log_weights, stages, scales, *_masses(point_masses)]


def _masses(point_masses: Masses) -> list[Tensor]:
    """The mass_amounts, ascending, and their probabilities on the last axis."""
    if isinstance(point_masses, StackedMasses):
        mass_amounts, probabilities = point_masses
        return [as_float(mass_amounts), probabilities]
    if not (point_masses is None or isinstance(point_masses, Mapping)):
        raise TypeError("point_masses is a dict of probabilities by amount, like {0: p}.")
    given = {
        checks.number("A point mass's amount", at): p for at, p in (point_masses or {}).items()
    }
    if not given:
        return [as_float(np.empty(0)), as_float(np.empty(0))]
    probabilities = pt.broadcast_arrays(*(as_float(given[at]) for at in sorted(given)))
    return [as_float(sorted(given)), pt.stack(probabilities, axis=-1)]


class ErlangMixture(Continuous):
    r"""A mixture of Erlang distributions, optionally truncated and with point masses.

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
        The common scale. It may vary by row, which gives a regression. Unlike in the SciPy
        class, an array never means one for each component: that is `scales`.
    lower, upper : tensor_like, optional
        Truncation bounds, which may vary by row.
    scales : tensor_like of shape (..., order), optional
        A scale for each component. If `theta` is given too, it multiplies them all.
    point_masses : dict, optional
        Probabilities by amount, such as `{0: p}`. The amounts are fixed numbers.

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
        theta: TensorLike | None = None,
        *,
        lower: TensorLike = 0,
        upper: TensorLike = np.inf,
        scales: TensorLike | None = None,
        point_masses: Masses = None,
        **kwargs: Any,
    ) -> Tensor:
        """The unnamed variable."""
        return super().dist(
            _inputs(weights, stages, theta, scales, lower, upper, point_masses), **kwargs
        )


class ErlangGPD(Continuous):
    r"""An Erlang mixture up to a threshold, with a generalised Pareto tail above it.

    [lower, threshold] holds 1 - tail_prob, and (threshold, upper] holds tail_prob with

    .. math::

        f(x) \propto (1 + \xi (x - \text{threshold}) / \sigma)^{-1/\xi - 1}

    `pm.Truncated` conditions this distribution on a smaller window, which may lie on either side
    of the threshold. It does not redefine `tail_prob`.

    Parameters
    ----------
    weights, stages, theta, lower, upper, scales, point_masses
        As for `ErlangMixture`.
    threshold, tail_prob, xi, sigma : tensor_like
        Each may vary by row. The density jumps at the threshold, so NUTS needs that one fixed.
        A threshold equal to `lower`, with `tail_prob` 1, is a plain GPD.

    Examples
    --------
    >>> import pymc as pm
    >>> tail = {"threshold": 10, "tail_prob": 0.1, "sigma": 3}
    >>> with pm.Model() as model:
    ...     xi = pm.Normal("xi", 0.4, 0.25)
    ...     loss = ErlangGPD("loss", [0.5, 0.5], [2, 7], 1.0, xi=xi, **tail, observed=[3, 8, 25])
    >>> model.observed_RVs
    [loss]
    """

    rv_type = ErlangGPDRV
    rv_op = ErlangGPDRV.rv_op

    @classmethod
    def dist(
        cls,
        weights: TensorLike | LogWeights,
        stages: TensorLike,
        theta: TensorLike | None = None,
        *,
        threshold: TensorLike,
        tail_prob: TensorLike,
        xi: TensorLike,
        sigma: TensorLike,
        lower: TensorLike = 0,
        upper: TensorLike = np.inf,
        scales: TensorLike | None = None,
        point_masses: Masses = None,
        **kwargs: Any,
    ) -> Tensor:
        """The unnamed variable."""
        body = _inputs(weights, stages, theta, scales, lower, upper, point_masses)
        return super().dist([*body, threshold, tail_prob, xi, sigma], **kwargs)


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
    predictive draws are losses in the row's window, before any censoring or rounding. Once
    `pm.set_data` has changed the rows that `dist` depends on, they are draws of `dist` itself.

    Parameters
    ----------
    name : str
    dist : an unnamed `ErlangMixture` or `ErlangGPD`
        The distribution of the losses. Its parameters may have a value for each row.
    observations : Observations, or exact values
    dims : optional
        The name of the rows' dimension.

    Examples
    --------
    >>> import pymc as pm
    >>> from erlmix_dist import Observations
    >>> bands = Observations.from_intervals([0, 5], [5, 20], counts=[9, 7])
    >>> with pm.Model() as model:
    ...     loss = observe("loss", ErlangMixture.dist([1], [2], pm.LogNormal("theta")), bands)
    >>> model.observed_RVs
    [loss]
    """
    data, parameters = as_observations(observations), parameters_of(dist)
    if dist.ndim > 1 or dist.type.shape not in ((), (1,), (None,), (len(data),)):
        raise ValueError(f"dist has shape {dist.type.shape}, but there are {len(data)} rows.")
    mass_amounts = parameters.mass_amounts.data
    refuse_zeros(data, mass_amounts)
    right = np.where(data.left == data.right, np.nan, data.right)
    columns = [np.atleast_1d(compact(column)) for column in (data.counts, data.lower, data.upper)]
    inputs, containers = parameters.inputs(), _data_by_row(parameters, len(data))
    rv_type = ObservedGPDRV if parameters.tail else ObservedMixtureRV
    size = (len(data),)
    if containers:
        size = implicit_size_from_params(*inputs, ndims_params=rv_type.ndims_params[: len(inputs)])
    same_rows = pt.all([pt.as_tensor(np.array(True)), *map(_unchanged, containers)])
    rv = rv_type.rv_op(*inputs, right, *columns, folded(same_rows), size=size)
    rv = pm.modelcontext(None).register_rv(
        rv, name, observed=np.array(onto(data.left, mass_amounts)), dims=dims
    )
    rv.str_repr = types.MethodType(str_for_dist, rv)
    return rv


def _data_by_row(parameters: Parameters, rows: int) -> list[Tensor]:
    """The `pm.Data` with an entry for each row, on which the parameters depend."""
    inputs = parameters.inputs()
    by_row = [
        x
        for x, core in zip(inputs, ErlangGPDRV.ndims_params, strict=False)
        if not is_shared(x, core=core)
    ]
    found = ancestors(by_row, blockers=pm.modelcontext(None).basic_RVs)
    return [x for x in found if isinstance(x, TensorSharedVariable) and rows in x.get_value().shape]


def _unchanged(container: Tensor) -> Tensor:
    """Whether it still holds what it holds now."""
    now, flat = container.get_value().ravel(), container.ravel()
    return pt.eq(flat.size, now.size) & pt.eq(flat[np.arange(now.size) % flat.size], now).all()
