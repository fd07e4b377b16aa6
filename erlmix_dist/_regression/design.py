"""From a formula and covariates to a matrix, in the same way for new rows as for the first."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from erlmix_dist._regression.credibility import PooledFactor, factor_of, with_factors
from erlmix_dist._regression.expression import Evaluator, Expression
from erlmix_dist._regression.formula import Formula, refuse_lost_arithmetic
from erlmix_dist._regression.frames import (
    check_paired,
    dates_as_years,
    frame_of,
    warn_of_lookalikes,
)
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import ErlmixWarning, warn

MAX_COLUMNS = 500
_LARGEST_OFFSET = 200.0  # no amount of money has such a logarithm


@dataclass(frozen=True, eq=False)
class Design:
    """A formula with all that it learnt from its first rows, as plain values that can be saved."""

    formula: str
    offset: str | bool  # an expression of the columns, or whether it is given as numbers
    names: tuple[str, ...]  # of the matrix's columns
    text_columns: Mapping[str, tuple[Any, ...]]  # the levels of each column that is not numbers
    levels: Mapping[str, tuple[Any, ...]]  # of each categorical factor
    transforms: Mapping[str, Any]  # such as a spline's knots
    version_1: bool = False  # see Evaluator
    pooled: tuple[PooledFactor, ...] = ()

    @classmethod
    def learn(cls, text: str, covariates: Any, offset: Any, pooled: Sequence[str] = ()) -> Design:
        """From its first rows. `pooled` are the columns that have credibility."""
        text = with_factors(text, pooled)
        formula = Formula.parse(text)
        refuse_lost_arithmetic(text)
        offset_kind = offset if isinstance(offset, str) else offset is not None
        frame = frame_of(covariates, columns_used(text, offset_kind))
        in_c = {f.bare_column for f in formula.factors.values() if f.function == "C"}
        for name in frame.columns.difference(list(in_c - {None})):
            frame[name] = dates_as_years(frame[name])
        text_columns = {
            name: tuple(frame[name].cat.categories.tolist())
            for name in frame
            if frame[name].dtype == "category"
        }
        for name in {factor.bare_column for factor in formula.factors.values()}:
            if name in in_c - {None} or name in text_columns:
                _check_width(frame[name].nunique(), f"The column {name!r} has", "levels")
        warn_of_lookalikes(text_columns)

        transforms: dict[str, Any] = {}
        spec = _materialised(formula, frame, {}, transforms, version_1=False)[1]
        _check_width(len(spec.column_names), "The formula gives", "coefficients")
        if isinstance(offset, str):
            _materialised(_offset_formula(offset), frame, {}, transforms, version_1=False)
        levels = {
            factor: tuple(pd.Index(state["categories"]).tolist())
            for factor, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
        design = cls(text, offset_kind, tuple(spec.column_names), text_columns, levels, transforms)
        return replace(design, pooled=tuple(design._pooled(column, frame) for column in pooled))

    def _pooled(self, column: str, frame: pd.DataFrame) -> PooledFactor:
        """Its contrasts come from one row at every level, so they hold for any coding."""
        levels = self.levels[factor_of(column, self._parsed, list(self.levels))]
        if len(levels) < 2:
            raise ValueError(f"credibility needs several levels, but {column!r} has only one.")
        at_each_level = frame.iloc[np.zeros(len(levels), int)].assign(**{column: list(levels)})
        matrix = self.matrix(self.frame(at_each_level))
        changes = matrix - matrix[0]  # exactly 0 for the other terms
        return PooledFactor(column, levels, contrasts=changes - changes.mean(axis=0))

    def __reduce__(self) -> tuple[Any, ...]:
        return Design, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def _parsed(self) -> Formula:
        return Formula.parse(self.formula)

    def columns(self) -> list[str]:
        """Of the covariates, those that it uses."""
        return columns_used(self.formula, self.offset)

    def frame(self, covariates: Any) -> pd.DataFrame:
        """The columns that it uses. Only a pooled factor may have a level that is new."""
        frame = frame_of(covariates, self.columns())
        for name in frame:
            if name not in self.text_columns and frame[name].dtype == "category":
                frame[name] = _as_numbers(name, frame[name])
        known = dict(self.text_columns)
        for factor, levels in self.levels.items():
            if (name := self._parsed.factors[factor].bare_column) is not None:
                known.setdefault(name, levels)
        without_new = self._without_new_levels(frame)
        for name, levels in known.items():
            _refuse_unseen(name, without_new[name], levels)
        for name, levels in self.text_columns.items():
            values = frame[name].astype(object)
            frame[name] = pd.Categorical(values, [*levels, *values[~values.isin(levels)].unique()])
        return frame

    def _without_new_levels(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With a pooled factor's first level in place of any that is new."""
        for factor in self.pooled:
            if (is_new := factor.is_new(frame)).any():
                values = frame[factor.column].astype(object).mask(is_new, factor.levels[0])
                frame = frame.assign(**{factor.column: values.astype("category")})
        return frame

    def _values(self, formula: Formula, frame: pd.DataFrame) -> tuple[Floats, Any]:
        transforms = copy.deepcopy(dict(self.transforms))
        found = _materialised(formula, frame, self.levels, transforms, self.version_1)
        if unlearnt := transforms.keys() - self.transforms.keys():
            warn(
                f"This saved regression does not hold what {min(unlearnt)} learnt from its rows, "
                "so a row's prediction depends on the others that are given. Fit it again.",
                ErlmixWarning,
            )
        return found

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """With shape (rows, names), from what `frame` returns."""
        values, spec = self._values(self._parsed, self._without_new_levels(frame))
        if tuple(spec.column_names) != self.names:
            raise ValueError(f"The formula now gives {spec.column_names}, not {self.names}.")
        for factor in self.pooled:  # a new level is at the mean of the known ones
            values = values - np.outer(factor.is_new(frame), factor.contrasts[0])
        return values

    def offsets(self, frame: pd.DataFrame, given: Any) -> Floats:
        """Each row's offset."""
        if given is None and self.offset is True:
            raise ValueError("The fit had an offset, so give offset= for these rows too.")
        if given is not None and self.offset is not True:
            raise ValueError("offset= is only for a fit whose offset was given as numbers.")
        if isinstance(self.offset, str):
            values = self._values(_offset_formula(self.offset), frame)[0]
            if values.shape[1] != 1:
                raise ValueError(f"offset={self.offset!r} must give one number for each row.")
            values = values[:, 0]
        else:
            values = _given_offsets(frame, 0.0 if given is None else given)
        checks.refuse_rows(
            np.abs(values) > _LARGEST_OFFSET,
            lambda row: f"offset is {values[row]:g}",
            self.offset_advice(),
        )
        return values

    def offset_advice(self) -> str:
        """For an offset that looks like an amount."""
        advice = "It is added to the logarithm of the loss, so give the logarithm of a sum insured"
        if not isinstance(self.offset, str):
            return f"{advice}."
        quoted = f"`{self.offset}`" if " " in self.offset and _is_name(self.offset) else self.offset
        return f'{advice}: offset="log({quoted})".'

    def cells(self, frame: pd.DataFrame) -> list[list[str]]:
        """For each term, the columns whose levels have a coefficient of their own."""

        def has_levels(factor: Expression) -> bool:
            if (name := factor.bare_column) is None:
                return False
            return factor.function == "C" or name in self.text_columns or frame[name].nunique() == 2

        with_levels = {
            text: str(factor.bare_column)
            for text, factor in self._parsed.factors.items()
            if has_levels(factor)
        }
        cells = []
        for term in self._parsed.terms:
            names = [with_levels[f.expr] for f in term.factors if f.expr in with_levels]
            names = list(dict.fromkeys(names))
            if names and names not in cells:
                cells.append(names)
        return cells


def columns_used(formula: str, offset: str | bool | None) -> list[str]:
    """The covariates that these need, each once."""
    names = Formula.parse(formula).columns()
    if isinstance(offset, str):
        names += _offset_formula(offset).columns()
    return list(dict.fromkeys(names))


def _is_name(text: str) -> bool:
    return not any(sign in text for sign in "()`*/+-^")


def _offset_formula(text: str) -> Formula:
    return Formula.parse(f"0 + `{text}`" if _is_name(text) else f"0 + I({text})")


def _given_offsets(frame: pd.DataFrame, given: Any) -> Floats:
    values = checks.floats("offset", given)
    if values.shape not in ((), (len(frame),)):
        raise ValueError(f"offset has shape {values.shape}, but there are {len(frame):,} rows.")
    if isinstance(given, pd.Series):
        check_paired("offset", given.index, "the covariates", frame.index)
    values = np.broadcast_to(values, len(frame))
    checks.refuse_rows(~np.isfinite(values), lambda row: f"offset is {values[row]}")
    return values


def _as_numbers(name: str, column: pd.Series) -> pd.Series:
    numbers = dates_as_years(column).astype(object).infer_objects()
    if numbers.dtype.kind not in "biuf":
        raise ValueError(f"The column {name!r} holds text, but was fitted as numbers.")
    return numbers


def _refuse_unseen(name: str, column: pd.Series, levels: tuple[Any, ...]) -> None:
    values = column.astype(object)
    checks.refuse_rows(
        ~values.isin(levels).to_numpy(),
        lambda row: f"The column {name!r} has the unseen level {values.iloc[row]!r}",
        f"The fit knows {list(levels)}.",
    )


def _check_width(count: int, subject: str, what: str) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(f"{subject} {count:,} {what}, and the limit is {MAX_COLUMNS}.")


@contextmanager
def _as_value_error() -> Iterator[None]:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (FormulaicError, DataMismatchWarning, ArithmeticError, TypeError, ValueError) as error:
        raise ValueError(f"The formula cannot be applied to these covariates: {error}") from None


def _materialised(
    formula: Formula,
    frame: pd.DataFrame,
    levels: Mapping[str, tuple[Any, ...]],
    transforms: dict[str, Any],
    version_1: bool,
) -> tuple[Floats, Any]:
    """The matrix, and formulaic's account of it. What is learnt is added to `transforms`."""
    from formulaic import ModelSpec
    from formulaic.parser.types import Factor

    frame = frame.reset_index(drop=True)
    encoders = {
        factor: (Factor.Kind.CATEGORICAL, {"categories": list(its_levels)})
        for factor, its_levels in levels.items()
    }
    with _as_value_error():
        factors = {
            text: Evaluator(factor, frame, transforms, version_1).values(
                **formula.defaults_for(text)
            )
            for text, factor in formula.factors.items()
        }
        spec = ModelSpec(formula.terms, encoder_state=encoders, output="numpy", na_action="ignore")
        matrix = spec.get_model_matrix(frame[[]], context=factors)
        values = np.asarray(matrix, dtype=np.float64)
    is_finite = np.isfinite(values)
    if not is_finite.all():
        column = int(np.argmin(is_finite.all(axis=0)))
        name = matrix.model_spec.column_names[column]
        checks.refuse_rows(
            ~is_finite[:, column], lambda row: f"The term {name} is {values[row, column]}"
        )
    return values, matrix.model_spec
