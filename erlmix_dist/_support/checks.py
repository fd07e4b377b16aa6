"""Turning what users pass into checked arrays, with errors that name the cause."""

from collections.abc import Callable
from typing import Any

import numpy as np

from erlmix_dist._support.amounts import same
from erlmix_dist._support.types import Flags, Floats, Ints, Numbers
from erlmix_dist._support.warnings import ErlmixWarning, warn

MAX_STAGE = 10**9


class RowError(ValueError):
    """Bad data in a row. `template` has `{row}` where the row is named."""

    def __init__(self, template: str, row: int) -> None:
        super().__init__(template, row)
        self.template, self.row = template, row

    def __str__(self) -> str:
        return self.template.replace("{row}", f"row {self.row}")


def refuse_rows(bad: Flags, describe: Callable[[int], str], remedy: str = "") -> None:
    """Raise for the first bad row, if there is one. `describe(row)` says what is wrong there."""
    if bad.any():
        row, count = int(np.argmax(bad)), int(np.count_nonzero(bad))
        more = f" (the first of {count:,} such rows)" if count > 1 else ""
        raise RowError(f"{describe(row)} at {{row}}{more}. {remedy}".strip(), row)


def floats(name: str, values: Numbers) -> Floats:
    """A float64 copy of `values`. Text, dates and complex numbers are refused, never coerced."""
    if np.ma.is_masked(values):
        refuse_rows(np.ma.getmaskarray(values).ravel(), lambda _: f"{name} is masked (missing)")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "OUS":
        # NumPy turns a whole list into text if one entry is, so look at the entries as given.
        return _from_objects(name, np.asarray(values, dtype=object))
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be real numbers, not {array.dtype}.")
    return np.array(array, dtype=np.float64, order="C")


def _from_objects(name: str, objects: np.ndarray) -> Floats:
    out = np.empty(objects.size)
    for row, item in enumerate(objects.flat):
        if item is None or type(item).__name__ == "NAType":
            out[row] = np.nan
            continue
        text = isinstance(item, str | bytes)
        try:
            if text:
                raise TypeError
            out[row] = float(item)
        except (TypeError, ValueError):
            found = f"the text {item!r}" if text else f"a {type(item).__name__}"
            message = f"{name} must be numeric, but holds {found}"
            if objects.ndim == 0:
                raise ValueError(f"{message}.") from None
            raise RowError(f"{message} at {{row}}. Convert it to numbers first.", row) from None
    return out.reshape(objects.shape)


def number(name: str, value: Any) -> float:
    """One number that is not NaN."""
    array = floats(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, but has shape {array.shape}.")
    if np.isnan(array):
        raise ValueError(f"{name} must be a number, not NaN or None.")
    return float(array)


def positive(name: str, value: Any) -> float:
    """One positive, finite number."""
    checked = number(name, value)
    if not 0 < checked < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {checked:g}.")
    return checked


def nearly_whole(values: Numbers) -> Floats:
    """Whole numbers in place of those that only rounding keeps from being one, as 0.07 * 100."""
    return np.where(same(values, np.round(values)), np.round(values), values)


def same_index(**columns: Any) -> None:
    """Warn if pandas objects that are paired by position do not have their rows in one order."""
    indexed = [
        (name, c.index)
        for name, c in columns.items()
        if hasattr(getattr(c, "index", None), "equals")
    ]
    for name, index in indexed[1:]:
        first, own = indexed[0]
        if len(index) == len(own) and not index.equals(own):
            warn(
                f"{first} and {name} have different indexes, and are paired by position, not by "
                f"label. To pair them by label pass {name}.loc[{first}.index]. If the positions "
                f"are right, pass {name}.to_numpy().",
                ErlmixWarning,
            )


def whole(name: str, value: Any, least: int = 1) -> int:
    """One whole number of at least `least`."""
    checked = float(nearly_whole(number(name, value)))
    if not (checked >= least and checked.is_integer()):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {checked:g}.")
    return int(checked)


def flag(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    """One of the options, in any letter case."""
    if not isinstance(value, str) or value.lower() not in options:
        raise ValueError(f"{name} must be {' or '.join(map(repr, options))}, not {value!r}.")
    return value.lower()


def window(lower: Any, upper: Any) -> tuple[float, float]:
    """Truncation bounds, where None means no bound."""
    low = 0.0 if lower is None else amount("lower", lower)
    high = np.inf if upper is None else number("upper", upper)
    if not low < high:
        raise ValueError(f"lower ({low:g}) must be below upper ({high:g}).")
    return low, high


def probability(name: str, value: Any) -> float:
    """One number strictly between 0 and 1."""
    checked = number(name, value)
    if not 0 < checked < 1:
        raise ValueError(f"{name} must be between 0 and 1, such as 0.9, not {checked:g}.")
    return checked


def amount(name: str, value: Any) -> float:
    """One finite number of at least 0."""
    checked = number(name, value)
    if not 0 <= checked < np.inf:
        raise ValueError(f"{name} must be finite and not negative, but is {checked:g}.")
    return checked


def layer(attachment: Any, limit: Any) -> tuple[float, float]:
    """A layer's attachment and its width, which may be inf."""
    start, width = amount("attachment", attachment), number("limit", limit)
    if not width > 0:
        raise ValueError(f"limit is the layer's width, and must be positive, not {width:g}.")
    return start, width


def stages(values: Numbers) -> Ints:
    """The integer shape parameters, of any array shape."""
    array = nearly_whole(np.atleast_1d(floats("stages", values)))
    bad = ~((array >= 1) & (array <= MAX_STAGE) & (array == np.floor(array)))
    if bad.any():
        raise ValueError(
            f"stages must be whole numbers (integers) from 1 to {MAX_STAGE:,}, "
            f"but one is {array[bad][0]:.10g}."
        )
    return array.astype(np.int64)


def weights(name: str, values: Numbers) -> Floats:
    """Weights along the last axis, rescaled to sum to 1 if only rounding kept them from it."""
    array = np.atleast_1d(floats(name, values))
    if array.size == 0:
        raise ValueError(f"{name} is empty: a mixture needs at least one component.")
    bad = ~(np.isfinite(array) & (array >= 0))
    if bad.any():
        raise ValueError(f"{name} must be finite and not negative, but one is {array[bad][0]:g}.")
    total = array.sum(axis=-1, keepdims=True)
    # Printing to two decimals moves each weight by 0.005 at most.
    off = np.abs(total - 1) > min(0.005 * array.shape[-1], 0.02) + 1e-12
    if off.any():
        raise ValueError(
            f"{name} must sum to 1, but sum to {total[off][0]:.6g}. "
            "Divide them by their sum if that is what you mean."
        )
    return array / total


def read_only(array: np.ndarray) -> np.ndarray:
    """A view that cannot be written through."""
    view = array.view()
    view.flags.writeable = False
    return view
