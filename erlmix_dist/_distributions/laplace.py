"""The Laplace transform of a model of one draw."""

import numpy as np
from scipy.special import logsumexp

from erlmix_dist._distributions.expect import Integral
from erlmix_dist._model.logs import window_log_masses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._support.types import Floats

# A large s needs a short first panel in the tail. Over it, s * x grows by this much.
_FIRST_PANEL_DECAY = 40


def laplace_transform(model: LossModel, s: Floats) -> Floats:
    """E[exp(-s X)] for each s, with shape (points,). It is inf where that diverges."""
    if not np.isfinite(s).all():
        raise ValueError("s must be finite.")
    continuous = np.array([_of_body(model, each) + _of_tail(model, each) for each in s])
    with np.errstate(over="ignore"):
        masses = sum(
            np.exp(log_probability - s * amount)[0] for amount, log_probability in model.each_mass()
        )
    return np.exp(model.log_rest[0]) * continuous + masses


def _of_body(model: LossModel, s: float) -> float:
    """The body's part of the continuous part's transform."""
    log_factors = model.continuous.log_factors[0]
    used = log_factors > -np.inf
    if not used.any():
        return 0.0
    stages = model.body.stages[0, used]
    scales = model.body.scales[0, used]
    lower = model.lower[0]
    cut = model.cut[0]
    if not (1 + s * scales > 0).all():  # exp(-s x) grows at least as fast as a component fades
        if cut == np.inf:
            return np.inf
        return Integral(model, tilt=s).over(lower, cut)
    # Tilting an Erlang by exp(-s x) only changes its scale.
    log_masses = window_log_masses(stages, scales / (1 + s * scales), lower, cut)
    with np.errstate(over="ignore"):
        return np.exp(logsumexp(log_factors[used] - stages * np.log1p(s * scales) + log_masses))


def _of_tail(model: LossModel, s: float) -> float:
    """The tail's part, by quadrature, since the GPD's transform has no elementary form."""
    if model.tail is None or model.tail.tail_prob[0] == 0:
        return 0.0
    threshold = model.tail.threshold[0]
    xi = model.tail.xi[0]
    sigma = model.tail.sigma[0]
    outgrows_tail = s < 0 < xi or (xi == 0 and s * sigma <= -1)
    if outgrows_tail and model.upper[0] == np.inf:
        return np.inf
    points = [threshold + _FIRST_PANEL_DECAY / s] if s > 0 else []
    return Integral(model, tilt=s, points=points).over(threshold, np.inf)
