"""PyMC distributions, and posteriors that start from an EM fit."""

from erlmix_dist.bayes._distributions.families import ErlangGPD, ErlangMixture, observe
from erlmix_dist.bayes._workflow.compare import compare
from erlmix_dist.bayes._workflow.model import model
from erlmix_dist.bayes._workflow.posterior import Posterior
from erlmix_dist.bayes._workflow.regression import RegressionPosterior
from erlmix_dist.bayes._workflow.sampling import sample
from erlmix_dist.bayes._workflow.severity import severity

__all__ = [
    "ErlangGPD",
    "ErlangMixture",
    "Posterior",
    "RegressionPosterior",
    "compare",
    "model",
    "observe",
    "sample",
    "severity",
]
