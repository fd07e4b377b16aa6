"""A batch of draws as the plain lists that a JSON file holds."""

from typing import TypeVar

import numpy as np

from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import Body, PointMasses, Tail
from erlmix_dist._results.trials import Record

Part = TypeVar("Part", Body, Tail, PointMasses)


def batch_as_record(model: LossModel) -> Record:
    """Every array has a first axis of draws."""
    return {
        "body": model.body._asdict(),
        "lower": model.lower,
        "upper": model.upper,
        "tail": model.tail and model.tail._asdict(),
        "point_masses": model.masses and model.masses._asdict(),
    }


def batch_from_record(saved: Record) -> LossModel:
    """The batch that `batch_as_record` described."""
    return LossModel(
        body=_part(Body, saved["body"]),
        lower=np.array(saved["lower"], np.float64),
        upper=np.array(saved["upper"], np.float64),
        tail=saved["tail"] and _part(Tail, saved["tail"]),
        masses=saved["point_masses"] and _part(PointMasses, saved["point_masses"]),
    )


def _part(kind: type[Part], saved: Record) -> Part:
    return kind(*(np.array(saved[name], np.float64) for name in kind._fields))
