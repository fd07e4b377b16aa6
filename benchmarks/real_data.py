"""The real data sets as `Observations`, for the benchmarks and the tests."""

from pathlib import Path

import numpy as np
import pandas as pd

import erlmix_dist as ed

SOURCES = {
    "soa": "column size of the data set soa in the R package ReIns",
    "secura": "column size of the data set secura in the R package ReIns",
    "danish": "column loss: the data set danish in the R package evir",
    "unemployment": "columns spell and censor1 of the data set UnempDur in the R package Ecdat",
    "lossalae": "columns loss and censored of the data set loss in the R package copula",
    "channing": "the data set channing in the R package KMsurv",
    "bcdeter": "the data set bcdeter in the R package KMsurv",
    "gdental": "columns lower, upper and count: the data set gdental in the R package actuar",
    "fremtpl2sev": "column loss: the data set freMTPL2sev in the R package CASdatasets",
}
_READERS = {
    "soa": lambda t: ed.Observations(t["size"], lower=25_000),
    "secura": lambda t: ed.Observations(t["size"], lower=1_200_000),
    "danish": lambda t: ed.Observations(t.loss, lower=1),
    "unemployment": lambda t: ed.Observations(t.spell, censored=t.censor1 == 0),
    "lossalae": lambda t: ed.Observations(t.loss, censored=t.censored),
    "channing": lambda t: ed.Observations(t.age, censored=t.death == 0, lower=t.ageentry),
    "bcdeter": lambda t: ed.Observations.from_intervals(t.lower, t.upper.fillna(np.inf)),
    "gdental": lambda t: ed.Observations.from_intervals(t.lower, t.upper, counts=t["count"]),
    "fremtpl2sev": lambda t: ed.Observations(t.loss),
}


def read_real(folder, name):
    """A real data set from `folder`/`name`.csv."""
    path = Path(folder) / f"{name}.csv"
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing. It is {SOURCES[name]}, saved as CSV.")
    return _READERS[name](pd.read_csv(path))


def read_portfolios(folder, only_listed=False):
    """Every set of exact losses by name: those that portfolios/index.csv lists, and four more."""
    index = pd.read_csv(folder / "portfolios" / "index.csv")
    found = {}
    for row in index.itertuples():
        losses = pd.read_csv(folder / "portfolios" / f"{row.name}.csv").loss
        found[row.name] = ed.Observations(losses, lower=row.lower)
    more = () if only_listed else ("secura", "danish", "fremtpl2sev", "soa")
    return found | {name: read_real(folder, name) for name in more}


def large_portfolios(folder):
    """Those with enough distinct amounts for their own high quantiles to serve as the truth."""
    portfolios = read_portfolios(folder)
    return {name: data for name, data in portfolios.items() if np.unique(data.left).size > 4000}
