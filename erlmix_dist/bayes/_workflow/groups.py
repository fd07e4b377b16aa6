"""Between the internal model and ArviZ's groups. docs/command-line.md describes our two."""

from typing import Any

import numpy as np
import xarray as xr

from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import Tail

GROUP, POOLED_GROUP = "erlmix", "erlmix_pooled"
_SCALARS = ("theta", "lower", "upper", *Tail._fields)
_DRAWS = ("chain", "draw")
Labels = dict[str, np.ndarray]


def shape_of(draws: xr.Dataset) -> tuple[int, int]:
    """The numbers of chains and of draws."""
    return draws.sizes["chain"], draws.sizes["draw"]


def labels_of(group: xr.Dataset) -> dict[str, np.ndarray]:
    """The chains, the draws and any rows of one of our groups."""
    rows = [str(name) for name in group["lower"].dims if name not in _DRAWS]
    return {name: group[name].to_numpy() for name in (*_DRAWS, *rows)}


def to_group(model: LossModel, like: xr.Dataset, rows: Labels | None = None) -> xr.Dataset:
    """A model's parameters as an ArviZ group, with the chains and draws of `like`."""
    labels = {name: like[name].to_numpy() for name in _DRAWS} | (rows or {})
    dims, shape = tuple(labels), [len(own) for own in labels.values()]
    log_shares, stages, scales = model.body
    scalars = (scales[:, 0], model.lower, model.upper, *(model.tail or Tail.empty(model.upper)))
    variables: dict[str, Any] = {
        name: (dims, values.reshape(shape)) for name, values in zip(_SCALARS, scalars, strict=True)
    }
    for name, values in (("log_truncated_weights", log_shares), ("stages", stages)):
        variables[name] = ((*dims, "component"), values.reshape(*shape, -1))
    if model.separate:
        variables["theta"] = ((*dims, "component"), scales.reshape(*shape, -1))
    if model.masses is not None:
        places, log_probabilities, log_rest = model.masses
        variables["places"] = ("point_mass", places[0])
        variables["log_masses"] = ((*dims, "point_mass"), log_probabilities.reshape(*shape, -1))
        variables["log_rest"] = (dims, log_rest.reshape(shape))
    return xr.Dataset(variables, coords=labels)


def from_group(group: xr.Dataset) -> LossModel:
    """The model that `to_group` stored."""
    group, draws = group.transpose(*labels_of(group), ...), group["lower"].size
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
