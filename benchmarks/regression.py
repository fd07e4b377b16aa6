"""Severity regression: bias and coverage, held-out likelihood, and speed."""

import itertools
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from common import fastest, run, show, table_1_splice, unit
from real_data import read_real
from scipy import stats

import erlmix_dist as ed
from erlmix_dist import em, risk

SHAPES = {"splice": table_1_splice(), "lognormal": stats.lognorm(1.2, scale=4)}
TRUTH = {"year": np.log(1.05), "region[T.b]": 0.4}
FORMULAS = {
    "usautoBI": "C(ATTORNEY) + C(CLMSEX) + C(SEATBELT) + CLMAGE",
    "ausautoBI8999": "OpTime + C(Legal) + C(InjNb) + C(InjType1)",
}


def simulated(shape, seed, size=2500):
    """Ten years at 5%. The deductibles hide about a quarter, and the limit caps about 5%."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {"year": rng.integers(10, size=size), "region": rng.choice(["a", "b"], size)}
    )
    scale = 200 * np.exp(TRUTH["year"] * rows.year + TRUTH["region[T.b]"] * (rows.region == "b"))
    loss, lower = scale * shape.rvs(size=size, random_state=rng), rng.choice([250, 750], size)
    seen, limit = loss >= lower, 200 * 1.5 * shape.isf(0.04)
    data = ed.Observations(
        loss[seen].clip(upper=limit), censored=loss[seen] > limit, lower=lower[seen]
    )
    return data, rows[seen]


def coverage(options):
    rows = []
    for name, shape in SHAPES.items():
        fits = [em.fit_regression(*simulated(shape, seed), "year + region") for seed in range(200)]
        for term, true in TRUTH.items():
            table = pd.DataFrame([fit.coefficients.loc[term] for fit in fits])
            bias, error = table.estimate.mean() - true, table.se.mean()
            covered = (table.lower <= np.exp(true)) & (np.exp(true) <= table.upper)
            rows.append(
                {
                    "shape": name,
                    "term": term,
                    "bias in standard errors": f"{bias / error:+.2f}",
                    "spread over standard error": f"{table.estimate.std() / error:.2f}",
                    "covered": f"{covered.mean():.1%}",
                    "converged": sum(fit.converged for fit in fits),
                }
            )
    show("200 simulations with a trend, two deductibles and a limit", rows)


def rival_cdfs(train, test, formula):
    """For each rival, the function from each test row's amount to its cdf."""
    import lifelines
    import statsmodels.api as sm

    family = sm.families.Gamma(sm.families.links.Log())
    glm = sm.GLM.from_formula(f"loss ~ {formula}", train, family=family).fit()
    # Its shape by maximum likelihood, which suits a density better than Pearson's estimate.
    shape = stats.gamma.fit(train.loss / glm.fittedvalues, floc=0, fscale=None)[0]
    found = {"gamma GLM": stats.gamma(shape, scale=glm.predict(test).to_numpy() / shape).cdf}
    normal = lifelines.LogNormalAFTFitter().fit(train, "loss", formula=formula)
    sigma, median = np.exp(normal.params_["sigma_"].item()), normal.predict_median(test).to_numpy()
    found["lognormal"] = stats.lognorm(sigma, scale=median).cdf
    logistic = lifelines.LogLogisticAFTFitter().fit(train, "loss", formula=formula)
    beta, median = (
        np.exp(logistic.params_["beta_"].item()),
        logistic.predict_median(test).to_numpy(),
    )
    return found | {"log-logistic": stats.fisk(beta, scale=median).cdf}


def held_out(options):
    """Point masses and densities only compare through the probability of a band."""
    rows = []
    for (name, formula), heaps in itertools.product(FORMULAS.items(), ("kept", "left out")):
        frame, scores = pd.read_csv(options.data / "portfolios" / f"{name}.csv").dropna(), []
        if heaps == "left out":
            frame = frame[~frame.loss.isin(list(em.fit_auto(frame.loss).dist.atoms))]
        for seed, k in itertools.product(range(3), range(5)):
            fold = np.random.default_rng(seed).permutation(len(frame)) % 5
            train, test = frame[fold != k], frame[fold == k]
            ours, x = em.fit_regression(train.loss, train, formula), test.loss.to_numpy()
            cdfs = {"ours": ours.predict(test).cdf} | rival_cdfs(train, test, formula)
            bands = {key: cdf(x * 1.005) - cdf(x / 1.005) for key, cdf in cdfs.items()}
            scores.append(np.log(pd.DataFrame(bands).clip(lower=1e-16)))
        mean = 1000 * pd.concat(scores).mean()
        gains = {key: f"{mean.ours - mean[key]:+.1f}" for key in list(cdfs)[1:]}
        rows.append({"data": name, "heaps": heaps, "rows": f"{len(frame):,}", **gains})
    show("Gain in five-fold held-out log-likelihood per 1,000 rows, by bands of 1%", rows)


def rated_portfolios(folder):
    """Name -> (data, covariates, formula)."""

    def read(name):
        return pd.read_csv(folder / f"{name}.csv").dropna()

    found = {}
    for name, formula in FORMULAS.items():
        rows = read(f"portfolios/{name}")
        found[name] = (ed.Observations(rows.loss), rows, formula)
    rows = read("portfolios/ausprivauto0405")
    data = ed.Observations(rows.loss, lower=200)
    found["ausprivauto0405"] = (data, rows, "VehValue + VehAge + Gender + DrivAge")
    rows = read("years/frecomfire")
    found["frecomfire"] = (ed.Observations(rows.loss, lower=1_000_000), rows, "year")
    return found


def errors(options):
    table = []
    for name, (data, rows, formula) in rated_portfolios(options.data).items():
        fit = em.fit_regression(data, rows, formula)
        replicates = em.bootstrap(fit, rng=0, progress=False)
        ratios = (fit.coefficients.se / replicates.coefficients.se).drop("Intercept")
        ends = {"least": round(ratios.min(), 2), "greatest": round(ratios.max(), 2)}
        table.append({"data": name, "terms": len(ratios), **ends})
    show("Standard errors over those of 200 replicates", table)


def large(size):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(size, 19))).add_prefix("x")
    loss = np.exp(rows.to_numpy() @ rng.normal(0, 0.1, 19)) * rng.lognormal(7, 1.2, size)
    limit = np.quantile(loss, 0.9)
    return np.minimum(loss, limit), loss > limit, rows


def fitted(loss, censored, rows):
    return em.fit_regression(ed.Observations(loss, censored=censored), rows, " + ".join(rows))


def speed(options):
    import lifelines

    loss, censored, rows = small = large(100_000)
    frame, regression = rows.assign(loss=loss, seen=~censored), fitted(*small)
    ours, theirs, pricing = fastest(
        lambda: fitted(*small),
        lambda: lifelines.LogNormalAFTFitter().fit(frame, "loss", "seen"),
        lambda: risk.layer_premium(regression.predict(rows), 2000, 3000),
        repeat=2,
    )
    u, big, peaks = unit(read_real(options.data, "soa")), large(1_000_000), []
    start = time.perf_counter()
    fitted(*big)
    longer = time.perf_counter() - start
    for data in (small, big):
        tracemalloc.start()
        fitted(*data)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    figures = {
        "time over lifelines' LogNormalAFTFitter": ours / theirs,
        "time at a million rows, over that at 100,000": longer / ours,
        "peak memory, likewise": peaks[1] / peaks[0],
        "predicting and pricing a layer for 100,000 rows, in U": pricing / u,
    }
    rows = [{"figure": name, "measured": round(value, 2)} for name, value in figures.items()]
    show("100,000 rows, 20 coefficients, 10% censored", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(__doc__, {"coverage": coverage, "held_out": held_out, "errors": errors, "speed": speed})
