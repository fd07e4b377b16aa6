"""The rows of a regression: what was observed of each, and its covariates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from erlmix_dist._data.bound_heaps import find_bound_heaps
from erlmix_dist._data.merged import informative
from erlmix_dist._data.observations import (
    Observations,
    index_of,
    merged_rows,
    recounted,
    restore,
    with_years,
)
from erlmix_dist._regression.basis import Basis
from erlmix_dist._regression.design import Design
from erlmix_dist._regression.frames import check_paired
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Flags, Floats, Ints

_LEAST_COUNT = 0.01  # on a point mass, so that one which a fold misses still has finite odds
_SPARE_LOSSES = 3  # beyond the number of slopes


@dataclass(frozen=True, eq=False)
class Rows:
    """`mass_amounts` are the amounts that have point masses."""

    data: Observations
    design: Design
    frame: pd.DataFrame
    matrix: Floats
    offset: Floats
    mass_amounts: Floats

    @classmethod
    def of(
        cls, data: Observations, design: Design, covariates: Any, offset: Any, mass_amounts: Floats
    ) -> Rows:
        """Checked to belong together."""
        frame = design.frame(covariates)
        if len(frame) != len(data):
            raise ValueError(
                f"The covariates have {len(frame):,} rows, but the data have {len(data):,}. Each "
                "row of the data needs its own."
            )
        index = frame.index if isinstance(covariates, pd.DataFrame) else None
        check_paired("the covariates", index, "the losses", index_of(data))
        matrix = design.matrix(frame)
        return cls(data, design, frame, matrix, design.offsets(frame, offset), mass_amounts)

    def recounted(self, counts: Floats) -> Rows:
        """The same rows with other counts."""
        return replace(self, data=recounted(self.data, counts))

    @cached_property
    def window(self) -> tuple[float, float]:
        """The widest. The point masses' probabilities are within it."""
        merged = merged_rows(self.data)
        return merged.lower, merged.upper

    @cached_property
    def ends(self) -> tuple[Floats, Floats]:
        """Each row's left and right end. One that is a point mass but for rounding is that."""
        return onto(self.data.left, self.mass_amounts), onto(self.data.right, self.mass_amounts)

    @cached_property
    def counts(self) -> Floats:
        """0 for a row that says nothing."""
        data = self.data
        return data.counts * informative(data.left, data.right, data.lower, data.upper, data.counts)

    @cached_property
    def continuous(self) -> Flags:
        """The rows that count, and that are not on a point mass."""
        left, right = self.ends
        is_on_mass = (left == right) & np.isin(left, self.mass_amounts)
        return (self.counts > 0) & ~is_on_mass

    @cached_property
    def basis(self) -> Basis:
        """From the `continuous` rows. Collinear terms are refused."""
        weights = self.counts * self.continuous
        for factor in self.design.pooled:  # a level needs no such rows if it can borrow
            level_of_row, _ = pd.factorize(self.frame[factor.column])
            weights = weights + (np.bincount(level_of_row, weights) == 0)[level_of_row]
        return Basis.of(self.matrix, weights, self.design.names)

    def log_scales(self, slopes: Floats) -> Floats:
        """For these slopes on the basis."""
        return self.basis.columns @ slopes + self.offset

    @cached_property
    def projection(self) -> Floats:
        """The matrix that takes a value for each row to its least-squares slopes."""
        weights = self.counts * self.continuous
        return self.basis.columns.T * (weights / weights.sum())

    def seen_range(self, slopes: Floats) -> Floats:
        """The least and the greatest value of Z that some row's window could show."""
        shrink = np.exp(-self.log_scales(slopes)[self.continuous])
        lower = self.data.lower[self.continuous] * shrink
        upper = self.data.upper[self.continuous] * shrink
        return np.array([lower.min(), upper.max()])

    def residuals(self, log_scales: Floats) -> Observations:
        """The `continuous` rows, with every amount divided by the row's scale."""
        data = self.data
        kept = self.continuous
        scales = np.exp(log_scales[kept])
        amounts = (data.left, data.right, data.lower, data.upper)
        residuals = restore(*(column[kept] / scales for column in amounts), data.counts[kept])
        return with_years(residuals, None if data.years is None else data.years[kept])

    @cached_property
    def rough_logs(self) -> Floats:
        """The logarithm of a rough amount for each `continuous` row, and 0 for the others."""
        left = self.data.left
        right = np.where(self.data.right < np.inf, self.data.right, 2 * left)
        return np.log(np.where(self.continuous, (left + right) / 2, 1.0))

    @property
    def rough_slopes(self) -> Floats:
        """By least squares on those."""
        return self.projection @ (self.rough_logs - self.offset)

    @cached_property
    def log_odds(self) -> Floats:
        """Of each point mass against the `continuous` rows, from their counts."""
        left = self.ends[0][~self.continuous]
        counts = self.counts[~self.continuous]
        on_each = np.array([counts @ (left == amount) for amount in self.mass_amounts])
        return np.log((on_each + _LEAST_COUNT) / (self.counts @ self.continuous))

    @cached_property
    def mass_features(self) -> Floats:
        """The ways in which the terms may change the masses' log odds, with shape (ways, masses).

        They change those of zeros, those of all the heaps, and those of large heaps against small.
        """
        is_heap = self.mass_amounts > 0
        features = [flags.astype(float) for flags in (~is_heap, is_heap) if flags.any()]
        if np.count_nonzero(is_heap) > 1:
            logs = np.log(self.mass_amounts[is_heap])
            largeness = np.zeros(is_heap.size)
            largeness[is_heap] = (logs - logs.mean()) / logs.std()
            features.append(largeness)
        return np.reshape(features, (len(features), is_heap.size))

    @cached_property
    def effect_sizes(self) -> Floats:
        """The matrix that gives the squared size of an effect from its slopes.

        Rows are weighted by their leverage. A rare level then counts as much as a common one, so
        its effect is held as tightly, and nothing depends on how the factors are coded.
        """
        columns = self.basis.columns
        weights = self.counts * self.continuous
        leverages = weights * (1 + np.einsum("ij,ij->i", columns, columns)) / weights.sum()
        centred = columns - leverages @ columns / leverages.sum()
        return centred.T @ (centred * leverages[:, None])

    def levels(self, *, pooled: bool = True) -> Iterator[tuple[list[str], Ints]]:
        """For each factor or crossing of factors: each level in words, and each row's level.

        Without `pooled`, the factors that have credibility are left out.
        """
        left_out = [] if pooled else [[factor.column] for factor in self.design.pooled]
        for names in self.design.cells(self.frame):
            if names in left_out:
                continue
            grouped = self.frame.groupby(names, sort=False, observed=True).ngroup().to_numpy()
            first_rows = np.unique(grouped, return_index=True)[1]
            records = self.frame[names].iloc[first_rows].to_dict("records")
            words = [" and ".join(f"{k} = {v!r}" for k, v in row.items()) for row in records]
            yield words, grouped

    def values_for(self, by: Any) -> pd.Series:
        """A column of the formula by its name, or else the user's own value for each row."""
        if isinstance(by, str):
            if by not in self.frame:
                raise ValueError(
                    f"by is {by!r}, but the formula uses {list(self.frame)}. Pass its values."
                )
            return self.frame[by]
        values = by if isinstance(by, pd.Series) else pd.Series(np.asarray(by))
        if len(values) != len(self.data) or values.isna().any():
            raise ValueError(f"by must have a value for each of the {len(self.data):,} rows.")
        # Covariates that came as arrays have no labels, but a shuffled Series is still a slip.
        has_labels = not self.frame.index.equals(pd.RangeIndex(len(values)))
        if isinstance(by, pd.Series) and (has_labels or not by.index.is_monotonic_increasing):
            check_paired("by", by.index, "the covariates", self.frame.index)
        return values.rename("by" if values.name is None else values.name)

    def check(self) -> None:
        """Refuse rows that cannot tell every coefficient."""
        if not self.continuous.any():
            raise ValueError("Every loss is on a point mass, so there is no distribution to fit.")
        self._check_levels()
        if self.counts @ self.continuous < self.basis.size + _SPARE_LOSSES:
            raise ValueError(
                f"{self.basis.size + 1} coefficients need more losses than these data have."
            )

    def _check_levels(self) -> None:
        data = self.data
        is_exact = data.left == data.right
        needed = {
            "is held out, or has a count of 0": self.counts > 0,
            "is on a point mass": self.continuous,
            "is censored": self.continuous & (is_exact | (data.right < data.upper)),
            "is left-censored": self.continuous & (is_exact | (data.left > data.lower)),
        }
        for words, level_of_row in self.levels(pooled=False):
            for problem, is_telling in needed.items():
                telling = np.bincount(level_of_row, is_telling)
                if not telling.all():
                    raise ValueError(
                        f"Every loss with {words[telling.argmin()]} {problem}, so the data cannot "
                        "tell that level's scale. Merge it with another, or give the factor "
                        "credibility."
                    )

    def refuse_heap_on_upper(self) -> None:
        """No density can pile losses up on each row's own bound."""
        if (heaps := find_bound_heaps(self.data)) is None:
            return
        is_capped = heaps.on_upper & self.continuous
        checks.refuse_rows(
            is_capped,
            lambda _: f"{self.counts @ is_capped:,.0f} losses equal their own row's upper, first",
            "They look like total losses, which are censored. upper says that larger losses are "
            "missing from the data. If it is a limit or a sum insured, leave it out, and write "
            "Observations(losses, censored=losses >= limit), or use --limit.",
        )
