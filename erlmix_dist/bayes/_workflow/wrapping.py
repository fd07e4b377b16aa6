"""From the variables of any posterior to the model of each draw."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from erlmix_dist._model.logs import log, normalise, window_log_masses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import Tail
from erlmix_dist._model.windows import in_windows
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats, Ints
from erlmix_dist._support.warnings import warn
from erlmix_dist.bayes._workflow.groups import DRAW_DIMS, Labels

# A posterior variable's name, its draws, or a constant.
Parameter: TypeAlias = str | xr.DataArray | ArrayLike | None

MAX_DISTRIBUTIONS = 5_000_000  # draws times rows, each of which has its parameters in memory
_VECTORS = ("weights", "truncated_weights", "stages", "scales")  # their last axis is the components


class _Reader:
    """Reads each parameter as an array with an entry for every chain, draw and row."""

    def __init__(self, posterior: xr.Dataset, given: Mapping[str, Parameter]) -> None:
        self._values = {name: looked_up(posterior, name, value) for name, value in given.items()}
        self.rows = _row_labels(self._values)
        self._labels = {dim: posterior[dim].to_numpy() for dim in DRAW_DIMS} | self.rows
        self._shape = tuple(map(len, self._labels.values()))
        if np.prod(self._shape) > MAX_DISTRIBUTIONS:
            raise ValueError(
                f"The draws and rows, {self._shape}, pass the limit of {MAX_DISTRIBUTIONS:,} "
                "distributions. Pass fewer rows at a time."
            )

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def __getitem__(self, name: str) -> Floats:
        """With shape (distributions,), or (distributions, order) for one of _VECTORS."""
        value = self._values[name]
        leading = len(self._shape)
        if isinstance(value, xr.DataArray):
            array = self._aligned(value)
        else:
            array = np.expand_dims(checks.floats(name, value), tuple(range(leading)))
        core_shape = array.shape[leading:]
        is_vector = name in _VECTORS
        if len(core_shape) != int(is_vector):
            wanted = "one dimension" if is_vector else "no dimensions"
            raise ValueError(
                f"{name} must have {wanted} beside chain and draw. "
                "If it varies by row, pass a DataArray with a dimension for the rows."
            )
        if np.isnan(array).any():
            raise ValueError(
                f"{name} has NaN draws, or its chains and draws are not the posterior's."
            )
        return np.broadcast_to(array, self._shape + core_shape).reshape(-1, *core_shape)

    def _aligned(self, value: xr.DataArray) -> Floats:
        """With the chains, draws and rows first, in the posterior's order. Missing ones are NaN."""
        labelled = {
            dim: labels
            for dim, labels in self._labels.items()
            if dim in value.coords and dim in value.dims
        }
        absent = [dim for dim in self._labels if dim not in value.dims]
        return value.reindex(labelled).expand_dims(absent).transpose(*self._labels, ...).to_numpy()


def looked_up(posterior: xr.Dataset, name: str, value: Parameter) -> Parameter:
    """The draws of the variable, if `value` is a variable's name, and otherwise `value`."""
    if not isinstance(value, str):
        return value
    if value not in posterior:
        raise ValueError(f"{name}={value!r} is not in the posterior: {list(posterior.data_vars)}.")
    return posterior[value]


def _row_labels(values: Mapping[str, Parameter]) -> Labels:
    """The one dimension of rows that the parameters vary along, if any, with its labels."""
    rows: Labels = {}
    for name, value in values.items():
        if not isinstance(value, xr.DataArray):
            continue
        dims: list = [dim for dim in value.dims if dim not in DRAW_DIMS]
        if name in _VECTORS:
            dims = dims[:-1]
        for dim in dims:
            labels = rows.setdefault(dim, value[dim].to_numpy())
            if len(rows) > 1 or not np.array_equal(labels, value[dim]):
                raise ValueError(
                    f"{name} varies along {dim!r}, but all the parameters can share only one "
                    "dimension of rows, with the same labels."
                )
    return rows


def _read_scales(read: _Reader, stages: Ints) -> Floats:
    """With one column for a common scale, or else one for each component."""
    theta = read["theta"][:, None]
    if "scales" not in read:
        return theta
    relative = read["scales"]
    if relative.shape != stages.shape:
        raise ValueError(f"There are {relative.shape[1]} scales but {stages.shape[1]} stages.")
    return theta * relative


def _read_continuous(read: _Reader, lower: Floats, upper: Floats) -> LossModel:
    """The body and any tail, defined on [lower, upper]."""
    weights_name = "truncated_weights" if "truncated_weights" in read else "weights"
    log_shares = log(checks.weights(weights_name, read[weights_name]))
    stages = checks.stages(read["stages"])
    if log_shares.shape != stages.shape:
        raise ValueError(f"There are {log_shares.shape[1]} weights but {stages.shape[1]} stages.")
    scales = _read_scales(read, stages)
    tail = None
    if "threshold" in read:
        tail = Tail(*(read[name] for name in Tail._fields))

    cut, tail_prob, _, sigma = tail or Tail.empty(upper)
    bodiless = (lower == cut) & (tail_prob == 1)
    valid = (scales > 0).all(axis=1) & (sigma > 0)
    valid &= np.abs(tail_prob - 0.5) <= 0.5
    valid &= (lower >= 0) & ((lower < cut) | bodiless)
    if tail is not None:
        valid &= cut < upper
    if not valid.all():
        raise ValueError(
            "Some draws break: theta > 0, sigma > 0, 0 <= tail_prob <= 1, "
            "or lower < threshold < upper."
        )

    if weights_name == "weights" and not bodiless.any():  # a model takes them after truncation
        log_in_body = window_log_masses(stages, scales, lower[:, None], cut[:, None])
        log_shares = normalise(log_shares + log_in_body)
    return LossModel.build(log_shares, stages, scales, lower, upper, tail)


def _defining_window(
    read: _Reader, lower: Floats, upper: Floats, has_masses: bool, conditional: bool | None
) -> tuple[Floats, Floats]:
    """The window within which tail_prob and the point masses' probabilities were given.

    It may be wider than [lower, upper], to which the model is truncated afterwards.
    """
    has_tail = "threshold" in read
    spliced = has_tail and bool((read["tail_prob"] < 1).any())
    if conditional:
        return lower, upper
    if spliced or has_masses:
        if conditional is None and (lower.any() or (upper < np.inf).any()):
            warn(
                "tail_prob and any point masses are read as they are before truncation, as under "
                "pm.Truncated or bayes.observe. Pass conditional=False to confirm that, or "
                "conditional=True if you gave lower or upper to the distribution itself.",
                FutureWarning,
            )
        low = np.zeros(lower.shape)
        high = np.full(upper.shape, np.inf)
    else:
        low = lower
        high = upper
    if has_tail and not spliced:  # a GPD alone starts from its threshold
        low = np.minimum(read["threshold"], lower)
    return low, high


def _with_masses(model: LossModel, read: _Reader, name_by_amount: dict[float, str]) -> LossModel:
    """The model with the point masses that are read under these names."""
    amounts = sorted(name_by_amount)
    probabilities = np.transpose([read[name_by_amount[amount]] for amount in amounts])
    total = probabilities.sum(axis=1, keepdims=True)
    inside = (model.lower <= amounts[0]).all() and (model.upper >= amounts[-1]).all()
    if (probabilities < 0).any() or (total >= 1).any() or not inside:
        raise ValueError(
            "Point masses must lie in the window, not be negative, and sum to less than 1."
        )
    return model.with_masses(amounts, log(probabilities), np.log1p(-total))


def read_model(
    posterior: xr.Dataset,
    given: Mapping[str, Parameter],
    point_masses: Mapping[float, Parameter] | None,
    *,
    conditional: bool | None,
) -> tuple[LossModel, Labels]:
    """The distributions that a posterior's variables describe. `Posterior` explains the arguments.

    Returns
    -------
    model : LossModel
        With a draw for each chain, draw and row, in that order.
    rows : dict
        The labels of the rows by the name of their dimension, or empty if there are none.
    """
    point_masses = point_masses or {}
    name_by_amount = {
        checks.number("A point mass's amount", amount): f"point_masses[{amount!r}]"
        for amount in point_masses
    }
    values: dict[str, Parameter] = {"lower": 0.0, "upper": np.inf}
    values |= {name: value for name, value in given.items() if value is not None}
    values |= dict(zip(name_by_amount.values(), point_masses.values(), strict=True))
    read = _Reader(posterior, values)

    lower = read["lower"]
    upper = read["upper"]
    if not (lower >= 0).all() or not (lower < upper).all():
        raise ValueError("Some draws break: 0 <= lower < upper.")
    low, high = _defining_window(read, lower, upper, bool(point_masses), conditional)
    model = _read_continuous(read, low, high)
    if point_masses:
        model = _with_masses(model, read, name_by_amount)
    return in_windows(model, lower, upper), read.rows
