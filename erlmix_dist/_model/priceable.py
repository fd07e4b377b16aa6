"""What the risk measures need from a model of losses."""

from abc import ABC, abstractmethod

from erlmix_dist._support.types import Floats


class Priceable(ABC):
    """A batch of loss distributions, one for each draw of the parameters.

    Methods take arguments of shape (points,) or (draws, points), and return the latter. Amounts are
    in the unit of the losses.
    """

    @abstractmethod
    def quantile(self, p: Floats, q: Floats) -> Floats:
        """The least x with P(X <= x) >= p. The caller also gives q = 1 - p, for its precision."""

    @abstractmethod
    def logsf(self, x: Floats) -> Floats:
        """log P(X > x)."""

    @abstractmethod
    def log_layer(self, attachment: Floats, top: Floats, power: int) -> Floats:
        """log E[(min(X, top) - attachment)+ ** power]."""

    def infinite_share(self, power: int) -> float:
        """The share of draws whose moment of this power is infinite."""
        return 0.0

    def why_undefined(self) -> str | None:
        """What to tell the user if a value is NaN, or None if there is nothing to say."""
        return None
