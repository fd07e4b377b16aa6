"""A regression as plain JSON. docs/saved-files.md describes the format."""

import json
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from erlmix_dist._distributions.base import model_of
from erlmix_dist._distributions.erlang import ErlangFamily, distribution_of
from erlmix_dist._regression.credibility import PooledFactor
from erlmix_dist._regression.design import Design
from erlmix_dist._regression.mixtures import Grid
from erlmix_dist._regression.predictor import Predictor, Spread
from erlmix_dist._results import fit_file
from erlmix_dist._results.batch_file import batch_as_record, batch_from_record
from erlmix_dist._results.procedures import FIT_REGRESSION
from erlmix_dist._results.provenance import Provenance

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


def _design_text(design: Design) -> str:
    """It is text of its own, so that a level called "inf" or "nan" stays text."""
    described = {field.name: getattr(design, field.name) for field in fields(design)}
    pooled = [factor._replace(contrasts=factor.contrasts.tolist()) for factor in design.pooled]
    return json.dumps(described | {"transforms": _packed(design.transforms), "pooled": pooled})


def _read_design(text: str) -> Design:
    saved = json.loads(text)
    design = Design(
        formula=saved["formula"],
        offset=saved["offset"],
        names=tuple(saved["names"]),
        text_columns={name: tuple(levels) for name, levels in saved["text_columns"].items()},
        levels={name: tuple(levels) for name, levels in saved["levels"].items()},
        transforms=_unpacked(saved["transforms"]),
        version_1=saved.get("version_1", True),
        pooled=tuple(
            PooledFactor(column, tuple(levels), np.array(contrasts))
            for column, levels, contrasts in saved.get("pooled", ())
        ),
    )
    design.columns()  # which refuses a formula that is more than arithmetic
    return design


def _described_spread(spread: Spread) -> dict[str, Any]:
    grid = {field.name: getattr(spread.grid, field.name) for field in fields(Grid)}
    return spread._asdict() | {"grid": grid}


def _read_spread(saved: Any) -> Spread:
    grid = saved["grid"]
    arrays = {name: np.array(grid[name]) for name in ("scales", "features")}
    drawn = {name: np.array(saved[name]) for name in Spread._fields[1:]}
    return Spread(Grid(stage=int(grid["stage"]), threshold=grid["threshold"], **arrays), **drawn)


def draws_as_record(draws: Predictor) -> dict[str, Any]:
    """What differs from draw to draw."""
    return {
        "coefficients": draws.coefficients,
        "shapes": batch_as_record(draws.shapes),
        "spread": draws.spread and _described_spread(draws.spread),
        "mass_effects": draws.mass_effects,
    }


def draws_from_record(saved: Any, fitted: Predictor) -> Predictor:
    """The draws of this fitted regression that `draws_as_record` described."""
    return replace(
        fitted,
        coefficients=np.array(saved["coefficients"]),
        shapes=batch_from_record(saved["shapes"]),
        spread=saved["spread"] and _read_spread(saved["spread"]),
        mass_effects=saved["mass_effects"] and np.array(saved["mass_effects"]),
    )


def dumps(predictor: Predictor, statistics: dict[str, Any]) -> str:
    """The file's text."""
    content = {
        "design": _design_text(predictor.design),
        "coefficients": predictor.coefficients[0],
        "spread": predictor.spread and _described_spread(predictor.spread),
        "mass_effects": predictor.mass_effects,
        "level_sds": predictor.level_sds,
        "window": predictor.window,
        "provenance": predictor.origin.saved(),
    }
    kind = fit_file.REGRESSION
    shape = distribution_of(predictor.shapes)
    return fit_file.dumps(shape, content | statistics, kind, fit_file.VERSIONS[kind])


def loads(text: str | bytes, name: str, build: Callable[[Predictor, Any], T]) -> T:
    """What `build` makes of the predictor and the rest."""

    def read(shape: ErlangFamily, content: Any) -> T:
        spread = content.get("spread")
        mass_effects = content.get("mass_effects")
        level_sds = content.get("level_sds")
        predictor = Predictor(
            design=_read_design(content["design"]),
            coefficients=np.array([content["coefficients"]]),
            shapes=model_of(shape),
            window=content["window"],
            origin=Provenance.from_saved(content["provenance"], FIT_REGRESSION),
            spread=spread and _read_spread(spread),
            mass_effects=mass_effects and np.array(mass_effects),
            level_sds=level_sds and np.array(level_sds),
        )
        return build(predictor, content)

    return fit_file.loads(text, name, read, fit_file.REGRESSION)
