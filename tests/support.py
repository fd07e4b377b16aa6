"""Shared helpers: the real data, where present, and high-precision reference values."""

import json
from pathlib import Path

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from real_data import read_real
from scipy import stats

import erlmix_dist as ed

ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
DATA = ROOT.parent / "shared" / "data"


def shared(name):
    path = DATA / name
    if not path.exists():
        pytest.skip(f"needs {name} in ../shared/data, which is not part of the repository")
    return json.loads(path.read_text()) if name.endswith(".json") else pd.read_csv(path)


def real(name):
    try:
        return read_real(DATA, name)
    except FileNotFoundError:
        pytest.skip(f"needs {name}.csv in ../shared/data, which is not part of the repository")


def splice(**changes):
    """The model of Yin, Lin and Yuan's Table 1."""
    tail = {"threshold": 10, "tail_prob": 0.1, "xi": 0.4, "sigma": 3.0}
    return ed.ErlangGPD([0.5, 0.5], [2, 7], 1.0, **{**tail, **changes})


def mp_moment(weights, stages, theta, a, b, power=0):
    """The integral of x ** power times the untruncated mixture density from a to b."""
    with mp.workdps(120):
        a, b, theta = mp.mpf(float(a)), mp.mpf(float(b)), mp.mpf(float(theta))
        total = 0
        for weight, stage in zip(weights, map(int, stages), strict=True):
            shape, low, high = stage + power, a / theta, b / theta

            def upper(z, shape=shape):
                return mp.gammainc(shape, z, mp.inf, regularized=True) if z < mp.inf else 0

            def lower(z, shape=shape):
                return mp.gammainc(shape, 0, z, regularized=True)

            mass = lower(high) - lower(low) if high < shape else upper(low) - upper(high)
            total += float(weight) * theta**power * mp.rf(stage, power) * mass
        return total


def every_kind(truth, n, rng):
    """Draws from `truth` with per-row windows, all three censorings, exact values and counts."""
    top = truth.ppf(0.999)
    lower = rng.choice([0, *truth.ppf([0.1, 0.3])], 3 * n)
    upper = rng.choice([np.inf, np.inf, top], 3 * n)
    x = truth.rvs(size=3 * n, random_state=rng)
    seen = np.flatnonzero((x >= lower) & (x <= upper))[:n]
    x, lower, upper = x[seen], lower[seen], upper[seen]
    # Each kind cuts the line into cells without looking at x, so the censoring is uninformative.
    kind = np.where(x > 0, rng.integers(0, 5, x.size), 0)
    cut, step = truth.ppf(rng.uniform(0.35, 0.95, x.size)), truth.median() / 2
    left = np.select([(kind == 1) & (x < cut), (kind == 2) & (x > cut)], [lower, cut], x)
    right = np.select([(kind == 1) & (x < cut), (kind == 2) & (x > cut)], [cut, upper], x)
    left = np.where(kind == 3, np.maximum(np.floor(x / step) * step, lower), left)
    right = np.where(kind == 3, np.minimum(np.floor(x / step) * step + step, upper), right)
    counts = rng.choice([1, 1, 1, 2], x.size)
    return ed.Observations.from_intervals(left, right, lower=lower, upper=upper, counts=counts)


def full_model(**changes):
    """Separate scales, a tail, and point masses at 0, in the body and in the tail."""
    tail = {"threshold": 30, "tail_prob": 0.12, "xi": 0.2, "sigma": 15.0}
    dist = ed.ErlangGPD([0.5, 0.3, 0.2], [2, 9, 2], [0.4, 0.8, 9.0], **{**tail, **changes})
    return dist.with_point_masses({at: p for at, p in MASSES.items() if at >= dist.lower})


MASSES = {0: 0.15, 5: 0.1, 50: 0.02}


def scipy_functions(dist):
    """The density, less any point masses, and P(X > x), from SciPy's own gamma and genpareto."""

    def mix(method, x):
        values = getattr(stats.gamma, method)(
            np.asarray(x)[..., None], dist.stages, scale=dist.theta
        )
        return values @ dist.weights

    spliced, rest = isinstance(dist, ed.ErlangGPD), 1 - sum(dist.atoms.values())
    cut, share = (dist.threshold, dist.tail_prob) if spliced else (dist.upper, 0.0)
    tail = stats.genpareto(dist.xi, cut, dist.sigma) if spliced else stats.expon()
    body = (1 - share) / (mix("sf", dist.lower) - mix("sf", cut)) if share < 1 else 0.0
    top = share / tail.cdf(dist.upper)

    def pdf(x):
        return rest * np.where((x <= cut) & (share < 1), body * mix("pdf", x), top * tail.pdf(x))

    def sf(x):
        x = np.asarray(x, float)
        inside = np.clip(x, dist.lower, dist.upper)
        smooth = body * (mix("sf", np.minimum(inside, cut)) - mix("sf", cut))
        smooth += top * (tail.sf(inside) - tail.sf(dist.upper))
        return rest * smooth + sum(p * (x < at) for at, p in dist.atoms.items())

    return pdf, sf


def scipy_loglik(data, dist):
    """The likelihood from those, one row at a time."""
    pdf, sf = scipy_functions(dist)

    def mass(x):
        return sum((p * (x == at) for at, p in dist.atoms.items()), 0 * x)

    exact = np.where(mass(data.left) > 0, mass(data.left), pdf(data.left))
    seen = np.where(data.left == data.right, exact, sf(data.left) - sf(data.right))
    return data.counts @ np.log(seen / (sf(data.lower) + mass(data.lower) - sf(data.upper)))


def simulated_years(count, loss, size, seed=0):
    """Each year's losses, and the year of each."""
    rng = np.random.default_rng(seed)
    counts = count.rvs(size=size, random_state=rng)
    return loss.rvs(size=counts.sum(), random_state=rng), np.repeat(np.arange(size), counts)


def assert_same_distribution(dist, sample, p=(0.1, 0.5, 0.9, 0.99)):
    """At each quantile of `dist`, the sample's share is within four standard errors."""
    p = np.array(p)
    at, room = dist.ppf(p)[:, None], 4 * np.sqrt(p * (1 - p) / sample.size)
    assert ((sample <= at * (1 + 1e-9 + dist.error)).mean(axis=1) >= p - room).all()
    assert ((sample < at * (1 - 1e-9 - dist.error)).mean(axis=1) <= p + room).all()
