"""How often do 90% intervals contain the true 99% VaR and TVaR?

The posterior draws come straight from the Metropolis sampler that `bayes.sample` pools with. With
the stages held it targets the same posterior as NUTS, which a test checks, and it needs no
compiling for each sample.
"""

import warnings

import numpy as np
from common import arguments, show, table_1_splice
from joblib import Parallel, delayed
from scipy import stats

import erlmix_dist as ed
from erlmix_dist import em, risk
from erlmix_dist._results.draws import interval_of
from erlmix_dist.bayes._workflow.pooling import pool

P = 0.99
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
METHODS = ("fixed", "pooled", "bootstrap")


def intervals(case, seed, size, replicates, methods):
    """For each method, the ends of the intervals: shape (method, end, measure)."""
    warnings.simplefilter("ignore", ed.ErlmixWarning)
    (truth, fitter), rng = CASES[case], np.random.default_rng([seed, size])
    fit, found = fitter(truth.rvs(size=size, random_state=rng)), []
    for method in methods:
        stream = np.random.default_rng([seed, METHODS.index(method)])
        if method == "bootstrap":
            draws = em.bootstrap(fit, replicates, rng=stream, progress=False)._priceable()
        else:
            draws = pool(fit, (4, 500), stream, fix_stages=method == "fixed")
        var = draws.quantile(P, 1 - P)
        tvar = var + np.exp(draws.log_layer(var, np.inf, 1)) / (1 - P)
        found.append(interval_of(np.hstack([var, tvar]), 0.9)[[0, 2]])
    return found


def main():
    parser = arguments(__doc__, METHODS, data=False)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--size", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    options = parser.parse_args()
    for case in options.cases:
        truth = CASES[case][0]
        var, tvar = risk.table(truth, P).to_numpy()[0]
        settings = (options.size, options.replicates, options.only)
        ends = np.array(
            Parallel(options.jobs)(
                delayed(intervals)(case, seed, *settings) for seed in range(options.samples)
            )
        )
        true, rows = np.array([var, tvar]), []
        for i, method in enumerate(options.only):
            low, high = ends[:, i, 0], ends[:, i, 1]
            row = {"interval": method}
            for j, name in enumerate(("VaR", "TVaR")):
                row[f"{name} covered"] = f"{np.mean((low <= true) & (true <= high), axis=0)[j]:.0%}"
                row[f"{name} too low"] = f"{np.mean(high < true, axis=0)[j]:.0%}"
                row[f"{name} median width"] = f"{np.median((high - low) / true, axis=0)[j]:.0%}"
            rows.append(row)
        show(f"{case}: {options.samples} samples of {options.size}", rows)


if __name__ == "__main__":
    main()
