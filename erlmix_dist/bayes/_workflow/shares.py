"""A flat Dirichlet prior on shares, in coordinates that NUTS can take long steps in."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._distributions.ops import Tensor

_BEND = 2.0  # in standard errors of a share, roughly


class SoftRatios(Transform):
    """From shares to the others' ratios to one of them, which should be the largest.

    PyMC's own transform centres the shares' logs, which pins their sum tightly and shortens NUTS's
    steps. Logs have a second fault: two components that can stand in for each other make a straight
    ridge in their shares, but an L in their logs, in whose arms a chain sticks. So a ratio is taken
    as it is, and only turns into a logarithm below `bend`.
    """

    name = "simplex"
    ndim_supp = 1

    def __init__(self, reference: int, bend: float) -> None:
        self.reference = reference
        self.bend = bend

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        ratios = value / value[..., self.reference, None] / self.bend
        free = ratios + pt.log(-pt.expm1(-ratios))  # the inverse of softplus
        return pt.concatenate([free[..., : self.reference], free[..., self.reference + 1 :]], -1)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        others = self.bend * pt.softplus(value)
        before = others[..., : self.reference]
        after = others[..., self.reference :]
        ratios = pt.concatenate([before, pt.ones_like(value[..., :1]), after], axis=-1)
        return ratios / (1 + others.sum(axis=-1, keepdims=True))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        to_ratios = (np.log(self.bend) - pt.softplus(-value)).sum(axis=-1)
        others = self.bend * pt.softplus(value)
        return to_ratios - (value.shape[-1] + 1) * pt.log1p(others.sum(axis=-1))


def flat_shares(name: str, estimate: Floats, size: int, dims: str) -> Tensor:
    """Add the prior to the model in context, for shares that `size` losses put at `estimate`."""
    reference = int(np.argmax(estimate))
    transform = SoftRatios(reference, bend=_BEND / np.sqrt(size) / estimate[reference])
    return pm.Dirichlet(name, np.ones(len(estimate)), dims=dims, default_transform=transform)
