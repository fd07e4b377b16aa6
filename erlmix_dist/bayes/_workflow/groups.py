"""Between the internal model and ArviZ's groups. docs/saved-files.md describes our two."""

import numpy as np
import xarray as xr

from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import Tail
from erlmix_dist._support.types import Floats

GROUP = "erlmix"  # the distribution of each draw of the posterior
POOLED_GROUP = "erlmix_pooled"  # the pooled draws
MASS_AMOUNTS = "places"  # the name that the point masses' amounts have in files
DRAW_DIMS = ("chain", "draw")
Labels = dict[str, np.ndarray]  # by the name of their dimension


def shape_of(draws: xr.Dataset) -> tuple[int, int]:
    """The numbers of chains and of draws."""
    return draws.sizes["chain"], draws.sizes["draw"]


def row_labels_of(group: xr.Dataset) -> Labels:
    """The labels of the rows of one of our groups, or an empty dict if it has none."""
    return {str(dim): group[dim].to_numpy() for dim in group["lower"].dims if dim not in DRAW_DIMS}


def labels_of(group: xr.Dataset) -> Labels:
    """The labels of the chains, the draws and any rows of one of our groups."""
    return {dim: group[dim].to_numpy() for dim in DRAW_DIMS} | row_labels_of(group)


def to_group(model: LossModel, like: xr.Dataset, rows: Labels | None = None) -> xr.Dataset:
    """A model's parameters as an ArviZ group.

    Returns
    -------
    Dataset
        Over the chains and draws of `like`, and any `rows`. A model with no tail is given one with
        a tail_prob of 0, whose threshold is `upper`.
    """
    labels = {dim: like[dim].to_numpy() for dim in DRAW_DIMS} | (rows or {})
    dims = tuple(labels)
    shape = tuple(map(len, labels.values()))

    def scalar(values: Floats) -> xr.Variable:
        return xr.Variable(dims, values.reshape(shape))

    def vector(values: Floats, last_dim: str) -> xr.Variable:
        return xr.Variable((*dims, last_dim), values.reshape(*shape, -1))

    log_shares, stages, scales = model.body
    tail = model.tail or Tail.empty(model.upper)
    variables = {
        "theta": vector(scales, "component") if model.separate else scalar(scales[:, 0]),
        "lower": scalar(model.lower),
        "upper": scalar(model.upper),
        **{name: scalar(values) for name, values in tail._asdict().items()},
        "log_truncated_weights": vector(log_shares, "component"),
        "stages": vector(stages, "component"),
    }
    if model.masses is not None:
        variables[MASS_AMOUNTS] = xr.Variable("point_mass", model.masses.mass_amounts[0])
        variables["log_masses"] = vector(model.masses.log_probabilities, "point_mass")
        variables["log_rest"] = scalar(model.masses.log_rest)
    return xr.Dataset(variables, coords=labels)


def from_group(group: xr.Dataset) -> LossModel:
    """The model that `to_group` stored, with a draw for each chain, draw and row, in that order."""
    group = group.transpose(*labels_of(group), ...)
    draws = group["lower"].size

    def scalar(name: str) -> Floats:
        return group[name].to_numpy().ravel()

    def vector(name: str) -> Floats:
        return group[name].to_numpy().reshape(draws, -1)

    body = (vector("log_truncated_weights"), vector("stages"), vector("theta"))
    lower = scalar("lower")
    upper = scalar("upper")
    tail = Tail(*map(scalar, Tail._fields))
    has_tail = (tail.threshold < upper).any()
    model = LossModel.build(*body, lower, upper, tail if has_tail else None)
    if MASS_AMOUNTS not in group:
        return model
    mass_amounts = group[MASS_AMOUNTS].to_numpy()
    return model.with_masses(mass_amounts, vector("log_masses"), vector("log_rest"))
