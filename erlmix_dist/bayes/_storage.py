"""A posterior in ArviZ's NetCDF format. docs/command-line.md describes the extra groups."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from erlmix_dist._files import replacing
from erlmix_dist.bayes import _compat
from erlmix_dist.em import _storage
from erlmix_dist.em._result import Fit

VERSION = 1


def stamped(group: xr.Dataset, fit: Fit | None) -> xr.Dataset:
    """The group with its format version, and the fit that the posterior started from."""
    return group.assign_attrs(
        format_version=VERSION, fit="" if fit is None else _storage.dumps(fit)
    )


def read_fit(group: xr.Dataset) -> Fit | None:
    """The fit that `stamped` stored."""
    version = int(group.attrs["format_version"])
    if version > VERSION:
        raise ValueError(
            f"The posterior has format version {version}, which is newer than this erlmix-dist "
            f"reads ({VERSION}). Upgrade the package."
        )
    return _storage.loads(group.attrs["fit"], "The posterior's fit") if group.attrs["fit"] else None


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


def load_posterior(path: Path, data: Any) -> Any:
    """The `Posterior` in a file."""
    from erlmix_dist.bayes._posterior import GROUP, Posterior

    try:
        idata = _compat.read_netcdf(path)
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or is not ArviZ's NetCDF format: {error}") from None
    if GROUP not in _compat.groups_of(idata):
        raise ValueError(
            f"{path} was not written by Posterior.save. Open it with az.from_netcdf, and name its "
            "variables in bayes.Posterior(idata, weights=..., stages=..., theta=...)."
        )
    try:
        posterior = Posterior(idata)
        posterior._priceable()
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}.") from None
    if data is not None:
        if posterior.fit is None:
            raise ValueError(f"{path} holds the draws of a hand-built model, which takes no data.")
        posterior.fit = posterior.fit.with_data(data)
    return posterior
