"""From the variables of any posterior to the model of each draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from erlmix_dist._model.logs import log, normalise, window_log_masses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import Tail
from erlmix_dist._model.windows import in_windows
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import warn
from erlmix_dist.bayes._workflow.groups import Labels

MAX_DISTRIBUTIONS = 5_000_000  # draws times rows
_VECTORS = ("weights", "truncated_weights", "stages", "scales")


class _Reader:
    """Parameters that are names, DataArrays or constants, each with a value by draw and row."""

    def __init__(self, posterior: xr.Dataset, given: Mapping[str, Any]) -> None:
        self.values = {name: self._found(posterior, name, own) for name, own in given.items()}
        self.rows: Labels = {}
        for name, value in self.values.items():
            dims = [dim for dim in getattr(value, "dims", ()) if dim not in ("chain", "draw")]
            for dim in dims[:-1] if name in _VECTORS else dims:
                labels = self.rows.setdefault(dim, value[dim].to_numpy())
                if len(self.rows) > 1 or not np.array_equal(labels, value[dim]):
                    raise ValueError(
                        f"{name} varies along {dim!r}, but all the parameters can share only one "
                        "dimension of rows, with the same labels."
                    )
        self.labels = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")} | self.rows
        self.shape = tuple(map(len, self.labels.values()))
        if np.prod(self.shape) > MAX_DISTRIBUTIONS:
            raise ValueError(
                f"The draws and rows, {self.shape}, pass the limit of {MAX_DISTRIBUTIONS:,} "
                "distributions. Pass fewer rows at a time."
            )

    @staticmethod
    def _found(posterior: xr.Dataset, name: str, value: Any) -> Any:
        if isinstance(value, str) and value not in posterior:
            raise ValueError(
                f"{name}={value!r} is not in the posterior: {list(posterior.data_vars)}."
            )
        return posterior[value] if isinstance(value, str) else value

    def __getitem__(self, name: str) -> Floats:
        value, vector = self.values[name], name in _VECTORS
        if isinstance(value, xr.DataArray):
            own = {
                dim: labels
                for dim, labels in self.labels.items()
                if dim in value.coords and dim in value.dims
            }
            value = value.reindex(own).expand_dims([d for d in self.labels if d not in value.dims])
            array = value.transpose(*self.labels, ...).to_numpy()
        else:
            array = checks.floats(name, value)[(None,) * len(self.shape)]
        if array.ndim != len(self.shape) + vector:
            raise ValueError(
                f"{name} must have {'one dimension' if vector else 'no dimensions'} beside chain "
                "and draw. If it varies by row, pass a DataArray with a dimension for the rows."
            )
        if np.isnan(array).any():
            raise ValueError(
                f"{name} has NaN draws, or its chains and draws are not the posterior's."
            )
        core = array.shape[len(self.shape) :]
        return np.broadcast_to(array, self.shape + core).reshape(-1, *core)


def _continuous(read: _Reader, lower: Floats, upper: Floats) -> LossModel:
    key = "truncated_weights" if "truncated_weights" in read.values else "weights"
    shares, stages = log(checks.weights(key, read[key])), checks.stages(read["stages"])
    if shares.shape != stages.shape:
        raise ValueError(f"There are {shares.shape[1]} weights but {stages.shape[1]} stages.")
    scales = read["theta"][:, None]
    if "scales" in read.values:
        if (relative := read["scales"]).shape != stages.shape:
            raise ValueError(f"There are {relative.shape[1]} scales but {stages.shape[1]} stages.")
        scales = scales * relative
    tail = Tail(*(read[name] for name in Tail._fields)) if "threshold" in read.values else None
    cut, tail_prob, _, sigma = tail or Tail.empty(upper)
    bodiless = (lower == cut) & (tail_prob == 1)
    valid = (scales > 0).all(axis=1) & (lower >= 0) & ((lower < cut) | bodiless)
    valid &= (sigma > 0) & (np.abs(tail_prob - 0.5) <= 0.5) & ((cut < upper) | (tail is None))
    if not valid.all():
        raise ValueError(
            "Some draws break: theta > 0, sigma > 0, 0 <= tail_prob <= 1, "
            "or lower < threshold < upper."
        )
    if key == "weights" and not bodiless.any():
        shares = normalise(shares + window_log_masses(stages, scales, lower[:, None], cut[:, None]))
    return LossModel.build(shares, stages, scales, lower, upper, tail)


def read_model(
    posterior: xr.Dataset, given: Mapping[str, Any], conditional: bool | None
) -> tuple[LossModel, Labels]:
    """The model of each draw and row, and the labels of any rows. See `Posterior`."""
    masses = given.get("point_masses") or {}
    names = {checks.number("A point mass's amount", at): f"point_masses[{at!r}]" for at in masses}
    values = {
        name: own for name, own in given.items() if own is not None and name != "point_masses"
    }
    values |= dict(zip(names.values(), masses.values(), strict=True))
    read = _Reader(posterior, {"lower": 0.0, "upper": np.inf} | values)
    lower, upper = read["lower"], read["upper"]
    if not (lower >= 0).all() or not (lower < upper).all():
        raise ValueError("Some draws break: 0 <= lower < upper.")
    spliced = "threshold" in values and bool((read["tail_prob"] < 1).any())
    afterwards = not conditional and (spliced or bool(masses))
    if afterwards and conditional is None and (lower.any() or (upper < np.inf).any()):
        warn(
            "tail_prob and any point masses are read as they are before truncation, as under "
            "pm.Truncated or bayes.observe. Pass conditional=False to confirm that, or "
            "conditional=True if you gave lower or upper to the distribution itself.",
            FutureWarning,
        )
    low, high = (0 * lower, upper + np.inf) if afterwards else (lower, upper)
    if "threshold" in values and not spliced and not conditional:  # a GPD alone, from its threshold
        low, high = np.minimum(read["threshold"], lower), high
    model = _continuous(read, low, high)
    if places := sorted(names):
        probabilities = np.transpose([read[names[at]] for at in places])
        total = probabilities.sum(axis=1, keepdims=True)
        inside = (low <= places[0]).all() and (high >= places[-1]).all()
        if (probabilities < 0).any() or (total >= 1).any() or not inside:
            raise ValueError(
                "Point masses must lie in the window, not be negative, and sum to less than 1."
            )
        model = model.with_masses(places, log(probabilities), np.log1p(-total))
    return in_windows(model, lower, upper), read.rows
