"""How good the fits are: criteria, held-out data, and each step's share."""

import math
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
from common import example_4_1, run, show
from real_data import SOURCES, read_real
from scipy import stats

import erlmix_dist as ed
from erlmix_dist import diagnostics, em, risk
from erlmix_dist._data.observations import merged_rows
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.optimiser import Optimiser
from erlmix_dist.em._search.objective import Objective
from erlmix_dist.em._search.rounding import Rounding
from erlmix_dist.em._search.scale_halving import Search

# One setting for every data set, since choosing them by hand for each would use the held-out rows.
METHODS = {
    "fit": em.fit,
    "fit_splice": em.fit_splice,
    "yin_lin": partial(em.yin_lin, max_stage=300, c=0.0845, power=4, applications=2),
    "lee_lin": partial(em.lee_lin, max_stage=300),
    "verbelen": em.verbelen,
}


def criteria(options):
    rows = []
    for name in SOURCES:
        data, row = read_real(options.data, name), {"data": name}
        for label, fitter in (("mixture", em.fit), ("splice", em.fit_splice)):
            try:
                found = diagnostics.compare(fitter(data)).iloc[0]
            except ValueError:  # too few exceedances
                continue
            row |= {f"{label} order": int(found.order), f"{label} BIC": f"{found.bic:,.1f}"}
            row[f"{label} KS"] = f"{found.ks:.3f}"
        rows.append(row)
    show("Default fits of the real data", rows)


def held_out(options):
    rows = []
    for name in ("soa", "danish", "secura", "lossalae", "unemployment"):
        data = read_real(options.data, name)
        fold = np.random.default_rng(0).permutation(len(data)) % 5
        exact = (data.left == data.right).all()

        def part(rows, data=data):
            return ed.Observations.from_intervals(
                data.left[rows], data.right[rows], lower=data.lower[rows]
            )

        scores = {}
        for method, fitter in METHODS.items():
            loglik, var = 0.0, np.empty(len(data))
            for k in range(5):
                dist = fitter(part(fold != k)).dist
                loglik += part(fold == k).loglik(dist)
                var[fold == k] = risk.value_at_risk(dist, 0.99)
            miss = data.left - var
            scores[method] = (
                loglik,
                np.mean(miss > 0),
                np.mean(np.maximum(0.99 * miss, -0.01 * miss)),
            )
        for method, (loglik, exceeded, pinball) in scores.items():
            row = {
                "data": name,
                "method": method,
                "log-likelihood": f"{loglik - scores['fit'][0]:+,.1f}",
            }
            if exact:
                row |= {
                    "above VaR 99%": f"{exceeded:.2%}",
                    "quantile loss": f"{pinball / scores['fit'][2]:.3f}",
                }
            rows.append(row)
    show("Five-fold cross-validation, relative to em.fit", rows)


def stepwise(data):
    """The BIC after each of the default fitter's additions to plain iSCAD."""
    merged = merged_rows(data)
    optimiser, objective, lam = Optimiser(merged), Objective(math.log(merged.n)), 0.5 / merged.n

    def plain(max_stage):
        stages, counts = np.unique(
            np.ceil(data.left / merged.reach * max_stage), return_counts=True
        )
        start = Candidate.common(np.log(counts / counts.sum()), stages, merged.reach / max_stage)
        return objective.score(optimiser.em(start, lam, 1e-3, 20_000)[0])

    def rounded(search):
        rounding = Rounding(optimiser, objective)
        for mixture in search.found.values():
            rounding.settle(replace(mixture, stages=np.round(mixture.stages)))
        return objective.score(rounding.best())

    search, scores = Search(optimiser, objective), {"plain iSCAD, stages 1 to 200": plain(200)}
    scores["+ the best of many scales"] = min(plain(round(12.5 * 2**k)) for k in range(8))
    search.halve_scales()
    scores["+ real stages, Newton steps and merges"] = rounded(search)
    search.refine()
    scores["+ splits and other merges"] = rounded(search)
    scores["+ branch and bound (em.fit)"] = em.fit(data).bic
    return scores


def steps(options):
    datasets = {name: read_real(options.data, name) for name in ("soa", "danish", "secura")}
    datasets["Example 4.1"] = ed.Observations(example_4_1().rvs(size=2500, random_state=0), lower=1)
    columns = {name: stepwise(data) for name, data in datasets.items()}
    rows = [
        {"step": step}
        | {name: f"{max(c[step] - list(c.values())[-1], 0):,.1f}" for name, c in columns.items()}
        for step in columns["soa"]
    ]
    show("BIC above the default fit's", rows)


def heavy_tail(options):
    rng = np.random.default_rng(0)
    samples = stats.genpareto(1, 10, 2).rvs((options.samples, 1000), random_state=rng)
    xi = [em.fit_splice(x, lower=10).dist.xi for x in samples]
    outcomes = Counter(em.fit(x, lower=10).converged for x in samples)
    print(
        f"\nGPD with xi = 1, {options.samples} samples of 1,000: em.fit converged on "
        f"{outcomes[True]}; "
        f"the splice's xi has mean {np.mean(xi):.3f} and standard deviation {np.std(xi):.3f}."
    )


if __name__ == "__main__":
    sections = (criteria, held_out, steps, heavy_tail)
    run(__doc__, {section.__name__: section for section in sections})
