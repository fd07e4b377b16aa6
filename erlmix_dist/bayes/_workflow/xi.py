"""The fit's prior on xi as a PyMC variable."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from scipy import stats

from erlmix_dist._model.xi_prior import DEGREES_OF_FREEDOM, XiPrior
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._distributions.ops import Tensor


def truncated_xi(name: str, prior: XiPrior, lower: Tensor) -> Tensor:
    """Add the prior, truncated below `lower`, to the model in context, and return its variable.

    The density is `XiPrior`'s, which the fit uses too. `pm.Truncated` would do, but its Student t
    needs an incomplete beta function at every step.
    """

    def logp(xi: Tensor, lower: Tensor) -> Tensor:
        inside = prior.log_density(xi) - prior.log_share_above(lower)
        return pt.switch(xi >= lower, inside, -np.inf)

    def random(lower: Floats, rng: np.random.Generator, size: tuple[int, ...] | None) -> Floats:
        untruncated = stats.t(DEGREES_OF_FREEDOM, prior.centre, prior.scale)
        share_above = rng.uniform(0, untruncated.sf(lower), size)
        return np.asarray(untruncated.isf(share_above))

    return pm.CustomDist(
        name,
        lower,
        logp=logp,
        random=random,
        support_point=lambda xi, size, lower: pt.full_like(xi, prior.centre),
        default_transform=Interval(bounds_fn=lambda rng, size, lower: (lower, None)),
    )
