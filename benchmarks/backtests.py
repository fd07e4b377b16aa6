"""Whether the uncertainty that the package states holds on real claims."""

import numpy as np
import pandas as pd
from common import run, show
from intervals import short_posterior
from real_data import large_portfolios, read_portfolios
from scipy import stats

import erlmix_dist as ed
from erlmix_dist import diagnostics, em, risk, treaty

SAMPLE = 500
ENDS = (0.05, 0.95)
LEAST_HISTORY = 5  # years, before a count is predicted
RATED = {
    "usautoBI": (0, ["ATTORNEY", "CLMSEX", "SEATBELT"], "CLMAGE"),
    "ausautoBI8999": (0, ["Legal", "InjNb", "InjType1"], "OpTime"),
    "ausprivauto0405": (200, ["VehAge", "Gender", "DrivAge"], "VehValue"),
}


def coverage(options, title, draw):
    """Samples of each large portfolio, against the figures of all its claims."""
    outcomes = []
    for data in large_portfolios(options.data).values():
        start, end = risk.value_at_risk(data, [0.99, 0.999])
        measures = {
            "VaR at 99.5%": lambda model: risk.value_at_risk(model, 0.995),
            "layer from 99% to 99.9%": lambda model, a=start, b=end: risk.layer_premium(
                model, a, b - a
            ),
        }
        for seed in range(options.samples // 5):
            claims = np.random.default_rng(seed).choice(data.left, SAMPLE, replace=False)
            fit = em.fit_auto(claims, lower=data.lower[0])
            draws = draw(fit, seed)
            for name, measure in measures.items():
                low, high = np.quantile(measure(draws), ENDS)
                truth = measure(data)
                outcome = {
                    "held": low <= truth <= high,
                    "too low": high < truth,
                    "too high": low > truth,
                }
                outcomes.append({"figure": name, **outcome, "ratio of the ends": high / low})
    by_figure = pd.DataFrame(outcomes).groupby("figure")
    table = by_figure[["held", "too low", "too high"]].mean().map("{:.0%}".format)
    table["median ratio of the ends"] = by_figure["ratio of the ends"].median().round(1)
    show(f"90% intervals from {title}", table.reset_index())


def bootstraps(options):
    coverage(
        options, "the bootstrap", lambda fit, seed: em.bootstrap(fit, rng=seed, progress=False)
    )


def posteriors(options):
    coverage(options, "the posterior", short_posterior)


def deletions(options):
    """How far one ordinary claim moves the price of a layer around the largest."""
    moves = []
    rng = np.random.default_rng(0)
    for data in read_portfolios(options.data).values():
        claims = np.sort(rng.permutation(data.left)[:SAMPLE])
        prices = []
        for left_out in [[], *rng.choice(claims.size // 2, options.samples // 5, replace=False)]:
            fit = em.fit_auto(np.delete(claims, left_out), lower=data.lower[0])
            prices.append(risk.layer_premium(fit, claims[-1] / 2, 1.5 * claims[-1]))
        moves += list(np.abs(np.log(np.divide(prices[1:], prices[0]))))
    print(f"\nIn {len(moves)} deletions the price moved by at most {np.expm1(max(moves)):.0%}.")


def segments(options):
    """Each level's held-out cost, capped at the 99% quantile, over what a regression expects."""
    rows = []
    for name, (lower, factors, number) in RATED.items():
        table = pd.read_csv(options.data / "portfolios" / f"{name}.csv").dropna()
        formula = " + ".join([*(f"C({factor})" for factor in factors), number])
        regression = em.fit_regression(ed.Observations(table.loss, lower=lower), table, formula)
        cap = table.loss.quantile(0.99)
        levels = pd.concat(
            diagnostics.actual_vs_expected(regression, by, cap=cap, folds=3) for by in factors
        )
        levels = levels[levels.rows >= 30]
        held = (levels.lower <= 1) & (levels.upper >= 1)
        row = {"portfolio": name, "levels": len(levels), "95% intervals that hold 1": held.sum()}
        rows.append(row | {"ratios": f"{levels.ratio.min():.2f} to {levels.ratio.max():.2f}"})
    show("Actual over expected, on held-out claims", rows)


def yearly_counts(folder):
    """Of all the claims, and of the largest tenth. Secura's last year is incomplete."""
    tables = {
        name: pd.read_csv(folder / "years" / f"{name}.csv") for name in ("norfire", "frecomfire")
    }
    danish = pd.read_csv(folder / "danish.csv", parse_dates=["date"])
    tables["danish"] = danish.assign(year=danish.date.dt.year)
    secura = pd.read_csv(folder / "secura.csv").rename(columns={"size": "loss"})
    tables["secura"] = secura[secura.year < secura.year.max()]
    for table in tables.values():
        is_large = table.loss > table.loss.quantile(0.9)
        yield table.groupby("year").size()
        yield is_large.groupby(table.year).sum()


def counts(options):
    """Each year's count, predicted from the years before it."""
    rows = []
    for series, history in enumerate(yearly_counts(options.data)):
        for position in range(LEAST_HISTORY, len(history)):
            past, count = history.iloc[:position], history.iloc[position]
            forecasts = {
                "treaty.fit_count": treaty.fit_count(past),
                "Poisson": stats.poisson(past.mean()),
            }
            for name, forecast in forecasts.items():
                low, high = forecast.ppf(ENDS)
                rows.append((name, series, low <= count <= high, forecast.logpmf(count)))
    table = pd.DataFrame(rows, columns=["forecast", "series", "held", "score"])
    summary = table.groupby("forecast").held.agg(held="sum", years="size")
    best = table.pivot_table("score", "series", "forecast").idxmax(axis=1)
    summary["series with the better log score"] = best.value_counts()
    show("90% intervals for next year's count", summary.reset_index())


if __name__ == "__main__":
    run(
        __doc__,
        {each.__name__: each for each in (bootstraps, posteriors, deletions, segments, counts)},
    )
