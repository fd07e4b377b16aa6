"""A hand-built PyMC model with a covariate, and a deductible and a limit for each claim."""

import numpy as np
import pymc as pm
import xarray as xr

import erlmix_dist as ed
from erlmix_dist import bayes, risk

STAGES = [2, 9]


def simulate(rng, size=1500):
    """Commercial claims run 1.5 times as large. Those below the deductible are never reported."""
    commercial = rng.random(size) < 0.4
    base = ed.ErlangMixture([0.7, 0.3], STAGES, 1000.0)
    loss = base.rvs(size=size, random_state=rng) * np.where(commercial, 1.5, 1.0)
    deductible, limit = rng.choice([500, 1000], size), rng.choice([10_000, 25_000], size)
    seen = loss >= deductible
    claims = ed.Observations(
        np.minimum(loss, limit)[seen], censored=(loss > limit)[seen], lower=deductible[seen]
    )
    return claims, commercial[seen]


def main():
    claims, commercial = simulate(np.random.default_rng(0))
    with pm.Model():
        weights = pm.Dirichlet("weights", np.ones(2))
        theta = pm.LogNormal("theta", np.log(1000), 1)
        effect = pm.Normal("effect", 0, 0.5)
        severity = bayes.ErlangMixture.dist(
            weights, STAGES, theta * pm.math.exp(effect * commercial)
        )
        bayes.observe("loss", severity, claims)
        idata = pm.sample(500, tune=500, chains=2, random_seed=0, progressbar=False)

    draws = idata["posterior"]
    factor = np.exp(draws["effect"])
    print(f"Commercial factor {float(factor.median()):.2f} (the truth is 1.5)")
    kinds = xr.DataArray([0, 1], {"kind": ["private", "commercial"]})
    theta = draws["theta"] * factor**kinds
    posterior = bayes.Posterior(idata, weights="weights", stages=STAGES, theta=theta)
    print(f"\nA loss from the ground up\n{risk.table(posterior, [0.9, 0.99]).round()}")


if __name__ == "__main__":
    main()
