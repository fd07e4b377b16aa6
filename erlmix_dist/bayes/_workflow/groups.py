"""Between the internal model and ArviZ's groups. docs/command-line.md describes our two."""

from typing import Any

import numpy as np
import xarray as xr

from erlmix_dist._model.logs import log, normalise, window_log_masses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import Tail
from erlmix_dist._support import checks

GROUP, POOLED_GROUP = "erlmix", "erlmix_pooled"
_SCALARS = ("theta", "lower", "upper", *Tail._fields)
_DRAWS = ("chain", "draw")


def to_group(model: LossModel, like: xr.Dataset) -> xr.Dataset:
    """A model's parameters as an ArviZ group, with the chains and draws of `like`."""
    shape, (log_shares, stages, scales) = [like.sizes[name] for name in _DRAWS], model.body
    scalars = (scales[:, 0], model.lower, model.upper, *(model.tail or Tail.empty(model.upper)))
    variables: dict[str, Any] = {
        name: (_DRAWS, values.reshape(shape))
        for name, values in zip(_SCALARS, scalars, strict=True)
    }
    for name, values in (("log_truncated_weights", log_shares), ("stages", stages)):
        variables[name] = ((*_DRAWS, "component"), values.reshape(*shape, -1))
    return xr.Dataset(variables, coords={name: like[name].to_numpy() for name in _DRAWS})


def from_group(group: xr.Dataset) -> LossModel:
    """The model that `to_group` stored."""
    group, draws = group.transpose(*_DRAWS, ...), group.sizes["chain"] * group.sizes["draw"]
    body = [
        group[name].to_numpy().reshape(draws, -1)
        for name in ("log_truncated_weights", "stages", "theta")
    ]
    lower, upper, threshold, *rest = (group[name].to_numpy().ravel() for name in _SCALARS[1:])
    tail = [threshold, *rest] if (threshold < upper).any() else None
    return LossModel.build(body[0], body[1], body[2], lower, upper, tail)


def read_model(posterior: xr.Dataset, given: dict[str, Any]) -> LossModel:
    """The model of each draw, from parameters that are names, DataArrays or constants."""
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])

    def draws(name: str, vector: bool = False) -> np.ndarray:
        value = given[name]
        if isinstance(value, str):
            if value not in posterior:
                raise ValueError(
                    f"{name}={value!r} is not in the posterior: {list(posterior.data_vars)}."
                )
            value = posterior[value]
        if isinstance(value, xr.DataArray):
            value = value.broadcast_like(posterior["chain"] * posterior["draw"])
            value = value.transpose("chain", "draw", ...).to_numpy()
        else:
            value = checks.floats(name, value)[None, None]
        if value.ndim != 2 + vector:
            raise ValueError(
                f"{name} must have {'one dimension' if vector else 'no dimensions'} beside chain "
                "and draw. If it varies by row, pass the one row to price, chosen with .isel()."
            )
        if np.isnan(value).any():
            raise ValueError(
                f"{name} has NaN draws, or its chains and draws are not the posterior's."
            )
        return np.broadcast_to(value, shape + value.shape[2:]).reshape(-1, *value.shape[2:])

    key = "truncated_weights" if "truncated_weights" in given else "weights"
    shares, stages = (
        log(checks.weights(key, draws(key, True))),
        checks.stages(draws("stages", True)),
    )
    if shares.shape != stages.shape:
        raise ValueError(f"There are {shares.shape[1]} weights but {stages.shape[1]} stages.")
    scalars = {name: draws(name) for name in _SCALARS if name in given}
    theta, lower, upper = scalars["theta"], scalars["lower"], scalars["upper"]
    cut = scalars.get("threshold", upper)
    valid = (theta > 0) & (lower >= 0) & (lower < cut)
    if "threshold" in scalars:
        valid &= (
            (cut < upper) & (scalars["sigma"] > 0) & (np.abs(scalars["tail_prob"] - 0.5) <= 0.5)
        )
    if not valid.all():
        raise ValueError(
            "Some draws break: theta > 0, sigma > 0, 0 <= tail_prob <= 1, "
            "or lower < threshold < upper."
        )
    if key == "weights":
        shares = normalise(
            shares + window_log_masses(stages, theta[:, None], lower[:, None], cut[:, None])
        )
    tail = [scalars[name] for name in Tail._fields] if "threshold" in scalars else None
    return LossModel.build(shares, stages, theta[:, None], lower, upper, tail)
