"""Simulation-based calibration of the pooled walkers (Talts et al. 2018).

Parameters are drawn from the very prior that the walkers use, and data from those. If the sampler
is right, the truth's rank among the draws is uniform.
"""

from dataclasses import replace

import numpy as np
from common import run, show
from scipy import stats

import erlmix_dist as ed
from erlmix_dist import em
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.xi_prior import DEGREES_OF_FREEDOM, USUAL_PRIOR
from erlmix_dist.bayes._workflow import model as models
from erlmix_dist.bayes._workflow.pooling import Walkers
from erlmix_dist.bayes._workflow.target import Target

STAGES, SCALES, THRESHOLD, SIGMA = np.array([2, 12]), np.array([1.0, 0.6]), 10.0, 3.0
CENTRE = ed.ErlangGPD(
    [0.5, 0.5], STAGES, SCALES, threshold=THRESHOLD, tail_prob=0.3, xi=0.4, sigma=SIGMA
)
XI = stats.t(DEGREES_OF_FREEDOM, *USUAL_PRIOR)
NAMES = ("first stage", "second stage", "first share", "tail_prob", "xi", "sigma", "VaR 60%")


def from_the_prior(rng):
    whole = np.arange(1, int(32 * np.exp(1.5)) + 1)
    odds = stats.norm.pdf(np.log(whole / STAGES[:, None])) / whole
    stages = np.array([rng.choice(whole, p=row / row.sum()) for row in odds])
    scales = SCALES * STAGES / stages * np.exp(rng.normal(0, 0.5 / np.sqrt(STAGES)))
    tail = {
        "tail_prob": rng.random(),
        "xi": XI.isf(rng.uniform(0, XI.sf(0))),
        "sigma": SIGMA * np.exp(rng.normal(0, models.LOG_SCALE_SD)),
    }
    shares = rng.dirichlet([1, 1])
    return ed.ErlangGPD.from_truncated_weights(shares, stages, scales, threshold=THRESHOLD, **tail)


def figures(model):
    stages, shares = model.body.stages, model.body.log_shares
    return np.c_[stages, shares[:, 0], *model.tail[1:], model.quantile(0.6, 0.4)]


def ranks(samples, size=12, steps=1500):
    """With shape (samples, names), from 0 to 1."""
    template, found = em.fit_auto(CENTRE.rvs(size=500, random_state=0)), []
    for seed in range(samples):
        rng = np.random.default_rng(seed)
        truth = from_the_prior(rng)
        fit = replace(
            template, dist=CENTRE, data=ed.Observations(truth.rvs(size=size, random_state=rng))
        )
        # The bound on xi would depend on the data, which no prior can, so it is put at 0.
        target = replace(Target.build(fit, model_of(CENTRE)), largest_excess=np.array([np.inf]))
        walkers = Walkers(target, 32, rng)
        draws = figures(walkers.draws(1, steps, np.ones(1), None))
        true = figures(model_of(truth))
        below, tied = (draws < true).sum(axis=0), (draws == true).sum(axis=0)
        found.append((below + rng.random(len(NAMES)) * (tied + 1)) / (len(draws) + 1))
    return np.array(found)


def calibration(options):
    found = ranks(3 * options.samples)
    rows = [
        {
            "figure": name,
            "in the central 90%": f"{np.mean(np.abs(own - 0.5) < 0.45):.0%}",
            "p-value of uniform ranks": f"{stats.kstest(own, 'uniform').pvalue:.2f}",
        }
        for name, own in zip(NAMES, found.T, strict=True)
    ]
    show(f"{len(found)} draws from the prior", rows)


if __name__ == "__main__":
    run(__doc__, {"calibration": calibration})
