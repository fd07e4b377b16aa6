"""What our public objects offer the rest of the package.

The methods start with an underscore, which keeps them out of the public surface. Only this file
calls them from outside their class. `Draws` and `KnowsItsData`, in `_results`, do likewise.
"""

from typing import Protocol, TypeVar, runtime_checkable

from erlmix_dist._model.loss_model import LossModel

Model_co = TypeVar("Model_co", covariant=True)


@runtime_checkable
class HasModel(Protocol[Model_co]):
    """Whatever the risk measures can price: a distribution, a fit, data, or draws."""

    def _priceable(self) -> Model_co:
        """A `Priceable`. That of draws has a length, and its items are single draws."""


@runtime_checkable
class HasRows(Protocol):
    """A regression's prediction."""

    def _row_models(self) -> LossModel | None:
        """A batch with one model for each row, or None if each row has several draws."""


def inner_model(source: HasModel[Model_co]) -> Model_co:
    """The `Priceable` behind a public object."""
    return source._priceable()


def row_models_of(source: object) -> LossModel | None:
    """A prediction's model for each row. None for anything else."""
    if isinstance(source, HasRows):
        return source._row_models()
    return None
