"""The design's matrix as uncorrelated columns, in which the likelihood is easy to climb."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from erlmix_dist._support.types import Floats

# A column adds nothing if this share of its variance is all that the earlier ones leave.
_COLLINEAR = 1e-11
_NO_VARIANCE = 1e-22
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Basis:
    """The matrix, centred and without its constant, since Z has a scale of its own."""

    columns: Floats  # uncorrelated, and of variance 1
    to_coefficients: Floats  # from slopes on those, with shape (terms, columns)
    constant: Floats  # the coefficients that give 1 in every row

    @property
    def size(self) -> int:
        return self.columns.shape[1]

    @classmethod
    def of(cls, matrix: Floats, weights: Floats, names: Sequence[str]) -> Basis:
        """By Cholesky's method, one column at a time, so that a collinear one can be named."""
        weights = weights / weights.sum()
        sizes = np.sqrt(weights @ matrix**2)
        sizes[sizes == 0] = 1.0
        means = weights @ matrix
        centred = (matrix - means) / sizes
        gram = centred.T @ (centred * weights[:, None])

        kept: list[int] = []
        root = np.zeros(gram.shape)
        constant = None
        for column in range(len(names)):
            count = len(kept)
            shared = _solved(root[:count, :count], gram[kept, column])
            variance_left = gram[column, column] - shared @ shared
            if variance_left > max(_COLLINEAR * gram[column, column], _NO_VARIANCE):
                root[count, :count] = shared
                root[count, count] = variance_left**0.5
                kept.append(column)
                continue
            # This combination of the columns is the same in every row. One such is the constant.
            combination = np.eye(1, len(names), column)[0]
            combination[kept] = -_solved(root[:count, :count], shared, trans="T")
            level = combination / sizes @ means
            if constant is not None or abs(level) <= _NEGLIGIBLE:
                others = [names[i] for i in kept if abs(combination[i]) > _NEGLIGIBLE]
                raise _collinear(names[column], others)
            constant = combination / sizes / level
        if constant is None:
            raise ValueError(
                "The formula needs its intercept, because the scale of Z is estimated."
            )

        inverse = _solved(root[: len(kept), : len(kept)], np.eye(len(kept))).T
        to_coefficients = np.zeros((len(names), len(kept)))
        to_coefficients[kept] = inverse / sizes[kept, None]
        to_coefficients -= np.outer(constant, means @ to_coefficients)
        return cls(centred[:, kept] @ inverse, to_coefficients, constant)


def _collinear(name: str, others: list[str]) -> ValueError:
    cause = f"a combination of {', '.join(others)}" if others else "the same in every row"
    return ValueError(
        f"The terms are collinear: {name} is {cause}, so the data cannot tell its effect. Leave a "
        "term out, or merge levels."
    )


def _solved(root: Floats, values: Floats, trans: str = "N") -> Floats:
    return solve_triangular(root, values, trans, lower=True) if root.size else values
