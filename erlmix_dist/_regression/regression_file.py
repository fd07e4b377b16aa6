"""A regression as plain JSON. docs/saved-files.md describes the format."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from erlmix_dist._distributions.base import model_of
from erlmix_dist._distributions.erlang import ErlangFamily, distribution_of
from erlmix_dist._regression.design import Design
from erlmix_dist._regression.prediction import Predictor
from erlmix_dist._results import fit_file
from erlmix_dist._results.provenance import Provenance
from erlmix_dist._support.types import Floats

T = TypeVar("T")


def _packed(value: Any) -> Any:
    """A transform's state, whose keys may be numbers and whose values may be arrays."""
    if isinstance(value, dict):
        return {"pairs": [[key, _packed(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_packed(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _unpacked(value: Any) -> Any:
    if isinstance(value, dict):
        if "array" in value:
            return np.array(value["array"], np.float64)
        return {key: _unpacked(item) for key, item in value["pairs"]}
    return [_unpacked(item) for item in value] if isinstance(value, list) else value


def dumps(predictor: Predictor, covariance: Floats, statistics: dict[str, Any]) -> str:
    """The file's text."""
    design = predictor.design
    fields = ("formula", "offset", "names", "text_columns", "levels")
    described = {name: getattr(design, name) for name in fields}
    content = {
        # As text of its own, so that a level called "inf" or "nan" stays text.
        "design": json.dumps(described | {"transforms": _packed(design.transforms)}),
        "coefficients": predictor.coefficients[0],
        "covariance": covariance,
        "window": predictor.window,
        "provenance": {k: v for k, v in vars(predictor.origin).items() if k != "warnings"},
    }
    shape = distribution_of(predictor.shapes)
    version = 2 if predictor.origin.has_own_view else 1
    return fit_file.dumps(shape, content | statistics, fit_file.REGRESSION, version)


def loads(text: str | bytes, name: str, build: Callable[[Predictor, Floats, Any], T]) -> T:
    """What `build` makes of the predictor, the covariance and the rest."""

    def read(shape: ErlangFamily, content: Any) -> T:
        saved = json.loads(content["design"])
        design = Design(
            saved["formula"],
            saved["offset"],
            tuple(saved["names"]),
            {name: tuple(own) for name, own in saved["text_columns"].items()},
            {name: tuple(own) for name, own in saved["levels"].items()},
            _unpacked(saved["transforms"]),
        )
        design.columns()  # which refuses a formula that could run code
        coefficients, origin = (
            np.array([content["coefficients"]]),
            Provenance(**content["provenance"]),
        )
        predictor = Predictor(design, coefficients, model_of(shape), content["window"], origin)
        return build(predictor, np.array(content["covariance"]), content)

    return fit_file.loads(text, name, read, fit_file.REGRESSION)
