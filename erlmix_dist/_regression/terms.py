"""What the likelihood asks of Z, the loss over its row's scale. The usual curves offer it too."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from erlmix_dist._support.types import Floats, Ints


class Terms(NamedTuple):
    """Each row's log density or log probability, with its derivatives. Rows are the last axis."""

    values: Floats
    by_log_scale: Floats  # as the row's amounts are divided by a growing scale
    by_vector: Floats  # with shape (parameters, rows)

    @classmethod
    def filled(cls, value: float, parameters: int, rows: int) -> Terms:
        """One value for every row, which depends on nothing."""
        return cls(np.full(rows, value), np.zeros(rows), np.zeros((parameters, rows)))

    def put(self, rows: Ints, terms: Terms) -> None:
        """Overwrite these rows."""
        for field, new in zip(self, terms, strict=True):
            field[..., rows] = new

    def given(self, window: Terms) -> Terms:
        """Divided by the probability of a window."""
        return Terms(*(field - other for field, other in zip(self, window, strict=True)))

    def either(self, other: Terms) -> Terms:
        """The probability of one or the other of two events that exclude each other."""
        values = np.logaddexp(self.values, other.values)
        share = np.exp(self.values - values)
        by_log_scale = share * self.by_log_scale + (1 - share) * other.by_log_scale
        by_vector = share * self.by_vector + (1 - share) * other.by_vector
        return Terms(values, by_log_scale, by_vector)


class RowShapes(Protocol):
    """The distribution of Z in each of some rows."""

    def terms(self, left: Floats, right: Floats) -> Terms:
        """The density where the two ends are equal, and otherwise the probability between them."""

    def by_tilts(self, terms: Terms) -> Floats:
        """The terms' derivatives in each row's tilts, with shape (tilts, rows)."""


class AnyShape(Protocol):
    """A family of distributions for Z, whose parameters are a vector."""

    @property
    def start(self) -> Floats:
        """The vector that a search starts from."""

    @property
    def roughness(self) -> Floats | None:
        """The matrix of a quadratic penalty on the vector, if it is to be smoothed."""

    def for_rows(self, vector: Floats, tilts: Floats) -> RowShapes:
        """`tilts` has shape (tilts, rows), and may have no tilts."""

    def prior_cost(self, vector: Floats) -> tuple[float, Floats, Floats]:
        """Minus the log of any further prior, with its gradient and its rough curvatures."""
