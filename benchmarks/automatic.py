"""What em.fit_auto chooses where the right answer is known, and how steady its prices are."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import example_4_1, example_4_2, run, show, table_1_splice
from real_data import read_portfolios
from scipy import integrate, stats

import erlmix_dist as ed
from erlmix_dist import em, risk


def has_tail(fit):
    return isinstance(fit.dist, ed.ErlangGPD)


def examples(options):
    rng, rows = np.random.default_rng(0), []
    first = example_4_1().rvs(size=(options.samples, 2500), random_state=rng)
    second = [example_4_2(rng) for _ in range(options.samples)]
    for name, samples, order, one_scale in (("4.1", first, 7, True), ("4.2", second, 2, False)):
        fits = [em.fit_auto(x, lower=1) for x in samples]
        right = {
            "true order": [fit.order == order for fit in fits],
            "true kind of scale": [(np.ndim(fit.dist.theta) == 0) == one_scale for fit in fits],
            "no tail": [not has_tail(fit) for fit in fits],
        }
        right["all three"] = np.all(list(right.values()), axis=0)
        rows.append({"example": name} | {key: int(sum(flags)) for key, flags in right.items()})
    show(f"Yin and Lin's examples, {options.samples} samples", rows)


def light_tails(options):
    truths = {f"gamma({shape})": stats.gamma(shape) for shape in (0.5, 1, 2.5, 10)}
    truths |= {f"Weibull({shape})": stats.weibull_min(shape) for shape in (0.7, 1.5, 3)}
    rows = []
    for name, truth in truths.items():
        samples = truth.rvs((options.samples, 2000), random_state=np.random.default_rng(0))
        fits = [em.fit_auto(x) for x in samples]
        errors = np.array([fit.dist.ppf(0.999) for fit in fits]) / truth.ppf(0.999) - 1
        rows.append(
            {
                "truth": name,
                "with a tail": sum(map(has_tail, fits)),
                "median error": f"{np.median(errors):+.1%}",
                "median absolute error": f"{np.median(np.abs(errors)):.1%}",
            }
        )
    show(f"The 99.9% VaR from {options.samples} samples of 2,000", rows)


def very_heavy(options):
    truth = stats.genpareto(1.5)
    start, top = truth.ppf([0.99, 0.999])
    price = integrate.quad(truth.sf, start, top)[0]
    rng = np.random.default_rng(0)
    found = []
    for losses in truth.rvs((options.samples, 500), random_state=rng):
        fit = em.fit_auto(losses)
        boot = em.bootstrap(fit, rng=rng, progress=False)
        low, high = risk.layer_premium(boot, start, top - start).quantile([0.05, 0.95])
        found.append({"xi": fit.dist.xi, "held": low <= price <= high, "too low": high < price})
    found = pd.DataFrame(found)
    row = {"median xi": round(found.xi.median(), 2)}
    row |= {name: f"{found[name].astype(bool).mean():.0%}" for name in ("held", "too low")}
    show(f"The layer from the 99% to the 99.9% quantile, {options.samples} samples of 500", [row])


def is_at_odds(losses):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        em.fit_auto(losses)
    return any("at odds" in str(warning.message) for warning in caught)


def largest_losses(options):
    rng = np.random.default_rng(0)
    splice = table_1_splice()
    cases = {
        "the splice, 1,000 rows": lambda: splice.rvs(size=1000, random_state=rng),
        "the splice, 20,000 rows": lambda: splice.rvs(size=20_000, random_state=rng),
        "a GPD with xi 1, 500 rows": lambda: rng.pareto(1, 500),
        "gamma(2), 1,000 rows": lambda: rng.gamma(2, 1, 1000),
        "a lognormal with a far cluster of 5 in 1,000": lambda: np.append(
            rng.lognormal(7, 1, 995), rng.normal(1e5, 1e4, 5)
        ),
    }
    samples = 4 * options.samples
    rows = [
        {"losses": name, "warned": f"{np.mean([is_at_odds(draw()) for _ in range(samples)]):.1%}"}
        for name, draw in cases.items()
    ]
    show(f"The check of the largest losses, on {samples} samples", rows)


def usual_xi(options):
    rows = []
    for name, data in read_portfolios(options.data).items():
        fit = em.fit_auto(data, xi_penalty=False)
        rows.append({"portfolio": name, "xi": round(fit.dist.xi, 2) if has_tail(fit) else 0.0})
    show("xi without the prior, and 0 where there is no tail", rows)
    print("Quartiles:", pd.DataFrame(rows).xi.quantile([0.25, 0.5, 0.75]).round(2).tolist())


def trend(options):
    table, rows = pd.read_csv(options.data / "secura.csv"), []
    for rate in (0, 0.01, 0.03):
        factor = (1 + rate) ** (table.year.max() - table.year).to_numpy()
        data = ed.Observations(table["size"] * factor, lower=1_200_000 * factor)
        price, row = (
            partial(risk.layer_premium, attachment=1e7, limit=1e7),
            {"trend": f"{rate:.0%}"},
        )
        fit = em.fit_auto(data)
        at = fit.dist.threshold
        # The density just below the threshold, over its mean in the 10% below that.
        peak = fit.dist.pdf(at) * 0.1 * at / (fit.dist.cdf(at) - fit.dist.cdf(0.9 * at))
        row |= {
            "threshold": at,
            "xi": round(fit.dist.xi, 2),
            "density at the threshold": round(peak, 2),
        }
        row |= {"fit_auto": round(price(fit)), "fit_splice": round(price(em.fit_splice(data)))}
        rows.append(row)
    show("Secura trended to its last year: the price of 10M xs 10M, for each claim", rows)


if __name__ == "__main__":
    sections = (examples, light_tails, very_heavy, largest_losses, usual_xi, trend)
    run(__doc__, {section.__name__: section for section in sections})
