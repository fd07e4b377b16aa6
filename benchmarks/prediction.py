"""How well `em.fit_auto` predicts real claims that it has not seen.

Its rival is a mixture of up to six lognormals, chosen by BIC. Gains are in held-out log-likelihood
for each 1,000 claims, over five folds of at most 5,000 claims.
"""

import numpy as np
import pandas as pd
from common import run, show
from real_data import large_portfolios, read_portfolios
from scipy import optimize, special, stats
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import RepeatedKFold

from erlmix_dist import em

MOST_CLAIMS = 5000
LEAST_SCORED = 2000  # a smaller portfolio is split again, until this many claims are scored
BANDS = 30
LEAST_SD = 0.05  # of a lognormal component, so that none becomes a spike
TAIL_LEVEL = 0.999


class Lognormals:
    """A mixture that is fitted to the logarithms, given that the claims are above `lower`."""

    def __init__(self, claims, lower):
        self.log_lower = np.log(lower) if lower else -np.inf
        logs = np.log(claims)
        fits = [self._fitted(logs, order) for order in range(1, 7)]
        scores = [2 * self._cost(each, logs) + (each.size - 1) * np.log(logs.size) for each in fits]
        self.parameters = fits[np.argmin(scores)]

    def _fitted(self, logs, order):
        """The logits, the means and the log standard deviations, end to end."""
        mixture = GaussianMixture(order, reg_covar=LEAST_SD**2, n_init=3, tol=1e-4, random_state=0)
        mixture.fit(logs[:, None])
        parts = [np.log(mixture.weights_), mixture.means_, np.log(mixture.covariances_) / 2]
        start = np.concatenate([np.ravel(part) for part in parts])
        if self.log_lower == -np.inf:
            return start
        bounds = [(None, None)] * (2 * order) + [(np.log(LEAST_SD), 3)] * order
        return optimize.minimize(self._cost, start, (logs,), bounds=bounds, tol=1e-7).x

    def _components(self, parameters):
        """Their log factors after truncation, their means and their standard deviations."""
        logits, means, log_sds = np.split(parameters, 3)
        log_seen = special.log_ndtr((means - self.log_lower) / np.exp(log_sds))
        return special.log_softmax(logits) - log_seen, means, np.exp(log_sds)

    def _log_densities(self, parameters, logs):
        log_factors, means, sds = self._components(parameters)
        squares = ((logs[:, None] - means) / sds) ** 2
        terms = log_factors - np.log(sds * np.sqrt(2 * np.pi)) - squares / 2
        return np.logaddexp.reduce(terms, axis=1)

    def _cost(self, parameters, logs):
        return -self._log_densities(parameters, logs).sum()

    def logpdf(self, claims):
        return self._log_densities(self.parameters, np.log(claims)) - np.log(claims)

    def sf(self, claims):
        log_factors, means, sds = self._components(self.parameters)
        return np.exp(log_factors + stats.norm.logsf(np.log(claims)[:, None], means, sds)).sum(
            axis=1
        )


def held_out_gain(claims, lower, score):
    repeats = min(int(np.ceil(LEAST_SCORED / claims.size)), 5)
    gains = []
    for train, test in RepeatedKFold(n_splits=5, n_repeats=repeats, random_state=0).split(claims):
        ours = em.fit_auto(claims[train], lower=lower).dist
        gains.append(
            score(ours, claims[test]) - score(Lognormals(claims[train], lower), claims[test])
        )
    return 1000 * np.concatenate(gains).mean()


def log_density(dist, claims):
    """Of the part with no point masses, so that a heap is worth nothing."""
    masses = getattr(dist, "atoms", {})
    just_beside = claims * (1 + 1e-9)
    return dist.logpdf(just_beside) - np.log1p(-sum(masses.values()))


def band_scorer(claims):
    """The log probability of each claim's band. The edges fall between distinct amounts."""
    amounts = np.unique(claims)
    middles = (amounts[1:] + amounts[:-1]) / 2
    quantiles = np.quantile(claims, np.arange(1, BANDS) / BANDS)
    edges = np.unique(middles[np.searchsorted(middles, quantiles).clip(max=middles.size - 1)])

    def score(dist, held_out):
        probabilities = -np.diff(dist.sf(edges), prepend=1, append=0)
        return np.log(probabilities[np.digitize(held_out, edges)])

    return score


def scores(options):
    rows = []
    for name, data in read_portfolios(options.data, only_listed=True).items():
        lower = data.lower[0]
        shuffled = np.random.default_rng(0).permutation(data.left)
        some = shuffled[:MOST_CLAIMS]
        row = {"portfolio": name, "claims": data.n}
        off_heaps = shuffled[~np.isin(shuffled, list(em.fit_auto(data).dist.atoms))]
        if off_heaps.size > data.n / 2:
            row["density"] = held_out_gain(off_heaps[:MOST_CLAIMS], lower, log_density)
        rows.append(row | {"bands": held_out_gain(some, lower, band_scorer(some))})
    table = pd.DataFrame(rows).round(1)
    show("Gain over a lognormal mixture", table)
    for name, gains in table[["density", "bands"]].items():
        print(
            f"{name}: ahead on {(gains > 0).sum()} of {gains.count()}, median {gains.median():+.1f}"
        )


def peaks_over_threshold(claims):
    """The VaR of a GPD that is fitted to the largest tenth."""
    threshold = np.quantile(claims, 0.9)
    excesses = claims[claims > threshold] - threshold
    unit = np.median(excesses)
    tail = stats.genpareto(*stats.genpareto.fit(excesses / unit, floc=0))
    return threshold + unit * tail.isf((1 - TAIL_LEVEL) * claims.size / excesses.size)


def tails(options):
    rows = []
    for data in large_portfolios(options.data).values():
        truth = np.quantile(data.left, TAIL_LEVEL)
        rng = np.random.default_rng(0)
        for size in np.repeat([500, 2000], options.samples // 5):
            claims = rng.choice(data.left, size, replace=False)
            estimates = {
                "em.fit_auto": em.fit_auto(claims, lower=data.lower[0]).dist.ppf(TAIL_LEVEL),
                "a GPD on the largest tenth": peaks_over_threshold(claims),
            }
            rows += [(name, size, np.log(var / truth)) for name, var in estimates.items()]
    errors = (
        pd.DataFrame(rows, columns=["method", "claims", "error"])
        .groupby(["method", "claims"])
        .error
    )
    table = errors.agg(error=lambda each: np.sqrt(np.mean(each**2)), bias="mean")
    show("The log of the 99.9% VaR over the whole portfolio's", table.round(2).reset_index())


if __name__ == "__main__":
    run(__doc__, {"scores": scores, "tails": tails})
