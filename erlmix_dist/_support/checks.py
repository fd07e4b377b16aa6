"""Turning what users pass into checked arrays, with errors that name the cause.

A check raises ValueError. `name` is the argument as the user knows it, for the message.
"""

from collections.abc import Callable

import numpy as np

from erlmix_dist._support.amounts import same
from erlmix_dist._support.types import Flags, Floats, Ints, Numbers
from erlmix_dist._support.warnings import ErlmixWarning, warn

MAX_STAGE = 10**9  # the largest shape that a user may give

# Weights may be copied from print, where two decimals move each by 0.005 at most. Their sum may
# miss 1 by that much for each weight, up to a limit, and by floating-point rounding besides.
_PRINTING_ERROR = 0.005
_MAX_SUM_ERROR = 0.02
_SUM_ROUNDING = 1e-12


class RowError(ValueError):
    """Bad data in some rows. `problem` says what is wrong in the first."""

    def __init__(self, problem: str, rows: Ints, remedy: str = "") -> None:
        super().__init__(problem, rows, remedy)
        self.problem = problem
        self.rows = rows
        self.remedy = remedy

    def __str__(self) -> str:
        count = f" (the first of {self.rows.size:,} such rows)" if self.rows.size > 1 else ""
        return f"{self.problem} at row {self.rows[0]}{count}. {self.remedy}".strip()


def refuse_rows(bad: Flags, describe: Callable[[int], str], remedy: str = "") -> None:
    """Raise for the bad rows, if there are any. `describe(row)` says what is wrong in one."""
    if bad.any():
        rows = np.flatnonzero(bad)
        raise RowError(describe(int(rows[0])), rows, remedy)


def floats(name: str, values: Numbers) -> Floats:
    """Check an array of numbers. Text, dates and complex numbers are refused, never coerced.

    Returns
    -------
    ndarray
        A float64 copy in C order, with the shape of `values`.
    """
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
    """Convert entry by entry, to name the first that is no number. Missing ones become NaN."""

    def not_numeric(found: str, row: int) -> ValueError:
        message = f"{name} must be numeric, but holds {found}"
        if objects.ndim == 0:
            return ValueError(f"{message}.")
        return RowError(message, np.array([row]), "Convert it to numbers first.")

    out = np.empty(objects.size)
    for row, item in enumerate(objects.flat):
        if item is None or type(item).__name__ == "NAType":
            out[row] = np.nan
            continue
        if isinstance(item, str | bytes):
            raise not_numeric(f"the text {item!r}", row) from None
        try:
            out[row] = float(item)
        except (TypeError, ValueError):
            raise not_numeric(f"a {type(item).__name__}", row) from None
    return out.reshape(objects.shape)


def number(name: str, value: object) -> float:
    """Check a single number.

    Returns
    -------
    float
        The number, which may be infinite but is not NaN.
    """
    array = floats(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, but has shape {array.shape}.")
    if np.isnan(array):
        raise ValueError(f"{name} must be a number, not NaN or None.")
    return float(array)


def positive(name: str, value: object) -> float:
    """Check a single positive number.

    Returns
    -------
    float
        The number, which is above 0 and finite.
    """
    checked = number(name, value)
    if not 0 < checked < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {checked:g}.")
    return checked


def nearly_whole(values: Numbers) -> Floats:
    """Round the values that only floating-point error keeps from being whole, as 0.07 * 100.

    Returns
    -------
    ndarray
        The values in their shape, with the others unchanged.
    """
    rounded = np.round(values)
    return np.where(same(values, rounded), rounded, values)


def same_index(**columns: Numbers) -> None:
    """Warn if pandas objects that are paired by position do not have their rows in one order."""
    indexed = [
        (name, column.index)
        for name, column in columns.items()
        if hasattr(getattr(column, "index", None), "equals")  # a list has an `index` too
    ]
    for name, index in indexed[1:]:
        first, first_index = indexed[0]
        if len(index) == len(first_index) and not index.equals(first_index):
            warn(
                f"{first} and {name} have different indexes, and are paired by position, not by "
                f"label. To pair them by label pass {name}.loc[{first}.index]. If the positions "
                f"are right, pass {name}.to_numpy().",
                ErlmixWarning,
            )


def whole(name: str, value: object, least: int = 1) -> int:
    """Check a single whole number.

    Returns
    -------
    int
        The number, which is at least `least`.
    """
    checked = float(nearly_whole(number(name, value)))
    if not (checked >= least and checked.is_integer()):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {checked:g}.")
    return int(checked)


def flag(name: str, value: object) -> bool:
    """Check a switch. 0, 1 and text are refused.

    Returns
    -------
    bool
        Python's True or False.
    """
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(name: str, value: object, options: tuple[str, ...]) -> str:
    """Check that a value is one of the options, in any letter case.

    Returns
    -------
    str
        The option, in lower case.
    """
    if not isinstance(value, str) or value.lower() not in options:
        raise ValueError(f"{name} must be {' or '.join(map(repr, options))}, not {value!r}.")
    return value.lower()


def window(lower: object, upper: object) -> tuple[float, float]:
    """Check truncation bounds, where None means no bound.

    Returns
    -------
    lower, upper : float
        0 <= lower < upper <= inf, in the units of the losses.
    """
    low = 0.0 if lower is None else amount("lower", lower)
    high = np.inf if upper is None else number("upper", upper)
    if not low < high:
        raise ValueError(f"lower ({low:g}) must be below upper ({high:g}).")
    return low, high


def probability(name: str, value: object) -> float:
    """Check a single probability.

    Returns
    -------
    float
        The number, which is strictly between 0 and 1.
    """
    checked = number(name, value)
    if not 0 < checked < 1:
        raise ValueError(f"{name} must be between 0 and 1, such as 0.9, not {checked:g}.")
    return checked


def amount(name: str, value: object) -> float:
    """Check a single amount of money.

    Returns
    -------
    float
        The number, which is finite and at least 0.
    """
    checked = number(name, value)
    if not 0 <= checked < np.inf:
        raise ValueError(f"{name} must be finite and not negative, but is {checked:g}.")
    return checked


def layer(attachment: object, limit: object) -> tuple[float, float]:
    """Check a layer's terms.

    Returns
    -------
    attachment, width : float
        In the units of the losses. The width is positive, and may be inf.
    """
    start = amount("attachment", attachment)
    width = number("limit", limit)
    if not width > 0:
        raise ValueError(f"limit is the layer's width, and must be positive, not {width:g}.")
    return start, width


def stages(values: Numbers) -> Ints:
    """Check Erlang shape parameters, which are whole numbers from 1 to `MAX_STAGE`.

    Returns
    -------
    ndarray of int
        The stages in their shape, with at least one dimension.
    """
    array = nearly_whole(np.atleast_1d(floats("stages", values)))
    bad = ~((array >= 1) & (array <= MAX_STAGE) & (array == np.floor(array)))
    if bad.any():
        raise ValueError(
            f"stages must be whole numbers (integers) from 1 to {MAX_STAGE:,}, "
            f"but one is {array[bad][0]:.10g}."
        )
    return array.astype(np.int64)


def weights(name: str, values: Numbers) -> Floats:
    """Check a mixture's weights, which only rounding may keep from summing to 1.

    Returns
    -------
    ndarray
        The weights in their shape, rescaled to sum to 1 along the last axis.
    """
    array = np.atleast_1d(floats(name, values))
    if array.size == 0:
        raise ValueError(f"{name} is empty: a mixture needs at least one component.")
    bad = ~(np.isfinite(array) & (array >= 0))
    if bad.any():
        raise ValueError(f"{name} must be finite and not negative, but one is {array[bad][0]:g}.")
    total = array.sum(axis=-1, keepdims=True)
    allowed_error = min(_PRINTING_ERROR * array.shape[-1], _MAX_SUM_ERROR) + _SUM_ROUNDING
    off = np.abs(total - 1) > allowed_error
    if off.any():
        raise ValueError(
            f"{name} must sum to 1, but sum to {total[off][0]:.6g}. "
            "Divide them by their sum if that is what you mean."
        )
    return array / total


def read_only(array: np.ndarray) -> np.ndarray:
    """Protect an array without copying it.

    Returns
    -------
    ndarray
        A view of it that cannot be written through.
    """
    view = array.view()
    view.flags.writeable = False
    return view
