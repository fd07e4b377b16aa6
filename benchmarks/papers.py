"""The papers' studies, with the published figure beside ours.

The papers' simulated samples are not available, so those tables compare different samples.
"""

import math
import warnings
from collections import Counter
from functools import partial

import numpy as np
import published
from common import example_4_1, example_4_2, run, show, table_1_splice
from joblib import Parallel, delayed
from real_data import read_real
from scipy import stats

import erlmix_dist as ed
from erlmix_dist import em, risk


def listed(values, digits=4):
    return ", ".join(
        f"{value:.{digits}g}" if isinstance(value, float) else str(value) for value in values
    )


def tallied(counts):
    return ", ".join(f"{order}: {count}" for order, count in sorted(counts.items()))


def papers_empirical(x, p):
    """Their non-parametric VaR interpolates, and their TVaR is the mean of the losses above it."""
    var = np.quantile(x, p)
    return var, x[x > var].mean()


def simulation_study(title, samples, fitters, first, orders):
    fits = {name: [fitter(x, lower=1) for x in samples] for name, fitter in fitters.items()}
    rows = []
    for name, (fit, *_) in fits.items():
        if name in first:
            order, stages, theta, bic = first[name]
            rows.append(
                {
                    "method": f"{name}, published",
                    "order": order,
                    "stages": listed(stages),
                    "theta": theta,
                    "BIC": bic,
                }
            )
        rows.append(
            {
                "method": f"{name}, ours",
                "order": fit.order,
                "stages": listed(fit.dist.stages),
                "theta": fit.dist.theta,
                "BIC": fit.bic,
            }
        )
    show(f"Yin and Lin, Table {title}: one sample", rows)
    rows = [
        {
            "method": name,
            "published": tallied(orders.get(name, {})),
            "ours": tallied(Counter(f.order for f in found)),
        }
        for name, found in fits.items()
    ]
    show(f"Yin and Lin, Table {title + 1}: orders in {len(samples)} samples", rows)


def yin_lin_simulations(options):
    def fitters(max_stage, c, applications, spread):
        return {
            "I": partial(em.lee_lin, max_stage=max_stage),
            "II": partial(
                em.verbelen, order=max_stage // spread, spreads=[spread], criterion="bic"
            ),
            "III": partial(em.yin_lin, max_stage=max_stage, c=c, applications=applications),
            "em.fit": em.fit,
        }

    rng = np.random.default_rng(0)
    samples = example_4_1().rvs(size=(options.samples, 2500), random_state=rng)
    simulation_study(
        1, samples, fitters(207, 30, 5, 15), published.EXAMPLE_4_1, published.ORDERS_4_1
    )
    samples = [example_4_2(rng) for _ in range(options.samples)]
    simulation_study(3, samples, fitters(50, 20, 4, 5), published.EXAMPLE_4_2, published.ORDERS_4_2)


def yin_lin_lightest(options):
    rng, rows = np.random.default_rng(0), []
    first = example_4_1().rvs(size=(options.samples, 2500), random_state=rng)
    second = [example_4_2(rng) for _ in range(options.samples)]
    for name, samples, max_stage, c in (("4.1", first, 207, 30), ("4.2", second, 50, 20)):
        fits = (
            em.yin_lin(x, lower=1, max_stage=max_stage, c=c, removal="lightest") for x in samples
        )
        orders = Counter(fit.order for fit in fits)
        rows.append({"example": name, "orders": tallied(orders)})
    show("Method III, removing the lightest until the order settles", rows)


def risk_tables(titles, x, tables, fits):
    """VaR and TVaR tables whose cells read "published / ours"."""
    measures = (risk.value_at_risk, risk.tail_value_at_risk)
    for which, (title, table) in enumerate(zip(titles, tables, strict=True)):
        rows, digits = [], 0 if x.max() > 1e5 else 2
        for p, printed in table.items():
            ours = {"non-parametric": papers_empirical(x, p)[which]}
            ours |= {name: measures[which](fit.dist, p) for name, fit in fits.items()}
            row = {"p": str(p)} | {name: f"{value:,.{digits}f}" for name, value in ours.items()}
            for name, value in zip(ours, printed, strict=False):
                row[name] = f"{value:,.{digits}f} / {row[name]}"
            rows.append(row)
        show(f"{title}, published / ours", rows)


def yin_lin_soa(options):
    data = read_real(options.data, "soa")
    method_3 = partial(em.yin_lin, data, c=0.0845, power=4, applications=2)
    fits = {
        "I": em.lee_lin(data, max_stage=272),
        "II": em.verbelen(data, order=38, spreads=[9], criterion="bic"),
        "III": method_3(max_stage=1264),
        "em.fit": em.fit(data),
    }
    rows = []
    for name, fit in (fits | {"III, stages 1 to 38": method_3(max_stage=38)}).items():
        order, bic = published.SOA.get(name, ("", ""))
        rows.append(
            {
                "method": name,
                "published order": order,
                "order": fit.order,
                "published BIC": bic and f"{bic:,}",
                "BIC": fit.bic,
            }
        )
    show("Yin and Lin, Table 5: the SOA claims", rows)
    titles = ("Yin and Lin, Table 6: VaR", "Yin and Lin, Table 7: TVaR")
    risk_tables(titles, data.left, (published.SOA_VAR, published.SOA_TVAR), fits)


def yin_lin_yuan(options):
    names = ("theta", "threshold", "sigma", "xi", "tail_prob")

    def row(label, stages, values):
        return {"": label, "stages": stages} | {
            n: f"{v:.4g}" for n, v in zip(names, values, strict=False)
        }

    def fitted(label, dist):
        return row(
            label, listed(dist.stages), [getattr(dist, n) for n in names if hasattr(dist, n)]
        )

    samples = table_1_splice().rvs(size=(options.samples, 2500), random_state=0)
    given = [em.fit_splice(x, threshold=10).dist for x in samples]
    right = sum(list(dist.stages) == [2, 7] for dist in given)
    means = np.mean([[getattr(dist, name) for name in names] for dist in given], axis=0)
    rows = [
        fitted("truth", table_1_splice()),
        row("published, one sample", "2, 7", (1.0135, 10.571, 3.0142, 0.466, 0.083)),
        fitted("ours, one sample", em.fit_splice(samples[0]).dist),
        row(f"ours, threshold given, mean of {len(given)}", f"2, 7 in {right}", means),
    ]
    show("Yin, Lin and Yuan, Table 1: simulation", rows)

    data = read_real(options.data, "danish")
    fits = {
        "mixture": em.fit(data),
        "splice": em.fit_splice(data, threshold=4.1744),
        "automatic splice": em.fit_splice(data),
    }
    rows = [
        row("mixture, published", "2, 3, 9, 15, 25, 35, 45, 55, 65, 75", [0.48]),
        row("splice, published", "2, 3, 9", (0.487, 4.174, 3.068, 0.661, 0.152)),
        *(fitted(f"{name}, ours", fit.dist) for name, fit in fits.items()),
    ]
    show("Yin, Lin and Yuan, Table 2: the Danish losses", rows)
    titles = ("Yin, Lin and Yuan, Table 3: VaR", "Yin, Lin and Yuan, Table 4: TVaR")
    risk_tables(titles, data.left, (published.DANISH_VAR, published.DANISH_TVAR), fits)


def bimodal(rng, x, p):
    """Verbelen et al.'s section 5.1: their sample, truncated and then censored."""
    lower, upper = np.quantile(x, [0.05, 0.95])
    x = x[(x > lower) & (x < upper)]
    cap = np.where(rng.random(x.size) < p, rng.gamma(5, 2 / 3, x.size), rng.gamma(9, 1.25, x.size))
    return ed.Observations(
        np.maximum(np.minimum(x, cap), lower), censored=cap < x, lower=lower, upper=upper
    )


def parameters(table, printed, dist):
    shown = len(printed[1])
    ours = (
        dist.stages,
        dist.weights[: shown if shown < len(printed[0]) else None].tolist(),
        dist.theta,
    )
    return [
        {
            "table": f"{table}, {who}",
            "stages": listed(stages),
            "weights": listed(weights),
            "theta": f"{theta:.7g}",
        }
        for who, (stages, weights, theta) in (("published", printed), ("ours", ours))
    ]


def bimodal_study():
    """A generator, the sample before truncation, and its first censoring."""
    rng = np.random.default_rng(0)
    x = np.where(rng.random(5000) < 0.4, rng.gamma(5, 0.5, 5000), rng.gamma(10, 1, 5000))
    return rng, x, bimodal(rng, x, 0.4)


def verbelen_spreads(options):
    first, rows = em.verbelen(bimodal_study()[2]), []
    least = min(aic for *_, aic in published.BIMODAL.values())
    for ours in first.path.itertuples():
        stages, theta, aic = published.BIMODAL[ours.spread]
        rows.append(
            {
                "spread": ours.spread,
                "stages": f"{listed(stages)} / {listed(ours.stages)}",
                "theta": f"{theta:.2f} / {ours.theta:.2f}",
                "AIC above the best": f"{aic - least:.1f} / {ours.aic - first.path.aic.min():.1f}",
            }
        )
    show("Verbelen et al., Table 1: bimodal data, published / ours", rows)


def density_errors(data):
    """The censored share, and then L1 and L2 for `em.verbelen` and for `em.fit`."""
    warnings.simplefilter("ignore", ed.ErlmixWarning)
    grid, found = np.linspace(data.lower[0], data.upper[0], 2001), [np.mean(data.left < data.right)]
    true = 0.4 * stats.gamma.pdf(grid, 5, scale=0.5) + 0.6 * stats.gamma.pdf(grid, 10)
    for fit in (em.verbelen(data), em.fit(data)):
        error = fit.dist.pdf(grid) - true / np.trapezoid(true, grid)
        found += [np.trapezoid(np.abs(error), grid), np.trapezoid(error**2, grid) ** 0.5]
    return found


def verbelen_censoring(options):
    (rng, x, _), rows, repeats = bimodal_study(), [], max(options.samples // 5, 1)
    for p, printed in published.CENSORING.items():
        samples = [bimodal(rng, x, p) for _ in range(repeats)]
        means = np.mean(Parallel(-1, verbose=5)(map(delayed(density_errors), samples)), axis=0)
        cells = {
            name: f"{a:.3f} / {b:.3f}"
            for name, a, b in zip(("censored", "L1", "L2"), printed, means, strict=False)
        }
        rows.append(
            {"p": p, **cells, "em.fit L1": f"{means[3]:.3f}", "em.fit L2": f"{means[4]:.3f}"}
        )
    show(f"Verbelen et al., Table 3 with {repeats} samples each, published / ours", rows)


def verbelen_fits(options):
    first = em.verbelen(bimodal_study()[2])
    spells, claims = (read_real(options.data, name) for name in ("unemployment", "secura"))
    unemployment, secura = em.verbelen(spells), em.verbelen(claims)
    heavy = stats.genpareto(1, 10, 2).rvs(1000, random_state=0)
    pareto = em.verbelen(heavy, lower=10, order=math.ceil(heavy.max() / 7), spreads=[4])
    rows = parameters("2, bimodal", published.BIMODAL_FIT, first.dist)
    rows += parameters("4, unemployment", published.UNEMPLOYMENT, unemployment.dist)
    rows += parameters("6, Secura", published.SECURA, secura.dist)
    show(
        "Verbelen et al., Tables 2, 4, 6 and 9",
        rows + parameters("9, GPD", published.PARETO, pareto.dist),
    )
    rows = [{"fit": "published", "AIC": "8066.281", "BIC": "8170.230"}]
    for fit in (unemployment, em.fit(spells)):
        rows.append({"fit": f"em.{fit.method}", "AIC": f"{fit.aic:.3f}", "BIC": f"{fit.bic:.3f}"})
    show("Verbelen et al., Table 5: unemployment", rows)
    rows = [
        {
            "retention": f"{retention:,}",
            "non-parametric": f"{empirical:,.1f} / {risk.stop_loss(claims, retention):,.1f}",
            "Erlang mixture": f"{fitted:,.1f} / {risk.stop_loss(secura.dist, retention):,.1f}",
        }
        for retention, (empirical, fitted) in published.SECURA_PREMIUMS.items()
    ]
    show("Verbelen et al., Tables 7 and 8: Secura premiums, published / ours", rows)


def consistency(options):
    truth, rows = ed.ErlangMixture([0.5, 0.3, 0.2], [3, 9, 20], 1.0, lower=1), []
    rng = np.random.default_rng(0)
    for size in (500, 2500, 10_000, 100_000, 1_000_000):
        samples = options.samples if size < 100_000 else max(options.samples // 5, 1)
        fits = [
            em.fit(truth.rvs(size=size, random_state=rng), lower=1).dist for _ in range(samples)
        ]
        same = [dist for dist in fits if dist.order == truth.order]
        weights = [np.abs(dist.truncated_weights - truth.truncated_weights).max() for dist in same]
        exact = [np.array_equal(dist.stages, truth.stages) for dist in fits]
        rows.append(
            {
                "n": f"{size:,}",
                "samples": samples,
                "right order": f"{len(same) / samples:.0%}",
                "right stages": f"{np.mean(exact):.0%}",
                "weight error, if the order is right": f"{np.mean(weights):.4f}",
                "error in log theta": f"{np.mean([abs(math.log(d.theta)) for d in fits]):.4f}",
            }
        )
    show("Consistency: weights 0.5, 0.3 and 0.2 on stages 3, 9 and 20", rows)


if __name__ == "__main__":
    sections = (
        yin_lin_simulations,
        yin_lin_lightest,
        yin_lin_soa,
        yin_lin_yuan,
        verbelen_spreads,
        verbelen_censoring,
        verbelen_fits,
        consistency,
    )
    run(__doc__, {section.__name__: section for section in sections})
