"""From a formula and covariates to a matrix, in the same way for new rows as for the first."""

from __future__ import annotations

import copy
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from erlmix_dist._regression.formula import parsed
from erlmix_dist._regression.frames import check_paired, frame_of
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats

MAX_COLUMNS = 500


def _materialised(spec: Any, frame: pd.DataFrame) -> Any:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            options = {"output": "numpy", "na_action": "ignore", "context": {}}
            matrix = spec.get_model_matrix(frame.reset_index(drop=True), **options)
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
        raise ValueError(f"The formula cannot be applied to these covariates: {error}") from None
    names, values = matrix.model_spec.column_names, np.asarray(matrix, dtype=np.float64)
    if not np.isfinite(values).all():
        column = int(np.argmin(np.isfinite(values).all(axis=0)))
        bad = ~np.isfinite(values[:, column])
        checks.refuse_rows(bad, lambda i: f"The term {names[column]} is {values[i, column]}")
    return values, matrix.model_spec


def _as_levels(factor: str, column: str) -> bool:
    """Whether the factor is C(column), with any options."""
    return re.match(rf"C\(`?{re.escape(column)}`?[,)]", factor) is not None


def _levels_of(column: pd.Series) -> list[Any] | None:
    return column.cat.categories.tolist() if column.dtype == "category" else None


@dataclass(frozen=True, eq=False)
class Design:
    """A formula with all that it learnt from its first rows, as plain values that can be saved."""

    formula: str
    offset: str | bool  # an expression of the columns, or whether it is given as numbers
    names: tuple[str, ...]  # of the matrix's columns
    text_columns: Mapping[str, tuple[Any, ...]]  # the levels of each column that is not numbers
    levels: Mapping[str, tuple[Any, ...]]  # of each categorical factor
    transforms: Mapping[str, Any]  # such as a spline's knots

    @classmethod
    def learn(cls, text: str, covariates: Any, offset: Any) -> Design:
        """From its first rows."""
        formula, uses = parsed(text)
        kind = offset if isinstance(offset, str) else offset is not None
        frame = frame_of(covariates, _needed(uses, kind))
        for factor, name in ((key, name) for key in uses for name in uses[key]):
            if _as_levels(factor, name) or (factor == name and _levels_of(frame[name])):
                _check_width(frame[name].nunique(), f"The column {name!r} has", "levels")
        spec = _materialised(formula, frame)[1]
        _check_width(len(spec.column_names), "The formula gives", "coefficients")
        found = {name: _levels_of(frame[name]) for name in frame}
        levels = {
            factor: tuple(pd.Index(state["categories"]).tolist())
            for factor, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
        text_columns = {name: tuple(own) for name, own in found.items() if own is not None}
        names = tuple(spec.column_names)
        return cls(text, kind, names, text_columns, levels, spec.transform_state)

    def __reduce__(self) -> tuple[Any, ...]:
        return Design, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def _parsed(self) -> tuple[Any, dict[str, list[str]]]:
        return parsed(self.formula)

    def columns(self) -> list[str]:
        """Of the covariates, those that it uses."""
        return _needed(self._parsed[1], self.offset)

    def frame(self, covariates: Any) -> pd.DataFrame:
        """The columns that it uses, with no level that the first rows lacked."""
        uses = self._parsed[1]
        frame = frame_of(covariates, self.columns())
        known = dict(self.text_columns)
        for factor, levels in self.levels.items():
            if uses[factor] and _as_levels(factor, uses[factor][0]):
                known.setdefault(uses[factor][0], levels)
        for name, levels in known.items():
            values = frame[name].astype(object)
            checks.refuse_rows(
                ~values.isin(levels).to_numpy(),
                lambda i: f"The column {name!r} has the unseen level {values.iloc[i]!r}",  # noqa: B023
                f"The fit knows {list(levels)}.",
            )
        for name in frame:
            if name in self.text_columns:
                frame[name] = pd.Categorical(frame[name].astype(object), self.text_columns[name])
            elif frame[name].dtype == "category":
                frame[name] = frame[name].astype(object).infer_objects()
                if frame[name].dtype.kind not in "biuf":
                    raise ValueError(f"The column {name!r} holds text, but was fitted as numbers.")
        return frame

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """With shape (rows, names), from what `frame` returns."""
        from formulaic import ModelSpec
        from formulaic.parser.types import Factor

        encoders = {
            factor: (Factor.Kind.CATEGORICAL, {"categories": list(levels)})
            for factor, levels in self.levels.items()
        }
        state = copy.deepcopy(dict(self.transforms))
        spec = ModelSpec(self._parsed[0], encoder_state=encoders, transform_state=state)
        values, spec = _materialised(spec, frame)
        if tuple(spec.column_names) != self.names:
            raise ValueError(f"The formula now gives {spec.column_names}, not {self.names}.")
        return values

    def offsets(self, frame: pd.DataFrame, given: Any) -> Floats:
        """Each row's offset."""
        if (given is not None) != (self.offset is True):
            raise ValueError(
                "The fit had an offset, so give offset= for these rows too."
                if given is None
                else "offset= is only for a fit whose offset was given as numbers."
            )
        if isinstance(self.offset, str):
            values = _materialised(_offset_formula(self.offset)[0], frame)[0]
            if values.shape[1] != 1:
                raise ValueError(f"offset={self.offset!r} must give one number for each row.")
            return values[:, 0]
        values = checks.floats("offset", 0.0 if given is None else given)
        if values.shape not in ((), (len(frame),)):
            raise ValueError(f"offset has shape {values.shape}, but there are {len(frame):,} rows.")
        if isinstance(given, pd.Series):
            check_paired("offset", given.index, "the covariates", frame.index)
        values = np.broadcast_to(values, len(frame))
        checks.refuse_rows(~np.isfinite(values), lambda i: f"offset is {values[i]}")
        checks.refuse_rows(
            np.abs(values) > 200,
            lambda i: f"offset is {values[i]:g}",
            "It is added to the logarithm of the loss, so give the logarithm of a sum insured.",
        )
        return values

    def cells(self, frame: pd.DataFrame) -> list[list[str]]:
        """For each term, the columns whose levels have a coefficient of their own."""
        formula, uses = self._parsed

        def levelled(factor: str, name: str) -> bool:
            flag = factor == name and (name in self.text_columns or frame[name].nunique() == 2)
            return flag or _as_levels(factor, name)

        found = (
            [name for f in term.factors for name in uses.get(f.expr, ()) if levelled(f.expr, name)]
            for term in formula
        )
        return [
            list(names) for names in dict.fromkeys(tuple(dict.fromkeys(f)) for f in found) if names
        ]


def _offset_formula(text: str) -> tuple[Any, dict[str, list[str]]]:
    plain = not any(sign in text for sign in "()`*/+-")
    return parsed(f"0 + `{text}`" if plain else f"0 + I({text})")


def _needed(uses: Mapping[str, list[str]], offset: str | bool) -> list[str]:
    more = _offset_formula(offset)[1] if isinstance(offset, str) else {}
    return [name for names in (*uses.values(), *more.values()) for name in names]


def _check_width(count: int, subject: str, what: str) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(f"{subject} {count:,} {what}, and the limit is {MAX_COLUMNS}.")


def columns_used(formula: str, offset: str | None) -> list[str]:
    """The covariates that these need."""
    return _needed(parsed(formula)[1], offset or False)
