"""Losses that equal their own row's bound."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import shared

import erlmix_dist as ed
from erlmix_dist import em
from erlmix_dist._data.bound_heaps import find_bound_heaps

LEVELS = [0.1, 0.5, 0.9, 0.99]


def trended(heaped, years=12, step=1):
    """Rounded losses above 500, with this share recorded as 500, trended by 5% a year."""
    rng = np.random.default_rng(0)
    losses = step * np.round((500 + rng.lognormal(6, 1.2, 3000)) / step)
    losses[rng.random(losses.size) < heaped] = 500
    growth = 1.05 ** (12 * rng.integers(years, size=losses.size) / years)
    return losses * growth, 500 * growth


def from_summary(fit):
    """The distribution that a reader would build from the printed table."""
    lines = fit.summary().splitlines()
    head = next(i for i, line in enumerate(lines) if "truncated weight" in line)
    table = np.array(
        [line.replace(",", "").split() for line in lines[head + 1 :][: fit.order]], float
    )
    dist = fit.dist
    theta = table[:, 1] if np.ndim(dist.theta) else dist.theta
    names = ["lower", *(["threshold", "tail_prob", "xi", "sigma"] if hasattr(dist, "xi") else [])]
    others = {name: getattr(dist, name) for name in names} | {"point_masses": dist.atoms}
    if " weight " in lines[head]:
        return type(dist)(table[:, -2], table[:, 0], theta, **others)
    return type(dist).from_truncated_weights(table[:, -1], table[:, 0], theta, **others)


@pytest.mark.parametrize("years", [12, 4000])
@pytest.mark.parametrize(
    "fitter", [em.fit_auto, lambda x, lower: em.fit_splice(x, lower=lower, scales="separate")]
)
def test_the_heap_does_not_shape_the_fit(fitter, years):
    losses, lower = trended(0.2, years)
    with pytest.warns(ed.TiesWarning, match="equal their own row's lower"):
        fit = fitter(losses, lower=lower)
    others = fitter(losses[losses > lower], lower=lower[losses > lower])
    assert_allclose(
        fit.dist.truncate(600).ppf(LEVELS), others.dist.truncate(600).ppf(LEVELS), rtol=0.02
    )
    assert fit.loglik == pytest.approx(fit.data.loglik(fit.dist))


def test_the_heap_on_the_lowest_bound_is_a_point_mass_in_every_replicate():
    losses, lower = trended(0.04)
    fit = em.fit_auto(losses, lower=lower)
    assert fit.dist.atoms == pytest.approx({500: np.mean(losses[lower == 500] == 500)})
    boot = em.bootstrap(fit, 5, rng=0)
    for dist in map(boot.dist, range(5)):
        assert list(dist.atoms) == [500]
        assert dist.sf(500) - dist.sf(510) < 0.02


@pytest.mark.parametrize("step", [1, 50, 250])
def test_rounding_alone_is_no_heap(step):
    losses, lower = trended(0, step=step)
    assert find_bound_heaps(ed.Observations(losses, lower=lower)) is None


def test_a_point_mass_that_happens_to_be_a_deductible_keeps_its_rows():
    rng = np.random.default_rng(0)
    losses = np.where(rng.random(6000) < 0.1, 1000, rng.lognormal(7, 1, 6000))
    lower = rng.choice([200, 1000], losses.size)
    fit = em.fit_auto(losses[losses >= lower], lower=lower[losses >= lower])
    assert fit.dist.atoms[1000] == pytest.approx(np.mean(losses[losses >= 200] == 1000), abs=0.01)


def test_a_heap_on_upper_is_called_censoring():
    rng = np.random.default_rng(0)
    insured = rng.lognormal(11, 1, 1000)
    with pytest.warns(ed.TiesWarning, match="own row's upper.*censored"):
        em.fit_auto(np.minimum(rng.lognormal(9, 1, 1000), insured), upper=insured)


def test_norwegian_fires_are_rebuilt_from_what_is_printed():
    fires = shared("years/norfire.csv")
    growth = 1.05 ** (1993 - fires.year)
    fit = em.fit_auto(fires.loss * growth, lower=500 * growth)
    printed = eval(repr(fit.dist), {"ErlangGPD": ed.ErlangGPD, "inf": np.inf})
    assert np.min(fit.dist.theta) > 100
    for rebuilt in (printed, from_summary(fit)):
        assert_allclose(rebuilt.ppf(LEVELS), fit.dist.ppf(LEVELS), rtol=1e-3)


def test_a_summary_whose_weights_underflow_still_rebuilds_the_fit():
    rng = np.random.default_rng(0)
    losses = 500 + np.r_[rng.exponential(0.1, 200), rng.gamma(2, 400, 800)]
    fit = em.fit(losses, lower=500, scales="separate")
    assert "from_truncated_weights" in fit.summary()
    assert_allclose(from_summary(fit).ppf(LEVELS), fit.dist.ppf(LEVELS), rtol=1e-3)
