"""A posterior in ArviZ's NetCDF format. docs/saved-files.md describes the extra groups."""

import json
import os
from typing import Any

import numpy as np
import xarray as xr

from erlmix_dist._results.fit import Fit, from_json, to_json
from erlmix_dist._support.writing import replacing
from erlmix_dist.bayes import _compat

VERSION = 3


def stamped(group: xr.Dataset, fit: Fit | None) -> xr.Dataset:
    """The group with its format version, and the fit that the posterior started from."""
    # The first version is written wherever it can hold the draws, so that older installs open it.
    version = 2 if "places" in group or group["theta"].ndim > 2 else 1
    return group.assign_attrs(format_version=version, fit="" if fit is None else to_json(fit))


def check_version(group: xr.Dataset) -> None:
    """Refuse a format that is newer than this one."""
    version = int(group.attrs["format_version"])
    if version > VERSION:
        raise ValueError(
            f"The posterior has format version {version}, which is newer than this erlmix-dist "
            f"reads ({VERSION}). Upgrade the package."
        )


def read_fit(group: xr.Dataset) -> Fit | None:
    """The fit that `stamped` stored."""
    check_version(group)
    return from_json(group.attrs["fit"], "The posterior's fit") if group.attrs["fit"] else None


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Samplers leave attributes that NetCDF has no type for, which become JSON text."""

    def storable(value: Any) -> Any:
        plain = isinstance(value, str | int | float | np.number | np.ndarray)
        return value if plain and not isinstance(value, bool) else json.dumps(value, default=str)

    group = group.copy()
    group.attrs = {key: storable(value) for key, value in group.attrs.items()}
    for name, variable in list(group.data_vars.items()):
        if variable.dtype == object:
            group[name] = variable.astype(str)
    return group


def write(idata: Any, path: str | os.PathLike[str]) -> None:
    """Write the file whole, or not at all."""
    groups = {name: _storable(group) for name, group in _compat.groups_of(idata).items()}
    # A checksum on each array lets the reader notice damage inside the numbers.
    checked = {
        f"/{name}": {
            key: {"fletcher32": True}
            for key, v in group.data_vars.items()
            if v.size and v.ndim and v.dtype.kind == "f"
        }
        for name, group in groups.items()
    }
    with replacing(path) as temporary:
        xr.DataTree.from_dict(groups).to_netcdf(temporary, engine="h5netcdf", encoding=checked)
