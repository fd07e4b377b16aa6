"""The iSCAD penalty on the weights, and the penalty on narrow components."""

import numpy as np
from numpy.typing import ArrayLike

from erlmix_dist._support import checks
from erlmix_dist._support.jit import inner
from erlmix_dist._support.types import Numbers, Values

# In log-likelihood, for a stage that is e times the free one. It grows as the log ratio squared.
STAGE_PENALTY = 0.25


def check_lam(lam: float) -> float:
    """Return the iSCAD threshold as a float, if it is valid. It is a share of the losses."""
    lam = checks.number("lam", lam)
    if not 0 <= lam < 1:
        raise ValueError(f"lam must be at least 0 and below 1, not {lam:g}.")
    return lam


def iscad_penalty(weights: ArrayLike, lam: float, order: int) -> Values:
    """The iSCAD penalty of each weight (Yin and Lin 2016, equation 3.1).

    It uses their a = order / (order - lam) and eps = lam ** 1.5. The penalised log-likelihood is
    the log-likelihood minus n times the sum over the truncated weights.

    Returns
    -------
    float or ndarray
        The penalty of each weight, in log-likelihood per loss, with the shape of `weights`.

    Examples
    --------
    >>> print(iscad_penalty([0, 0.05, 0.5, 1], lam=0.1, order=5).round(3))
    [0.    0.058 0.068 0.068]
    """
    values = checks.floats("weights", weights)
    lam = check_lam(lam)
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError("weights must lie between 0 and 1.")
    order = checks.whole("order", order)
    if lam**1.5 == 0:
        return np.zeros_like(values)[()]
    return weight_penalty(values, lam, order)[()]


@inner()
def weight_penalty(weights: Numbers, lam: float, order: int) -> Numbers:
    """Return `iscad_penalty` without its checks, where lam ** 1.5 is above 0."""
    eps = lam**1.5
    knee = order / (order - lam) * lam  # a * lam, above which the penalty is flat
    capped = np.minimum(weights, knee)
    slope = knee - 1 / (knee + eps)
    return lam * (np.log1p(capped / eps) - capped * capped / 2 + slope * capped)


@inner()
def stage_penalty(stages: Numbers, free_stage: float) -> Numbers:
    """Return what each stage pays, in log-likelihood, for being narrower than `free_stage`.

    Only components with separate scales pay it.
    """
    return STAGE_PENALTY * np.maximum(np.log(stages / free_stage), 0.0) ** 2
