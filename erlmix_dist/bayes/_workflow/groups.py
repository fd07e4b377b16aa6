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
    if model.separate:
        variables["theta"] = ((*_DRAWS, "component"), scales.reshape(*shape, -1))
    if model.masses is not None:
        places, log_probabilities, log_rest = model.masses
        variables["places"] = ("point_mass", places[0])
        variables["log_masses"] = ((*_DRAWS, "point_mass"), log_probabilities.reshape(*shape, -1))
        variables["log_rest"] = (_DRAWS, log_rest.reshape(shape))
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
    model = LossModel.build(body[0], body[1], body[2], lower, upper, tail)
    if "places" not in group:
        return model
    logs, log_rest = (
        group[name].to_numpy().reshape(draws, -1) for name in ("log_masses", "log_rest")
    )
    return model.with_masses(group["places"].to_numpy(), logs, log_rest)


def read_model(posterior: xr.Dataset, given: dict[str, Any]) -> LossModel:
    """The model of each draw, from parameters that are names, DataArrays or constants."""
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])

    def draws(name: str, vector: bool = False, value: Any = None) -> np.ndarray:
        value = given[name] if value is None else value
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
    lower, upper, scales = scalars["lower"], scalars["upper"], scalars["theta"][:, None]
    if given.get("scales") is not None:
        if (relative := draws("scales", True)).shape != stages.shape:
            raise ValueError(f"There are {relative.shape[1]} scales but {stages.shape[1]} stages.")
        scales = scales * relative
    cut = scalars.get("threshold", upper)
    bodiless = (lower == cut) & (scalars.get("tail_prob", 0) == 1)
    valid = (scales > 0).all(axis=1) & (lower >= 0) & ((lower < cut) | bodiless)
    if "threshold" in scalars:
        valid &= (
            (cut < upper) & (scalars["sigma"] > 0) & (np.abs(scalars["tail_prob"] - 0.5) <= 0.5)
        )
    if not valid.all():
        raise ValueError(
            "Some draws break: theta > 0, sigma > 0, 0 <= tail_prob <= 1, "
            "or lower < threshold < upper."
        )
    if key == "weights" and not bodiless.any():
        shares = normalise(shares + window_log_masses(stages, scales, lower[:, None], cut[:, None]))
    tail = [scalars[name] for name in Tail._fields] if "threshold" in scalars else None
    model = LossModel.build(shares, stages, scales, lower, upper, tail)
    masses = {
        checks.number("A point mass's amount", at): p
        for at, p in (given.get("point_masses") or {}).items()
    }
    if not masses:
        return model
    places = sorted(masses)
    probabilities = np.transpose(
        [draws(f"point_masses[{at:g}]", value=masses[at]) for at in places]
    )
    total = probabilities.sum(axis=1, keepdims=True)
    if (
        (probabilities < 0).any()
        or (total >= 1).any()
        or (lower > places[0]).any()
        or (upper < places[-1]).any()
    ):
        raise ValueError(
            "Point masses must lie in the window, not be negative, and sum to less than 1."
        )
    return model.with_masses(places, log(probabilities), np.log1p(-total))
