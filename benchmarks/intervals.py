"""How often do 90% intervals contain the true median, 99% VaR and 99% TVaR?

PyTensor would compile a few operations afresh for every sample's priors. Spare it that with
PYTENSOR_FLAGS=optimizer_excluding=fusion, on PyMC 5.
"""

import logging
import warnings

import numpy as np
from common import arguments, show, table_1_splice
from joblib import Parallel, delayed
from scipy import stats

import erlmix_dist as ed
from erlmix_dist import bayes, em, risk

MIXTURE = ed.ErlangMixture([0.5, 0.35, 0.15], [2, 8, 20], 1.0)
CASES = {
    "mixture": (MIXTURE, em.fit),
    "splice": (table_1_splice(), em.fit_splice),
    "mixture, automatic": (MIXTURE, em.fit_auto),
    "splice, automatic": (table_1_splice(), em.fit_auto),
    "lognormal, automatic": (stats.lognorm(1.0), em.fit_auto),
    "lognormal, splice fitted": (stats.lognorm(1.0), em.fit_splice),
    "lognormal, mixture fitted": (stats.lognorm(1.0), em.fit),
}
METHODS = ("posterior", "bootstrap")
MEASURES = ("median", "VaR", "TVaR")
LEVELS = (0.5, 0.99)
RESAMPLING_STREAM = 2  # joined to a sample's seed, so that resampling has numbers of its own


def short_posterior(fit, seed):
    """One chain, which is enough for the ends of a 90% interval."""
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    options = {"draws": 500, "tune": 200, "chains": 1, "progressbar": False}
    return bayes.sample(fit, random_seed=seed, compute_convergence_checks=False, **options)


def measures_in(table, suffix=""):
    """`MEASURES`, from a `risk.table` at `LEVELS`."""
    median, var = table[f"VaR{suffix}"]
    _, tvar = table[f"TVaR{suffix}"]
    return np.array([median, var, tvar])


def ends_of(draws):
    """The intervals that a user reads in `risk.table`."""
    table = risk.table(draws, LEVELS)
    return np.array([measures_in(table, "_lower"), measures_in(table, "_upper")])


def intervals(case, seed, options):
    """The ends of each kind of interval, with shape (end, measure)."""
    warnings.simplefilter("ignore")
    truth, fitter = CASES[case]
    fit = fitter(
        truth.rvs(size=options.size, random_state=np.random.default_rng([seed, options.size]))
    )
    draws = {}
    if "posterior" in options.only:
        posterior = short_posterior(fit, seed)
        draws |= {"fixed": posterior.fixed, "pooled": posterior}
    if "bootstrap" in options.only:
        rng = np.random.default_rng([seed, RESAMPLING_STREAM])
        draws["bootstrap"] = em.bootstrap(fit, options.replicates, rng=rng, progress=False)
    return {name: ends_of(each) for name, each in draws.items()}


def main():
    parser = arguments(__doc__, METHODS, data=False)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--size", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    options = parser.parse_args()
    for case in options.cases:
        true = measures_in(risk.table(CASES[case][0], LEVELS))
        work = (delayed(intervals)(case, seed, options) for seed in range(options.samples))
        found = Parallel(options.jobs)(work)
        rows = []
        for method in found[0]:
            low, high = np.array([ends[method] for ends in found]).swapaxes(0, 1)
            held = np.mean((low <= true) & (true <= high), axis=0)
            row = {"interval": method}
            row |= {
                f"{name} held": f"{share:.0%}" for name, share in zip(MEASURES, held, strict=True)
            }
            row["TVaR too low"] = f"{np.mean(high < true, axis=0)[-1]:.0%}"
            row["TVaR width"] = f"{np.median((high - low) / true, axis=0)[-1]:.0%}"
            rows.append(row)
        show(f"{case}: {options.samples} samples of {options.size}", rows)


if __name__ == "__main__":
    main()
