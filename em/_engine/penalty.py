"""The iSCAD penalty on the weights, and the penalty on narrow components."""

import numpy as np
from numpy.typing import ArrayLike

from erlmix_dist._support import checks
from erlmix_dist._support.jit import inner
from erlmix_dist._support.types import Numbers, Values

STAGE_PENALTY = 0.25


def check_lam(lam: float) -> float:
    """The threshold, which is a share of the data."""
    lam = checks.number("lam", lam)
    if not 0 <= lam < 1:
        raise ValueError(f"lam must be at least 0 and below 1, not {lam:g}.")
    return lam


def iscad_penalty(weights: ArrayLike, lam: float, order: int) -> Values:
    """The iSCAD penalty of each weight (Yin and Lin 2016, equation 3.1).

    It uses their a = order / (order - lam) and eps = lam ** 1.5. The penalised log-likelihood is
    the log-likelihood minus n times the sum over the truncated weights.

    Examples
    --------
    >>> print(iscad_penalty([0, 0.05, 0.5, 1], lam=0.1, order=5).round(3))
    [0.    0.058 0.068 0.068]
    """
    values, lam = checks.floats("weights", weights), check_lam(lam)
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError("weights must lie between 0 and 1.")
    order = checks.whole("order", order)
    return weight_penalty(values, lam, order)[()] if lam**1.5 > 0 else np.zeros_like(values)[()]


@inner()
def weight_penalty(weights: Numbers, lam: float, order: int) -> Numbers:
    """`iscad_penalty` without its checks, where lam ** 1.5 is above 0."""
    knee, eps = order / (order - lam) * lam, lam**1.5
    w = np.minimum(weights, knee)
    return lam * (np.log1p(w / eps) - w * w / 2 + (knee - 1 / (knee + eps)) * w)


@inner()
def stage_penalty(stages: Numbers, free_stage: float) -> Numbers:
    """What a component with a scale of its own pays, in log-likelihood, for being narrower than
    one of `free_stage`."""
    return STAGE_PENALTY * np.maximum(np.log(stages / free_stage), 0.0) ** 2
