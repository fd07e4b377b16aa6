"""Amounts that differ only by floating-point rounding are the same amount."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import MASSES, full_model, splice

import erlmix_dist as ed
from erlmix_dist import em, risk

Obs = ed.Observations
units = st.floats(-6, 9).map(lambda power: 10**power)


@given(units)
def test_rounded_amounts_meet_in_any_unit(unit):
    data = Obs(np.array([0.5, 0.6]) * unit, resolution=0.1 * unit)
    assert_allclose(risk.value_at_risk(data, [0.25, 0.75]), np.array([0.5, 0.6]) * unit)
    x = np.random.default_rng(0).integers(5, 30, 200).astype(float)
    whole, scaled = (Obs(x * u, resolution=u, censored=x % 7 == 0, lower=5 * u) for u in (1, unit))
    assert_allclose(risk.table(scaled, [0.3, 0.8]), risk.table(whole, [0.3, 0.8]) * unit, rtol=1e-7)


def test_a_sum_of_payments_reaches_its_limit(tmp_path):
    path = tmp_path / "claims.csv"
    path.write_text(f"id,loss\na,{2900.2 + 100.1!r}\nb,3000.3000000000006\nc,12.5\n")
    assert_array_equal(ed.read_claims(path, "loss", limit=3000.3).right, [np.inf, np.inf, 12.5])


def test_bounds_counts_and_stages_forgive_rounding():
    assert Obs([0.7 + 0.1, 1], lower=0.8).left[0] == 0.8
    assert Obs([0.1 + 0.2, 0.1], upper=0.3).left[0] == 0.3
    assert Obs([1, 2], counts=[0.07 * 100, 1]).n == 8
    assert Obs.from_intervals([0.1 + 0.2, 0.7 + 0.1], [0.3, 2], lower=[0, 0.8]).left[1] == 0.8
    assert ed.ErlangMixture([1], [0.07 * 100], 1).stages[0] == 7
    with pytest.raises(ValueError, match="outside its window"):
        Obs([0.8 - 1e-9, 1], lower=0.8)


def test_a_loss_and_a_limit_that_tie_are_tied_for_kaplan_meier():
    def median(first):
        return risk.value_at_risk(Obs([first, 0.3, 1, 2], censored=[0, 1, 0, 0]), 0.3)

    assert median(0.1 + 0.2) == median(0.3) == 1


def test_a_heap_that_rounding_has_scattered_is_one_point_mass():
    x = np.r_[np.random.default_rng(0).gamma(3, 1, 500), np.repeat([0.3, 0.1 + 0.2], 50)]
    for masses in ("auto", [0.1 * 3]):
        fit = em.fit(x, point_masses=masses)
        assert fit.dist.atoms == pytest.approx({0.3: 1 / 6})
    assert risk.mean_excess(Obs([0.1 + 0.2, 1.3]), 0.3) == pytest.approx(1)


@given(st.floats(0.01, 100), st.sampled_from([0, 3.3]))
def test_a_frozen_distribution_keeps_its_point_masses(scale, loc):
    base = ed.ErlangMixture([1], [2], 400.0)
    frozen = base.censor(100, 1000)(loc=loc, scale=scale)
    low, high = frozen.ppf([0.001, 0.999])
    assert_allclose(frozen.cdf([low, high]), [base.cdf(100), 1])
    assert_allclose(frozen.pdf([low, high]), [base.cdf(100), base.sf(1000)])
    assert_allclose(frozen.logpdf(high), base.logsf(1000))
    assert frozen.sf(high) == 0
    at = np.array(list(MASSES))
    assert_allclose(full_model().pdf(at * scale, scale=scale), list(MASSES.values()))
    assert_allclose(full_model().cdf(at * scale, scale=scale), full_model().cdf(at))
    assert splice(lower=0.7).pdf(0.7 * scale, scale=scale) > 0


@pytest.mark.parametrize("size", [300_000, 1_000_000])
def test_empirical_quantiles_of_many_rows(size):
    x, levels = np.arange(1.0, size + 1), np.array([0.1, 0.5, 0.9, 0.999])
    assert_array_equal(risk.value_at_risk(Obs(x), levels), (levels * size).round())
    censored = Obs(x, censored=x == size)
    assert_array_equal(risk.value_at_risk(censored, levels), (levels * size).round())
