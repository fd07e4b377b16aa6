"""The distributions as PyMC users meet them."""

import types
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import convert_dims, implicit_size_from_params
from pymc.printing import str_for_dist
from pymc.util import check_dist_not_registered
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable

from erlmix_dist._data.columns import compact
from erlmix_dist._data.logliks import refuse_zeros
from erlmix_dist._data.observations import Losses, Observations, as_observations
from erlmix_dist._model.logs import log
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._distributions import jax_backend  # noqa: F401  It registers itself.
from erlmix_dist.bayes._distributions.ops import Tensor, TensorLike, as_float
from erlmix_dist.bayes._distributions.parameters import Parameters
from erlmix_dist.bayes._distributions.terms import folded, is_shared
from erlmix_dist.bayes._distributions.variables import (
    ErlangGPDRV,
    ErlangMixtureRV,
    ObservedGPDRV,
    ObservedMixtureRV,
    ObservedRV,
    RowInputs,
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


def _log_weights(weights: TensorLike | LogWeights) -> Tensor:
    """Weights that are constants are checked now, and others when the graph runs."""
    if isinstance(weights, LogWeights):
        return weights.values
    tensor = as_float(weights)
    if isinstance(tensor, pt.TensorConstant):
        return as_float(log(checks.weights("weights", tensor.data)))
    return pt.log(tensor)


def _last_length(vector: Tensor) -> int | None:
    """The length of the last axis: 0 for a scalar, and None if it is not yet known."""
    if vector.ndim == 0:
        return 0
    return vector.type.shape[-1]


def _check_lengths(log_weights: Tensor, stages: Tensor, scales: Tensor) -> None:
    """Refuse vectors that are already known to disagree on the number of components."""
    lengths = [_last_length(log_weights), _last_length(stages)]
    known = {length for length in lengths if length is not None}
    if 0 in known or len(known) > 1:
        raise ValueError(
            f"weights and stages must have the same length on their last axis, not {lengths}."
        )
    if scales.ndim == 0 or (known and _last_length(scales) not in {0, None, *known}):
        raise ValueError("scales must have one for each component on its last axis.")


def _or_default(value: TensorLike | None, default: TensorLike) -> Tensor:
    return as_float(default if value is None else value)


def _body_inputs(
    weights: TensorLike | LogWeights,
    stages: TensorLike,
    theta: TensorLike | None,
    scales: TensorLike | None,
    lower: TensorLike | None,
    upper: TensorLike | None,
    point_masses: Masses,
) -> list[Tensor]:
    """A variable's inputs, up to those of any tail, from what the user gave."""
    if theta is None and scales is None:
        raise TypeError("Give theta, or scales with one for each component, or both.")
    stages = as_float(stages)
    scales = _or_default(scales, np.empty(0))
    if isinstance(stages, pt.TensorConstant):
        stages = as_float(checks.stages(stages.data))
    log_weights = _log_weights(weights)
    _check_lengths(log_weights, stages, scales)
    lower = _or_default(lower, 0.0)
    upper = _or_default(upper, np.inf)
    theta = _or_default(theta, 1.0)
    mass_amounts, probabilities = _masses(point_masses)
    return Parameters(
        lower=lower,
        upper=upper,
        lowest=lower,
        highest=upper,
        unit=as_float(1.0),
        theta=theta,
        log_weights=log_weights,
        stages=stages,
        scales=scales,
        mass_amounts=mass_amounts,
        probabilities=probabilities,
    ).inputs()


def _masses(point_masses: Masses) -> tuple[Tensor, Tensor]:
    """The point masses' amounts, ascending, and their probabilities on the last axis."""
    if isinstance(point_masses, StackedMasses):
        return as_float(point_masses.mass_amounts), point_masses.probabilities
    if not (point_masses is None or isinstance(point_masses, Mapping)):
        raise TypeError("point_masses is a dict of probabilities by amount, like {0: p}.")
    if not point_masses:
        return as_float(np.empty(0)), as_float(np.empty(0))
    by_amount = {
        checks.number("A point mass's amount", amount): probability
        for amount, probability in point_masses.items()
    }
    amounts = sorted(by_amount)
    probabilities = pt.broadcast_arrays(*(as_float(by_amount[amount]) for amount in amounts))
    return as_float(amounts), pt.stack(probabilities, axis=-1)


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
        """The unnamed variable, for `observe`, `pm.Truncated` or `pm.draw`.

        Returns
        -------
        TensorVariable
            Losses, in the shape that the parameters broadcast to, unless a size or shape is given.
        """
        inputs = _body_inputs(weights, stages, theta, scales, lower, upper, point_masses)
        return super().dist(inputs, **kwargs)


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
        A threshold equal to `lower`, with `tail_prob` 1, is a GPD alone.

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
        """The unnamed variable, for `observe`, `pm.Truncated` or `pm.draw`.

        Returns
        -------
        TensorVariable
            Losses, in the shape that the parameters broadcast to, unless a size or shape is given.
        """
        body = _body_inputs(weights, stages, theta, scales, lower, upper, point_masses)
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
    return op.parameters_in(dist.owner.inputs)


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

    Returns
    -------
    TensorVariable of shape (rows,)
        The observed variable, which is now in the model.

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
    data = as_observations(observations)
    parameters = parameters_of(dist)
    if dist.ndim > 1 or dist.type.shape not in ((), (1,), (None,), (len(data),)):
        raise ValueError(f"dist has shape {dist.type.shape}, but there are {len(data)} rows.")
    mass_amounts = parameters.mass_amounts.data
    refuse_zeros(data, mass_amounts)
    unnamed = _rows_variable(parameters, data)
    observed = np.array(onto(data.left, mass_amounts))
    model = pm.modelcontext(None)
    rv = model.register_rv(unnamed, name, observed=observed, dims=convert_dims(dims))
    rv.str_repr = types.MethodType(str_for_dist, rv)
    return rv


def _rows_variable(parameters: Parameters, data: Observations) -> Tensor:
    """The unnamed variable that carries the rows' right ends, counts and windows."""
    rv_type: type[ObservedRV] = ObservedGPDRV if parameters.tail else ObservedMixtureRV
    inputs = parameters.inputs()
    containers = _data_by_row(parameters, len(data))
    if containers:  # `pm.set_data` may change the number of rows, so the size follows them
        size = implicit_size_from_params(*inputs, ndims_params=rv_type.ndims_params[: len(inputs)])
    else:
        size = (len(data),)
    same_rows = pt.all([pt.as_tensor(np.array(True)), *map(_unchanged, containers)])
    rows = RowInputs(
        right=np.where(data.left == data.right, np.nan, data.right),
        counts=np.atleast_1d(compact(data.counts)),
        lower=np.atleast_1d(compact(data.lower)),
        upper=np.atleast_1d(compact(data.upper)),
        same_rows=folded(same_rows),
    )
    return rv_type.rv_op(*inputs, *rows, size=size)


def _data_by_row(parameters: Parameters, rows: int) -> list[Tensor]:
    """The `pm.Data` with an entry for each row, on which the parameters depend."""
    varying = [
        tensor
        for tensor, core in zip(parameters.inputs(), ErlangGPDRV.ndims_params, strict=False)
        if not is_shared(tensor, core=core)
    ]
    sources = ancestors(varying, blockers=pm.modelcontext(None).basic_RVs)
    containers = [source for source in sources if isinstance(source, TensorSharedVariable)]
    return [container for container in containers if rows in container.get_value().shape]


def _unchanged(container: Tensor) -> Tensor:
    """Whether, when the graph runs, a `pm.Data` still holds what it holds now."""
    original = container.get_value().ravel()
    current = container.ravel()
    same_size = pt.eq(current.size, original.size)
    # The index wraps round, so that the comparison also runs when the size has changed.
    comparable = current[np.arange(original.size) % current.size]
    return same_size & pt.eq(comparable, original).all()
