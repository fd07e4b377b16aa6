"""The models that a fit's search found nearly as good."""

from dataclasses import replace

import numpy as np

from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.logs import log, normalise
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import Tail
from erlmix_dist._results.fit import Fit, provenance
from erlmix_dist._results.provenance import Record
from erlmix_dist._support.types import Floats


def threshold_weights(higher: int) -> Floats:
    """The weights of a stable threshold, and then of this many higher ones.

    The tail may only settle further up than it seems to, so the higher ones share half.
    """
    if higher == 0:
        return np.ones(1)
    return np.append(0.5, np.full(higher, 0.5 / higher))


def alternatives_of(fit: Fit) -> tuple[LossModel, Floats]:
    """The fit's rivals, itself included, and their weights exp(-criterion / 2).

    They are other thresholds, or else other orders. Point masses are left off.
    """
    origin, spacing = provenance(fit), np.ones(1)
    own, rows = model_of(fit.dist), list(origin.profile)
    if len(rows) > 1 and origin.threshold_has_criterion:
        # More thresholds were tried near the best, but the prior is flat in log exceedances.
        place = np.log([row["exceedances"] for row in rows])
        spacing = np.maximum(-np.gradient(place), 1e-9)
    elif len(rows) > 1 and "stages" in rows[0] and not rows[-1]["chosen"]:
        rows = rows[next(i for i, row in enumerate(rows) if row["chosen"]) :]
        weights = threshold_weights(higher=len(rows) - 1)
        return LossModel.stack([_model(fit, row) for row in rows]), weights
    elif (
        fit.method in ("fit", "fit_splice", "fit_auto")
        and origin.path
        and not origin.settings.get("order")
    ):
        tail = {name: field[0] for name, field in own.tail._asdict().items()} if own.tail else {}
        rows = [
            {**tail, **row, "criterion": row[fit.criterion] + 2 * row.get("penalty", 0.0)}
            for row in origin.path
        ]
    else:
        return replace(own, masses=None), np.ones(1)
    scores = np.array([row["criterion"] for row in rows])
    weights = spacing * np.exp((scores.min() - scores) / 2)
    kept = np.flatnonzero(weights > weights.sum() / 1e4)
    return LossModel.stack([_model(fit, rows[i]) for i in kept]), weights[kept] / weights[
        kept
    ].sum()


def _model(fit: Fit, row: Record) -> LossModel:
    tail = [row[name] for name in Tail._fields] if "xi" in row else None
    body = (normalise(log(row["truncated_weights"])), row["stages"], row["theta"])
    return LossModel.build(*body, fit.dist.lower, fit.dist.upper, tail)
