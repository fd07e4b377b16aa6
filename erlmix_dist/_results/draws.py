"""What a posterior and a bootstrap share: many parameter draws, priced together."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from erlmix_dist._distributions.erlang import ErlangFamily, distribution_of
from erlmix_dist._model.logs import normalise
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._support import checks
from erlmix_dist._support.types import Flags, Floats

if TYPE_CHECKING:
    import xarray as xr

_LABELS_SHOWN = 10


class DrawSet(ABC):
    """Any bootstrap or posterior: draws with labels, and perhaps a point estimate beside them."""

    @abstractmethod
    def _coords(self) -> dict[str, np.ndarray]:
        """The dimensions that index the draws, with their labels."""

    def _sizes(self) -> dict[str, int]:
        return {name: len(labels) for name, labels in self._coords().items()}

    def _estimate(self) -> Any:
        """The one model of the same kind that gives point estimates, or None for the median."""
        return None

    def _warnings(self) -> tuple[str, ...]:
        """Those that were given when the draws were made."""
        return ()


class Draws(DrawSet):
    """Draws of a distribution, which every `risk` function accepts.

    A regression's draws become these once it predicts some rows. The rows are then a last
    dimension, after "chain" and "draw".
    """

    @abstractmethod
    def _priceable(self) -> Any:
        """All the draws, flattened: a `Priceable` with a length, whose items are single draws."""

    def _require_one_row(self, purpose: str) -> None:
        if rows := rows_in(self):
            dim, labels = rows
            raise ValueError(
                f"{purpose} is for one row, but there are {len(labels):,}. "
                f"Choose one, as with .sel({dim}={labels[:1].tolist()[0]!r})."
            )

    def _row_position(self, label: Mapping[str, object]) -> tuple[str, int]:
        """The dimension of the rows, and the position on it of the one that `sel` was given."""
        rows = rows_in(self)
        if rows is None:
            raise ValueError("These draws have one row already.")
        dim, labels = rows
        if list(label) != [dim]:
            raise TypeError(f"sel takes one label, as {dim}=..., but was given {list(label)}.")
        positions = [i for i, each in enumerate(labels) if np.all(each == label[dim])]
        if len(positions) != 1:
            raise KeyError(
                f"{len(positions)} rows have {dim}={label[dim]!r}. "
                f"The first labels are {labels[:_LABELS_SHOWN].tolist()}."
            )
        return dim, positions[0]

    @cached_property
    def parameters(self) -> xr.Dataset:
        """The very draws that `risk` prices, with the same dimensions and labels as its results."""
        model = self._priceable()
        if not isinstance(model, LossModel):
            raise AttributeError("Totals have no parameters: use those of the severity's draws.")
        return parameters_of(model, self._coords())

    def _position(self, index: tuple[int, ...]) -> int:
        sizes = self._sizes()
        if len(index) != len(sizes):
            raise TypeError(f"dist() takes an index for each of: {', '.join(sizes)}.")
        return np.arange(len(self._priceable())).reshape(*sizes.values())[index]

    def dist(self, *index: int) -> ErlangFamily:
        """One draw as a SciPy distribution: `dist(draw)`, or `dist(chain, draw)`."""
        return distribution_of(self._priceable()[self._position(index)])

    def _label(self, name: str, values: Floats, arguments: dict[str, Floats]) -> xr.DataArray:
        """Values of shape (draws, points), with the arguments that the points stand for."""
        import xarray as xr

        sizes = self._sizes()
        first = next(iter(arguments), name)
        shape = arguments[first].shape if arguments else ()
        dims = [first] if len(shape) == 1 else [f"{first}_dim_{i}" for i in range(len(shape))]
        coords: dict[str, Any] = {**self._coords()}
        coords |= {key: (dims, np.array(array)) for key, array in arguments.items()}
        shaped = values.reshape((*sizes.values(), *shape))
        return xr.DataArray(shaped, dims=[*sizes, *dims], coords=coords, name=name)


def coords_of(draws: DrawSet) -> dict[str, np.ndarray]:
    """The dimensions that index the draws, with their labels."""
    return draws._coords()


def sizes_of(draws: DrawSet) -> dict[str, int]:
    """The length of each of those dimensions."""
    return draws._sizes()


def estimate_of(draws: DrawSet) -> Any:
    """The model that gives point estimates, or None to use the draws' median."""
    return draws._estimate()


def warnings_of(draws: DrawSet) -> tuple[str, ...]:
    """Those that were given when the draws were made."""
    return draws._warnings()


def labelled(draws: Draws, name: str, values: Floats, arguments: dict[str, Floats]) -> xr.DataArray:
    """Values of shape (draws, points), with the arguments that the points stand for."""
    return draws._label(name, values, arguments)


def require_one_row(draws: Draws, purpose: str) -> None:
    """Refuse draws that have a distribution for each of several rows."""
    draws._require_one_row(purpose)


def rows_in(model: object) -> tuple[str, np.ndarray] | None:
    """The name and the labels of the dimension of a regression's rows, if there is one."""
    labels = model._coords() if isinstance(model, Draws) else {}
    return next((item for item in labels.items() if item[0] not in ("chain", "draw")), None)


def parameters_of(model: LossModel, labels: Mapping[str, np.ndarray]) -> xr.Dataset:
    """A batch by these dimensions. What a draw lacks, such as a tail or a component, is NaN."""
    import xarray as xr

    dims = tuple(labels)
    shape = [len(values) for values in labels.values()]
    coords = dict(labels)
    has_component = (model.body.log_shares > -np.inf) & (model.lower < model.cut)[:, None]
    variables = {}
    for name, values in _scalars_of(model, has_component).items():
        variables[name] = (dims, values.reshape(shape).copy())
    for name, values in _vectors_of(model).items():
        masked = np.where(has_component, values, np.nan)
        variables[name] = ((*dims, "component"), masked.reshape(*shape, -1))
    if model.masses is not None:
        probabilities = np.exp(model.masses.log_probabilities)
        variables["point_masses"] = ((*dims, "amount"), probabilities.reshape(*shape, -1))
        coords["amount"] = model.mass_amounts
    return xr.Dataset(variables, coords)


def _scalars_of(model: LossModel, has_component: Flags) -> dict[str, np.ndarray]:
    """The parameters with one number for each draw."""
    scalars = {"order": has_component.sum(axis=1)}
    if not model.separate:
        scalars["theta"] = model.body.scales[:, 0]
    if model.tail is not None:
        has_tail = model.tail.tail_prob > 0
        for name, values in model.tail._asdict().items():
            scalars[name] = np.where(has_tail, values, np.nan)
        scalars["tail_prob"] = model.tail.tail_prob
    return scalars


def _vectors_of(model: LossModel) -> dict[str, Floats]:
    """The parameters with one number for each draw and component."""
    with np.errstate(invalid="ignore"):
        weights = np.exp(normalise(model.continuous.log_factors))
    vectors = {
        "stages": model.body.stages,
        "weights": weights,
        "truncated_weights": np.exp(model.body.log_shares),
    }
    if model.separate:
        vectors["theta"] = model.body.scales
    return vectors


def interval_of(values: Floats, probability: float) -> Floats:
    """The lower end, the median and the upper end of a central interval, along axis 0."""
    probability = checks.probability("interval", probability)
    levels = [(1 - probability) / 2, 0.5, (1 + probability) / 2]
    # Interpolating between infinite draws gives NaN, where the order statistic is right.
    with np.errstate(invalid="ignore"):
        smooth = np.quantile(values, levels, axis=0)
    return np.where(np.isnan(smooth), np.quantile(values, levels, axis=0, method="higher"), smooth)


def with_intervals(
    draws: Mapping[str, Floats], estimates: Mapping[str, Floats], probability: float
) -> dict[str, Floats]:
    """A table's columns: each estimate, or else the draws' median, and its interval's ends."""
    columns: dict[str, Floats] = {}
    for name, values in draws.items():
        low, median, high = interval_of(values, probability)
        columns |= {name: estimates.get(name, median), f"{name}_lower": low, f"{name}_upper": high}
    return columns
