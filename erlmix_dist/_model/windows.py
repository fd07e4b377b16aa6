"""A batch of draws, each given that its loss is in a window. The windows may differ by draw."""

import numpy as np

from erlmix_dist._model.logs import normalise, window_log_masses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import Tail
from erlmix_dist._support.types import Floats, Numbers


def in_windows(model: LossModel, lower: Numbers, upper: Numbers) -> LossModel:
    """The model of X given lower <= X <= upper, with as many draws as before.

    The bounds are single numbers, or have shape (draws,).
    """
    low = np.maximum(model.lower, lower)
    high = np.minimum(model.upper, upper)
    if (low == model.lower).all() and (high == model.upper).all():
        return model
    log_rest = model.log_rest + model.continuous.log_between(low[:, None], high[:, None])
    empty = ~(log_rest[:, 0] > -np.inf)
    if empty.any():
        raise ValueError(
            f"The window from lower={low[empty][0]:g} to upper={high[empty][0]:g} holds no mass."
        )
    continuous = _continuous_in_windows(model, low, high)
    if model.masses is None:
        return continuous

    inside = (model.mass_amounts >= low[:, None]) & (model.mass_amounts <= high[:, None])
    log_probabilities = np.where(inside, model.masses.log_probabilities, -np.inf)
    log_parts = np.hstack([log_probabilities, log_rest])
    log_window = np.logaddexp.reduce(log_parts, axis=1, keepdims=True)
    in_any_window = inside.any(axis=0)
    return continuous.with_masses(
        model.mass_amounts[in_any_window],
        (log_probabilities - log_window)[:, in_any_window],
        log_rest - log_window,
    )


def _continuous_in_windows(model: LossModel, low: Floats, high: Floats) -> LossModel:
    """The body and the tail alone, in windows that lie within the model's."""
    _, stages, scales = model.body
    cut = np.clip(model.cut, low, high)
    log_masses = window_log_masses(stages, scales, low[:, None], cut[:, None])
    log_shares = model.continuous.log_factors + log_masses
    log_in_body = np.logaddexp.reduce(log_shares, axis=1)

    tail = None
    if model.tail is not None:
        log_in_tail = model.continuous.log_between(cut[:, None], high[:, None])[:, 0]
        with np.errstate(invalid="ignore"):
            tail_prob = np.exp(log_in_tail - np.logaddexp(log_in_body, log_in_tail))
        # Above a higher threshold a GPD is still a GPD, with the same shape and a new scale.
        sigma = model.tail.sigma + model.tail.xi * np.maximum(cut - model.cut, 0.0)
        tail = Tail(cut, tail_prob, model.tail.xi, sigma)

    # Where the body is empty, its shares are only placeholders.
    log_shares = np.where(log_in_body[:, None] > -np.inf, log_shares, model.body.log_shares)
    return LossModel.build(normalise(log_shares), stages, scales, low, high, tail)
