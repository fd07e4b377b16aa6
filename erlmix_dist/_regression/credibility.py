"""Factors whose levels are pulled together, as if their effects came from one normal population.

The fit does the pulling with a ridge on those effects, whose strength is 1 over their variance.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from erlmix_dist._regression.formula import Formula
from erlmix_dist._support.types import Flags, Floats


class PooledFactor(NamedTuple):
    """A column that has credibility."""

    column: str
    levels: tuple[Any, ...]
    contrasts: Floats  # from coefficients to each level's effect less their mean: (levels, terms)

    def is_new(self, frame: pd.DataFrame) -> Flags:
        """The rows whose level the fit never saw. Another spelling of a known one is not new."""
        values = frame[self.column].astype(object)
        spellings = {spelling(level) for level in self.levels}
        return ~(values.isin(self.levels) | values.map(spelling).isin(spellings)).to_numpy(bool)


def spelling(level: Any) -> str:
    """A level's text, without regard to capitals or spaces."""
    return " ".join(str(level).casefold().split())


def checked_columns(credibility: str | Sequence[str]) -> tuple[str, ...]:
    """The user's `credibility`, as distinct names."""
    columns = [credibility] if isinstance(credibility, str) else credibility
    if not (isinstance(columns, list | tuple) and all(isinstance(name, str) for name in columns)):
        raise TypeError(f"credibility must be a column's name, or a list of them: {credibility!r}.")
    return tuple(dict.fromkeys(columns))


def with_factors(formula: str, columns: Sequence[str]) -> str:
    """The formula, with a term for each of these columns that it lacks."""
    used = Formula.parse(formula).columns()
    for column in columns:
        if column not in used:
            formula += f" + C({column})" if column.isidentifier() else f" + C(`{column}`)"
    return formula


def factor_of(column: str, formula: Formula, categorical: Sequence[str]) -> str:
    """The formula's one factor that is made of this column, which must be a term by itself."""
    uses = [
        (term, factor.expr)
        for term in formula.terms
        for factor in term.factors
        if factor.expr in formula.factors and column in formula.factors[factor.expr].columns()
    ]
    (term, factor), *others = uses
    if others or len(term.factors) > 1 or formula.factors[factor].bare_column != column:
        raise ValueError(
            f"credibility is for a factor that is a term by itself, but {column!r} is also in an "
            "interaction or an expression. Give the crossed levels a column of their own."
        )
    if factor not in categorical:
        raise ValueError(
            f"credibility is for a factor, but the formula takes {column!r} as numbers. "
            f"Write C({column})."
        )
    return factor


def level_table(
    factor: PooledFactor, sd: float, coefficients: Floats, covariance: Floats, interval: float
) -> pd.DataFrame:
    """Each level's credibility, and its relativity to the typical level, with an interval."""
    terms = factor.contrasts.any(axis=0)
    contrasts = factor.contrasts[:, terms]
    effects = contrasts @ coefficients[terms]
    with np.errstate(invalid="ignore"):
        variances = np.sum(contrasts @ covariance[np.ix_(terms, terms)] * contrasts, axis=1)
    variances = np.nan_to_num(variances, nan=np.inf, posinf=np.inf)
    without_data = sd**2 * (1 - 1 / len(factor.levels))
    half_widths = stats.norm.ppf((1 + interval) / 2) * np.sqrt(variances)
    columns = {
        "credibility": np.clip(1 - variances / without_data, 0, 1),
        "relativity": np.exp(effects),
        "lower": np.exp(effects - half_widths),
        "upper": np.exp(effects + half_widths),
        "spread": sd,
    }
    return pd.DataFrame(columns, pd.Index(factor.levels, name="level", tupleize_cols=False))
