"""Speed and memory, as ratios from one run. Each time is the least of several, after a warm-up."""

import logging
import os
import subprocess
import sys
import tempfile
import time
from functools import cache, partial

import numpy as np
import pandas as pd
from common import SOA_STAGES, e_step, fastest, run, show, unit
from real_data import read_portfolios, read_real
from scipy import stats
from textbook import dense_em

import erlmix_dist as ed
from erlmix_dist import em, risk

TRUTH = ed.ErlangMixture([0.5, 0.3, 0.2], [2, 8, 25], 1000.0)
MEMORY = """
import resource, sys
import numpy as np
from erlmix_dist import em
def peak():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
imports = peak()
x = np.load(sys.argv[1])
em.fit(x)
print((peak() - imports) / x.nbytes)
"""


@cache
def u(folder):
    seconds = unit(read_real(folder, "soa"))
    print(f"\nU is {seconds * 1000:.0f} ms in this run.")
    return seconds


def in_units(work, soa):
    """U is timed in turns with the work, because a shared machine's speed drifts within a run."""
    return np.divide(*fastest(work, partial(e_step, soa), repeat=3))


def policies(rows, distinct):
    """Losses with deductibles and limits: 20 and 50 different ones, or all different."""
    rng = np.random.default_rng(0)
    x = TRUTH.rvs(size=2 * rows, random_state=rng)
    lower, limit = rng.uniform(0, 2000, x.size), rng.uniform(3000, 24_000, x.size)
    if not distinct:
        lower = rng.choice(np.linspace(0, 2000, 20), x.size)
        limit = rng.choice(np.linspace(3000, 24_000, 50), x.size)
    x, lower, limit = (column[x >= lower][:rows] for column in (x, lower, limit))
    return {"values": np.minimum(x, limit), "censored": x > limit, "lower": lower}


def fits(options):
    soa, danish = (np.array(read_real(options.data, name).left) for name in ("soa", "danish"))
    rng = np.random.default_rng(0)
    many = {
        "a mixture": TRUTH.rvs(size=10**7, random_state=rng),
        "a lognormal": rng.lognormal(size=10**7),
    }
    works = [
        ("`em.fit_auto`, SOA claims", partial(em.fit_auto, soa, lower=25_000)),
        ("`em.fit_auto`, Danish losses", partial(em.fit_auto, danish, lower=1)),
        (
            "`em.fit_auto`, ten million lognormal rows",
            partial(em.fit_auto, many["a lognormal"]),
        ),
        ("`em.fit_splice`, Danish losses", partial(em.fit_splice, danish, lower=1)),
        ("`em.fit`, SOA claims", partial(em.fit, soa, lower=25_000)),
        *(
            (f"`em.fit`, ten million rows from {name}", partial(em.fit, x))
            for name, x in many.items()
        ),
    ]
    for rows, distinct in ((100_000, False), (25_000, True), (100_000, True), (400_000, True)):
        columns = policies(rows, distinct)
        bounds = "every bound distinct" if distinct else "20 deductibles, 50 limits"
        name = f"`em.fit`, {rows:,} rows, {columns['censored'].mean():.0%} censored, {bounds}"
        works.append((name, lambda c=columns: em.fit(ed.Observations(**c))))
    rows = [{"work": name, "U": round(in_units(work, soa), 1)} for name, work in works]
    show("Fitting", rows)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := os.path.join(folder, "x.npy"), many["a mixture"])
        # Through a shell, because a direct child would inherit this process's peak.
        command = ["sh", "-c", '"$@"; true', "sh", sys.executable, "-c", MEMORY, path]
        ratio = float(subprocess.run(command, capture_output=True, check=True).stdout)
    print(f"\nPeak memory above the imports for ten million rows: {ratio:.1f} times the input.")


def bootstraps(options):
    soa = np.array(read_real(options.data, "soa").left)
    rows = []
    for name, data in read_portfolios(options.data).items():
        replicates = partial(em.bootstrap, em.fit_auto(data), 200, rng=0, progress=False)
        seconds, one_unit = fastest(replicates, partial(e_step, soa), repeat=1)
        rows.append({"portfolio": name, "U": round(seconds / one_unit)})
    show("200 replicates of em.fit_auto, on one core", rows)


def methods(options):
    soa = read_real(options.data, "soa")
    x, rows = np.array(soa.left), []
    works = {
        "em.fit": em.fit,
        "em.yin_lin, max_stage=1264": partial(
            em.yin_lin, max_stage=1264, c=0.0845, power=4, applications=2
        ),
        "em.lee_lin, max_stage=272": partial(em.lee_lin, max_stage=272),
        "em.verbelen": em.verbelen,
    }
    for name, work in works.items():
        found = []
        seconds = fastest(lambda w=work, f=found: f.append(w(x, lower=25_000)), repeat=1)
        rows.append(
            {
                "method": name,
                "U": round(seconds / u(options.data), 1),
                "order": found[0].order,
                "BIC": found[0].bic,
            }
        )
    start = time.perf_counter()
    loglik, steps = dense_em(x, 25_000, SOA_STAGES)
    name = f"textbook dense EM, given the published stages, {steps} steps"
    bic = -2 * loglik + (2 * SOA_STAGES.size + 1) * np.log(x.size)
    rows.append(
        {
            "method": name,
            "U": round((time.perf_counter() - start) / u(options.data), 1),
            "order": 19,
            "BIC": bic,
        }
    )
    show("The methods on the SOA claims", rows)


def distributions(options):
    rows, rng = [], np.random.default_rng(0)
    soa = em.fit(read_real(options.data, "soa")).dist
    gamma = stats.make_distribution(stats.gamma)
    for dist in (TRUTH, ed.ErlangMixture(soa.weights, soa.stages, soa.theta)):
        theirs = stats.Mixture(
            [dist.theta * gamma(a=float(a)) for a in dist.stages], weights=dist.weights
        )
        x, p = dist.rvs(size=10**6, random_state=rng), rng.random(10**6)
        pairs = {
            "cdf": (partial(dist.cdf, x), partial(theirs.cdf, x)),
            "ppf": (partial(dist.ppf, p), partial(theirs.icdf, p)),
            "rvs": (
                partial(dist.rvs, size=10**6, random_state=rng),
                partial(theirs.sample, 10**6, rng=rng),
            ),
        }
        row = {"order": dist.order}
        for name, pair in pairs.items():
            ours, scipys = fastest(*pair, repeat=1 if name == "ppf" else 7)
            row[name] = f"{scipys / ours:.2f}"
        rows.append(row)
    show("Times faster than scipy.stats.Mixture on a million points", rows)


def lognormal_mixtures(options):
    from sklearn.mixture import GaussianMixture

    def theirs(logs):
        fits = [GaussianMixture(order, random_state=0).fit(logs) for order in range(1, 7)]
        return min(fits, key=lambda fit: fit.bic(logs))

    folder, ratios = options.data / "portfolios", []
    for portfolio in pd.read_csv(folder / "index.csv").itertuples():
        x = pd.read_csv(folder / f"{portfolio.name}.csv").loss.to_numpy(float)
        ours = partial(em.fit_auto, x, lower=portfolio.lower)
        ratios.append(np.divide(*fastest(ours, partial(theirs, np.log(x[x > 0, None])), repeat=3)))
    print(
        f"\nem.fit_auto over GaussianMixture on {len(ratios)} portfolios: median "
        f"{np.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}."
    )


def plotting(options):
    import matplotlib

    matplotlib.use("agg")
    from erlmix_dist import plots

    columns, rows = policies(10**6, distinct=True), []
    for name, given in {
        "exact": {"values": TRUTH.rvs(size=10**6, random_state=0)},
        "censored and truncated": columns,
        "also rounded": {**columns, "resolution": 10},
    }.items():
        fit = em.refit(ed.Observations(**given), TRUTH)
        start = time.perf_counter()
        plots.overview(fit)[0, 0].figure.canvas.draw()
        rows.append({"rows": name, "U": round((time.perf_counter() - start) / u(options.data))})
    show("The overview page of a million rows, drawn once", rows)


def aggregate(options):
    paid, count = em.fit(read_real(options.data, "secura")).dist.excess(1_200_000), 371 / 14
    rng = np.random.default_rng(0)

    def exact():
        year = ed.compound(stats.poisson(count), paid)
        return year, risk.table(year, 0.995).to_numpy()[0]

    # The number of years at which both estimates have a standard error of 0.1%.
    year, (var, tvar) = exact()
    excess = risk.stop_loss(year, var, moment=2) - risk.stop_loss(year, var) ** 2
    years = int(1e6 * max(0.995 * 0.005 / (year.pdf(var) * var) ** 2, excess / (0.005 * tvar) ** 2))

    def simulate():
        counts = rng.poisson(count, years)
        claims = np.r_[0, paid.rvs(size=counts.sum(), random_state=rng).cumsum()]
        worst = np.sort(np.diff(claims[np.r_[0, counts.cumsum()]]))[-years // 200 :]
        return worst[0], worst.mean()

    ours, theirs = fastest(exact, simulate)
    print(
        f"\nSecura annual total: VaR {var:,.0f} and TVaR {tvar:,.0f} at 99.5%, "
        f"{theirs / ours:.0f} times "
        f"faster than simulating {years:,} years, which gave {np.round(simulate())}."
    )


def gradients(options):
    import pymc as pm
    import pytensor.tensor as pt

    from erlmix_dist import bayes
    from erlmix_dist._data.observations import merged_rows
    from erlmix_dist._distributions.base import model_of
    from erlmix_dist.bayes._workflow import nodes, sampling

    fit = em.fit(read_real(options.data, "soa"))
    stages = fit.dist.stages.astype(float)
    with pm.Model() as stock:
        weights = pm.Dirichlet("weights", np.ones(fit.order))
        theta = pm.LogNormal("theta", np.log(fit.dist.theta), 1.5)
        pm.Mixture("loss", weights, pm.Gamma.dist(stages, 1 / theta), observed=fit.data.left)
        inside = (weights * pt.gammaincc(stages, fit.dist.lower / theta)).sum()
        pm.Potential("truncation", -fit.n * pt.log(inside))
    small = nodes.compressed(merged_rows(fit.data), model_of(fit.dist), sampling.ACCURACY)

    def ten_calls(model):
        function = model.logp_dlogp_function(ravel_inputs=True)
        function.set_extra_values({})
        point = pm.blocking.DictToArrayBijection.map(model.initial_point()).data
        return lambda: [function(point) for _ in range(10)]

    models = (stock, bayes.model(fit), nodes.compressed_model(fit, *small))
    theirs, exact, compressed = fastest(*map(ten_calls, models), repeat=15)
    print(
        f"\nPyMC {pm.__version__}, log density and gradient on the SOA claims: "
        f"{theirs / exact:.0f} times "
        f"faster than pm.Mixture, and {theirs / compressed:.0f} times "
        f"compressed."
    )


def posteriors(options):
    import arviz as az
    import pymc as pm

    from erlmix_dist import bayes

    logging.getLogger("pymc").setLevel(logging.ERROR)
    rows, levels = [], [0.9, 0.95, 0.99, 0.995, 0.999]
    for name in ("danish", "secura", "soa", "unemployment"):
        fit = (em.fit_splice if name == "danish" else em.fit)(read_real(options.data, name))
        posterior = bayes.sample(fit, random_seed=0, progressbar=False)
        idata = posterior.idata
        names = [v.name for v in posterior.model.free_RVs]

        def scipy_loop(posterior=posterior):
            dists = (posterior.dist(*at) for at in np.ndindex(4, 1000))
            return [(dist.ppf(levels), risk.tail_value_at_risk(dist, levels)) for dist in dists]

        def together(posterior=posterior):
            return risk.value_at_risk(posterior, levels), risk.tail_value_at_risk(posterior, levels)

        ours, theirs = fastest(together, scipy_loop, repeat=2)
        rows.append(
            {
                "data": name + " splice" * (name == "danish"),
                "R-hat": f"{max(float(az.rhat(idata)[v].max()) for v in names):.3f}",
                "bulk ESS": round(min(float(az.ess(idata)[v].min()) for v in names)),
                "divergences": int(idata["sample_stats"]["diverging"].sum()),
                "compression error": f"{idata['erlmix'].attrs['compression_error']:.0e}",
                "risk on draws, times faster": round(theirs / ours),
            }
        )
    show(f"Posteriors with default settings on PyMC {pm.__version__}", rows)


if __name__ == "__main__":
    sections = (
        fits,
        bootstraps,
        methods,
        distributions,
        lognormal_mixtures,
        plotting,
        aggregate,
        gradients,
        posteriors,
    )
    run(__doc__, {section.__name__: section for section in sections})
