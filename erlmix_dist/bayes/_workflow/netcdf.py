"""A posterior in ArviZ's NetCDF format. docs/saved-files.md describes the extra groups."""

import json
import os
from collections.abc import Hashable

import numpy as np
import xarray as xr

from erlmix_dist._results.fit import Fit, from_json, to_json
from erlmix_dist._support.writing import replacing
from erlmix_dist.bayes import _compat
from erlmix_dist.bayes._workflow.groups import DRAW_DIMS, MASS_AMOUNTS

VERSION = 3  # the newest format, which only a regression's posterior needs


def stamped(group: xr.Dataset, fit: Fit | None) -> xr.Dataset:
    """The group with its format version, and the fit that the posterior started from."""
    # The first version is written wherever it can hold the draws, so that older installs open it.
    # It has no point masses, and only one theta for each draw.
    fits_version_1 = MASS_AMOUNTS not in group and group["theta"].ndim <= len(DRAW_DIMS)
    version = 1 if fits_version_1 else 2
    fit_text = "" if fit is None else to_json(fit)
    return group.assign_attrs(format_version=version, fit=fit_text)


def check_version(group: xr.Dataset) -> None:
    """Refuse a format that is newer than this one."""
    version = int(group.attrs["format_version"])
    if version > VERSION:
        raise ValueError(
            f"The posterior has format version {version}, which is newer than this erlmix-dist "
            f"reads ({VERSION}). Upgrade the package."
        )


def read_fit(group: xr.Dataset) -> Fit | None:
    """The fit that `stamped` stored, or None for the draws of a hand-built model."""
    check_version(group)
    if not group.attrs["fit"]:
        return None
    return from_json(group.attrs["fit"], "The posterior's fit")


def _storable_attribute(value: object) -> object:
    """Samplers leave attributes that NetCDF has no type for, which become JSON text."""
    is_text_or_numbers = isinstance(value, str | int | float | np.number | np.ndarray)
    if is_text_or_numbers and not isinstance(value, bool):
        return value
    return json.dumps(value, default=str)


def _storable(group: xr.Dataset) -> xr.Dataset:
    """A copy with text in place of all that NetCDF cannot hold."""
    group = group.copy()
    group.attrs = {key: _storable_attribute(value) for key, value in group.attrs.items()}
    for name, variable in list(group.data_vars.items()):
        if variable.dtype == object:
            group[name] = variable.astype(str)
    return group


def _checksums(group: xr.Dataset) -> dict[Hashable, dict[str, bool]]:
    """The encoding that puts a checksum on each array, so that a reader notices damaged numbers."""
    return {
        name: {"fletcher32": True}
        for name, variable in group.data_vars.items()
        if variable.size and variable.ndim and variable.dtype.kind == "f"
    }


def write(idata: _compat.InferenceData, path: str | os.PathLike[str]) -> None:
    """Write all of the file, or none of it."""
    groups = {name: _storable(group) for name, group in _compat.groups_of(idata).items()}
    encoding = {f"/{name}": _checksums(group) for name, group in groups.items()}
    with replacing(path) as temporary:
        xr.DataTree.from_dict(groups).to_netcdf(temporary, engine="h5netcdf", encoding=encoding)
