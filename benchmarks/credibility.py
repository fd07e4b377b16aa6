"""Credibility on 30 groups of 2 to 300 lognormal claims, whose log scales have a spread of 0.3."""

import logging
import time

import numpy as np
from common import run, show
from scipy import stats

from erlmix_dist import bayes, em, risk

GROUPS = 30
SPREAD = 0.3
SIZES = np.geomspace(2, 300, GROUPS).round().astype(int)
EVERY_GROUP = {"group": np.arange(GROUPS)}
LOG_MEDIAN = 8.0
LAYER = {"attachment": 10_000, "limit": 20_000}


def portfolio(seed, sizes=SIZES):
    """The losses, their covariates, and each group's true log median."""
    rng = np.random.default_rng(seed)
    log_medians = rng.normal(LOG_MEDIAN, SPREAD, GROUPS)
    group = np.repeat(np.arange(GROUPS), sizes)
    return rng.lognormal(log_medians[group], 1), {"group": group}, log_medians


def estimates(options):
    errors, held = {"pooled": [], "unpooled": []}, []
    for seed in range(options.samples):
        losses, rows, log_medians = portfolio(seed)
        pooled = em.fit_regression(losses, rows, "C(group)", credibility="group")
        for name, fit in {
            "pooled": pooled,
            "unpooled": em.fit_regression(losses, rows, "C(group)"),
        }.items():
            errors[name].append(np.log(fit.predict(EVERY_GROUP).ppf(0.5)) - log_medians)
        true = np.exp(log_medians - log_medians.mean())
        held.append((pooled.credibility.lower <= true) & (true <= pooled.credibility.upper))
    pooled, unpooled = (np.sqrt(np.mean(np.square(each))) for each in errors.values())
    row = {"error of the log medians": round(pooled, 3), "unpooled": round(unpooled, 3)}
    row["95% intervals held"] = f"{np.mean(held):.1%}"
    row["of groups under 5 claims"] = f"{np.mean(np.array(held)[:, SIZES < 5]):.1%}"
    show(f"{options.samples} samples", [row])


def posteriors(options):
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    held = []
    for seed in range(options.samples // 4):
        losses, rows, log_medians = portfolio(seed)
        regression = em.fit_regression(losses, rows, "C(group)", credibility="group")
        short = {"draws": 400, "tune": 150, "chains": 1, "progressbar": False}
        prediction = bayes.sample(regression, random_seed=seed, **short).predict(EVERY_GROUP)
        low, high = risk.layer_premium(prediction, **LAYER).quantile(
            [0.05, 0.95], ["chain", "draw"]
        )
        true = [
            risk.layer_premium(stats.lognorm(1, scale=np.exp(each)), **LAYER)
            for each in log_medians
        ]
        held.append((low <= true) & (true <= high))
    row = {"90% intervals that held a group's layer": f"{np.mean(held):.1%}"}
    row["of groups under 5 claims"] = f"{np.mean(np.array(held)[:, SIZES < 5]):.1%}"
    show(f"{len(held)} samples", [row])


def speed(options):
    losses, rows, _ = portfolio(0, sizes=np.round(SIZES * 5000 / SIZES.sum()).astype(int))
    regression = em.fit_regression(losses, rows, "C(group)", credibility="group")
    start = time.perf_counter()
    bayes.sample(regression, random_seed=0, cores=2, progressbar=False)
    print(f"\n{losses.size:,} rows on two cores: {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    run(__doc__, {"estimates": estimates, "posteriors": posteriors, "speed": speed})
