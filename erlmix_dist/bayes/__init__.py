"""PyMC distributions, and posteriors that start from an EM fit."""

from erlmix_dist.bayes._compare import compare
from erlmix_dist.bayes._distributions import ErlangGPD, ErlangMixture, observe
from erlmix_dist.bayes._model import model
from erlmix_dist.bayes._posterior import Posterior
from erlmix_dist.bayes._sampling import sample

__all__ = ["ErlangGPD", "ErlangMixture", "Posterior", "compare", "model", "observe", "sample"]
