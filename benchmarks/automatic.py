"""What em.fit_auto chooses where the right answer is known, and how steady its prices are."""

from functools import partial

import numpy as np
import pandas as pd
from common import example_4_1, example_4_2, run, show
from scipy import stats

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
    run(__doc__, {section.__name__: section for section in (examples, light_tails, trend)})
