"""A whole batch, given that each draw's loss is in a window of its own."""

import numpy as np

from erlmix_dist._model.logs import normalise, window_log_masses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._support.types import Numbers


def _continuous(model: LossModel, low: Numbers, high: Numbers) -> LossModel:
    body, cut, tail = model.continuous, np.clip(model.cut, low, high), None
    _, stages, scales = model.body
    shares = body.log_factors + window_log_masses(stages, scales, low[:, None], cut[:, None])
    in_body = np.logaddexp.reduce(shares, axis=1)
    if model.tail is not None:
        in_tail = body.log_between(cut[:, None], high[:, None])[:, 0]
        sigma = model.tail.sigma + model.tail.xi * np.maximum(cut - model.cut, 0.0)
        with np.errstate(invalid="ignore"):
            tail = (cut, np.exp(in_tail - np.logaddexp(in_body, in_tail)), model.tail.xi, sigma)
    # Where the body is empty, its shares are only there to fill the place.
    shares = np.where(in_body[:, None] > -np.inf, shares, model.body.log_shares)
    return LossModel.build(normalise(shares), stages, scales, low, high, tail)


def in_windows(model: LossModel, lower: Numbers, upper: Numbers) -> LossModel:
    """The bounds are single numbers, or have one for each draw."""
    low, high = np.maximum(model.lower, lower), np.minimum(model.upper, upper)
    if (low == model.lower).all() and (high == model.upper).all():
        return model
    log_rest = model.log_rest + model.continuous.log_between(low[:, None], high[:, None])
    if (empty := ~(log_rest[:, 0] > -np.inf)).any():
        raise ValueError(
            f"The window from lower={low[empty][0]:g} to upper={high[empty][0]:g} holds no mass."
        )
    rest = _continuous(model, low, high)
    if model.masses is None:
        return rest
    held = (model.mass_amounts >= low[:, None]) & (model.mass_amounts <= high[:, None])
    logs, used = np.where(held, model.masses.log_probabilities, -np.inf), held.any(axis=0)
    total = np.logaddexp.reduce(np.hstack([logs, log_rest]), axis=1, keepdims=True)
    return rest.with_masses(model.mass_amounts[used], (logs - total)[:, used], log_rest - total)
