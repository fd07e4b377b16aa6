"""The models that a fit's search found nearly as good, as one batch."""

from dataclasses import replace

import numpy as np

from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit, provenance
from erlmix_dist._results.trials import TrialTail
from erlmix_dist._support.types import Floats


def alternatives_of(fit: Fit) -> tuple[LossModel, Floats]:
    """Other thresholds, or else other orders, with the fit itself among them, and their weights.

    Point masses are left off.
    """
    fitted = replace(model_of(fit.dist), masses=None)
    origin = provenance(fit)
    alternatives = origin.profile.alternatives() or origin.path.alternatives()
    if not alternatives:
        return fitted, np.ones(1)
    fitted_tail = None if fitted.tail is None else TrialTail(*(field[0] for field in fitted.tail))
    models = [
        alternative.body.model(fit.dist.lower, fit.dist.upper, alternative.tail or fitted_tail)
        for alternative in alternatives
    ]
    return LossModel.stack(models), np.array([alternative.weight for alternative in alternatives])
