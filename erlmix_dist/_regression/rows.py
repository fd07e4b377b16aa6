"""The rows of a regression: what was observed of each, and its covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from erlmix_dist._data.merged import informative
from erlmix_dist._data.observations import Observations, index_of, merged_rows, recounted, restore
from erlmix_dist._regression.design import Design
from erlmix_dist._regression.frames import check_paired
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Flags, Floats


@dataclass(frozen=True, eq=False)
class Basis:
    """The matrix, centred and without its constant, since Z has a scale of its own."""

    columns: Floats  # uncorrelated, and of variance 1
    to_coefficients: Floats  # from the coefficients of those
    constant: Floats  # the coefficients that give 1 in every row


@dataclass(frozen=True, eq=False)
class Rows:
    """`places` are the amounts that have point masses."""

    data: Observations
    design: Design
    frame: pd.DataFrame
    matrix: Floats
    offset: Floats
    places: Floats

    @classmethod
    def of(
        cls, data: Observations, design: Design, covariates: Any, offset: Any, places: Floats
    ) -> Rows:
        """Checked to belong together."""
        frame = design.frame(covariates)
        if len(frame) != len(data):
            raise ValueError(
                f"The covariates have {len(frame):,} rows, but the data have {len(data):,}. Each "
                "row of the data needs its own."
            )
        own_index = frame.index if isinstance(covariates, pd.DataFrame) else None
        check_paired("the covariates", own_index, "the losses", index_of(data))
        return cls(data, design, frame, design.matrix(frame), design.offsets(frame, offset), places)

    def recounted(self, counts: Floats) -> Rows:
        """The same rows with other counts."""
        return replace(self, data=recounted(self.data, counts))

    @property
    def window(self) -> tuple[float, float]:
        """The widest. The point masses' probabilities are within it."""
        return merged_rows(self.data).lower, merged_rows(self.data).upper

    @cached_property
    def ends(self) -> tuple[Floats, Floats]:
        """Each row's left and right end. One that is a place but for rounding is that place."""
        return onto(self.data.left, self.places), onto(self.data.right, self.places)

    @cached_property
    def counts(self) -> Floats:
        """0 for a row that says nothing."""
        data = self.data
        return data.counts * informative(data.left, data.right, data.lower, data.upper, data.counts)

    @cached_property
    def scaled(self) -> Flags:
        """The rows that count, and that are not on a point mass."""
        left, right = self.ends
        return (self.counts > 0) & ~((left == right) & np.isin(left, self.places))

    def residuals(self, log_scales: Floats) -> Observations:
        """Those rows, with every amount divided by the row's scale."""
        data, kept = self.data, self.scaled
        scales = np.exp(log_scales[kept])
        amounts = (data.left, data.right, data.lower, data.upper)
        return restore(*(column[kept] / scales for column in amounts), data.counts[kept])

    def rough_slopes(self) -> Floats:
        """In the basis, by least squares on the logarithm of a rough amount for each row."""
        data, kept = self.data, self.scaled
        left, right, weights = data.left[kept], data.right[kept], self.counts[kept]
        rough = np.log((left + np.where(right < np.inf, right, 2 * left)) / 2) - self.offset[kept]
        return (weights * rough) @ self.basis.columns[kept] / weights.sum()

    def check_levels(self) -> None:
        """Refuse a level whose coefficient would run off to infinity."""
        data, scaled = self.data, self.scaled
        bounds = {
            "is on a point mass, or has a count of 0": scaled,
            "is censored": scaled & ((data.right < data.upper) | (data.left == data.right)),
            "is left-censored": scaled & ((data.left > data.lower) | (data.left == data.right)),
        }
        for names in self.design.cells(self.frame):
            keys = [self.frame[name].to_numpy() for name in names]
            held = pd.DataFrame(bounds).groupby(keys, sort=False).any()
            for problem in held.columns[~held.all()]:
                level = held.index[~held[problem]].tolist()[0]
                where = zip(names, level if len(names) > 1 else [level], strict=True)
                raise ValueError(
                    f"Every loss with {' and '.join(f'{n} = {value!r}' for n, value in where)} "
                    f"{problem}, so the data cannot tell that level's scale. Merge it with another."
                )

    @cached_property
    def basis(self) -> Basis:
        """From the rows that are `scaled`. Collinear terms are refused."""
        names, weights = self.design.names, self.counts * self.scaled
        weights = weights / weights.sum()
        sizes = np.sqrt(weights @ self.matrix**2)
        sizes[sizes == 0] = 1.0
        means = weights @ self.matrix
        centred = (self.matrix - means) / sizes
        gram = centred.T @ (centred * weights[:, None])
        kept, root, constants = list[int](), np.zeros(gram.shape), list[Any]()
        for j, name in enumerate(names):  # Cholesky's method, which skips what adds nothing
            size = len(kept)
            row = _forward(root[:size, :size], gram[kept, j])
            if (left := gram[j, j] - row @ row) > max(1e-11 * gram[j, j], 1e-22):
                root[size, : size + 1] = *row, left**0.5
                kept.append(j)
                continue
            flat = np.eye(1, len(names), j)[0]
            flat[kept] = -_forward(root[:size, :size], row, "T")
            if abs(level := flat / sizes @ means) > 1e-6 and not constants:
                constants.append(flat / sizes / level)
                continue
            others = [names[i] for i in kept if abs(flat[i]) > 1e-6]
            cause = f"a combination of {', '.join(others)}" if others else "the same in every row"
            raise ValueError(
                f"The terms are collinear: {name} is {cause}, so the data cannot tell its "
                "effect. Leave a term out, or merge levels."
            )
        if not constants:
            raise ValueError(
                "The formula needs its intercept, because the scale of Z is estimated."
            )
        inverse = _forward(root[: len(kept), : len(kept)], np.eye(len(kept))).T
        to_coefficients = np.zeros((len(names), len(kept)))
        to_coefficients[kept] = inverse / sizes[kept, None]
        to_coefficients -= np.outer(constants[0], means @ to_coefficients)
        return Basis(centred[:, kept] @ inverse, to_coefficients, constants[0])


def _forward(root: Floats, values: Floats, trans: str = "N") -> Floats:
    return solve_triangular(root, values, trans, lower=True) if root.size else values
