"""Data as they are recorded: how time grows with banded rows, and how often each warning fires."""

import re
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from common import run, show

import erlmix_dist as ed
from erlmix_dist import diagnostics, em, risk

WARNINGS = {
    "at odds with the largest losses": "at odds",
    "beyond the data": "beyond the data",
    "near a fitted end point": "fitted end point",
    "infinite mean": "infinite",
    "misses the small losses": "small losses",
    "point masses": "point masses",
    "may be a policy limit": "policy limit, these",
    "reached its limit, or did not converge": "its limit|did not converge",
}


def own_bands(rows):
    """Heavy-tailed losses, each known to a band of its own relative width from 0 to 50%."""
    rng = np.random.default_rng(0)
    x, ratio = 1000 * rng.pareto(2.5, rows), 1 + rng.uniform(0, 0.5, rows)
    left = x / ratio ** rng.random(rows)
    return ed.Observations.from_intervals(left, left * ratio)


def mixed_rounding(rows):
    rng = np.random.default_rng(0)
    x, step = rng.lognormal(8, 1, rows), rng.choice([10, 100, 500, 1000], rows)
    return ed.Observations(np.round(x / step) * step, resolution=step)


def scaling(options):
    def seconds(work, *arguments):
        start = time.process_time()
        result = work(*arguments)
        return time.process_time() - start, result

    table = []
    for make in (own_bands, mixed_rounding):
        times = {}
        for rows in (500, 10_000, 100_000):  # the first compiles
            times[rows] = found = {}
            for fitter in (em.fit_auto, em.fit_splice, em.fit):
                found[f"em.{fitter.__name__}"], fit = seconds(fitter, make(rows))
            found["Turnbull's estimate"] = seconds(risk.value_at_risk, make(rows), 0.5)[0]
            found["diagnostics.compare"] = seconds(diagnostics.compare, fit)[0]
        for work, small in times[10_000].items():
            row = {
                "data": make.__name__.replace("_", " "),
                "work": work,
                "seconds at 10,000": round(small, 2),
            }
            table.append(row | {"times as long at 100,000": round(times[100_000][work] / small, 1)})
    show("Ten times the rows", table)


def warning_rates(options):
    folder, counts = options.data / "portfolios", {}
    index = pd.read_csv(folder / "index.csv")
    for fitter in (em.fit_auto, em.fit_splice, em.fit):
        counts[f"em.{fitter.__name__}"] = fired = Counter()
        for portfolio in index.itertuples():
            x = pd.read_csv(folder / f"{portfolio.name}.csv").loss
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    risk.table(fitter(x, lower=portfolio.lower))
                except ValueError:
                    fired["refused"] += 1
                    continue
            texts = [str(warning.message) for warning in caught]
            kinds = [
                next((k for k, words in WARNINGS.items() if re.search(words, text)), "other")
                for text in texts
            ]
            fired.update(set(kinds) or {"none"})
    rows = [
        {"warning": kind} | {name: fired[kind] for name, fired in counts.items()}
        for kind in (*WARNINGS, "other", "none", "refused")
    ]
    show(f"Portfolios, of {len(index)}, on which a fit and its risk.table warn", rows)


if __name__ == "__main__":
    run(__doc__, {section.__name__: section for section in (scaling, warning_rates)})
