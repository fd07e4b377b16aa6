"""A flat Dirichlet prior on shares, in coordinates that NUTS can take long steps in."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._distributions.ops import Tensor


class LogRatios(Transform):
    """From shares to the logs of the others over one of them, which should be the largest.

    Those are nearly independent in a posterior. PyMC's own transform centres the logs, which pins
    their sum tightly, and that shortens NUTS's steps several times over.
    """

    name = "simplex"
    ndim_supp = 1

    def __init__(self, reference: int) -> None:
        self.reference = reference

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        logs = pt.log(value / value[..., self.reference, None])
        return pt.concatenate([logs[..., : self.reference], logs[..., self.reference + 1 :]], -1)

    def _log_shares(self, value: Tensor) -> Tensor:
        before = value[..., : self.reference]
        after = value[..., self.reference :]
        logs = pt.concatenate([before, pt.zeros_like(value[..., :1]), after], axis=-1)
        return pt.special.log_softmax(logs, axis=-1)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.exp(self._log_shares(value))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._log_shares(value).sum(axis=-1)


def flat_shares(name: str, estimate: Floats, dims: str) -> Tensor:
    """Add the prior to the model in context, for shares that were fitted as `estimate`."""
    transform = LogRatios(reference=int(np.argmax(estimate)))
    return pm.Dirichlet(name, np.ones(len(estimate)), dims=dims, default_transform=transform)
