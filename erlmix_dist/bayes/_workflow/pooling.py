"""Draws that also allow for the uncertainty in what NUTS holds fixed.

A fit's alternatives are the orders or thresholds that its search found nearly as good. Each pooled
draw belongs to one of them, by their weights. What matters most differs with the kind of fit:

- A splice's prices hang on its threshold. Its draws are NUTS's, or are made directly at another
  threshold or order, by `splices.py`.
- A plain mixture's prices hang on its highest stages, which `walkers.py` samples.

Point masses hardly depend on either, so they keep their draws from NUTS.
"""

import numpy as np

from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit
from erlmix_dist.bayes._workflow.priors import UserPriors
from erlmix_dist.bayes._workflow.splices import pool_splices
from erlmix_dist.bayes._workflow.walkers import walk


def pool(
    fit: Fit,
    fixed: LossModel,
    shape: tuple[int, int],
    rng: np.random.Generator,
    priors: UserPriors | None = None,
) -> LossModel:
    """The pooled draws, given NUTS's as `fixed`, and their `shape` of (chains, draws).

    Returns
    -------
    LossModel
        With chains * draws draws: all those of the first chain, then the next, and so on.
    """
    if fixed.tail is None:
        return walk(fit, shape, rng, priors=priors, masses=fixed.masses)
    return pool_splices(fit, fixed, rng, priors)
