"""Tables of bands as people print them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FIXTURES

import erlmix_dist as ed
from erlmix_dist import em

INF = np.inf
bands = ed.Observations.from_intervals


@pytest.mark.parametrize("fitter", [em.fit, em.fit_auto])
@pytest.mark.parametrize("unit", [1, 0.01, 1.07])
def test_a_printed_table_of_one_gamma(fitter, unit):
    left, right = np.r_[0, 11:102:10], np.r_[10:101:10, INF]
    counts = [170, 266, 215, 144, 89, 52, 29, 16, 9, 5, 5]
    fit = fitter(pickle.loads(pickle.dumps(bands(left * unit, right * unit, counts=counts))))
    assert list(fit.dist.stages) == [2]
    assert fit.dist.ppf(0.1) == pytest.approx(7.18 * unit, rel=0.01)
    assert f"Gaps of {unit} between the bands were closed" in fit.summary()


@pytest.mark.parametrize(
    ("left", "right", "edges"),
    [
        ([0, 1001, 2501], [1000, 2500, INF], [0, 1000, 2500, INF]),
        ([1, 11, 21], [10, 20, 30], [0, 10, 20, 30]),
        ([0, 1000, 2000], [999, 1999, 4999], [0, 1000, 2000, 5000]),
        ([0, 500.01, 1000.01], [500, 1000, 1e6], [0, 500, 1000, 1e6]),
        ([0, 500, 1000], [499.99, 999.99, INF], [0, 500, 1000, INF]),
        ([0, 100_000.01, 5e6 + 0.01], [1e5, 5e6, 2e8], [0, 1e5, 5e6, 2e8]),
        ([0, 1001, 2500], [1000, 2500, INF], [0, 1000, 2500, INF]),
    ],
)
def test_the_bands_meet_at_the_rounder_end(left, right, edges):
    data = bands(left[::-1], right[::-1])
    assert_allclose([data.left[::-1], data.right[::-1]], [edges[:-1], edges[1:]], rtol=1e-12)


def test_an_empty_band_that_is_left_out_stays_empty():
    data = bands([0, 11, 21, 41], [10, 20, 30, 50])
    assert (data.left.tolist(), data.right.tolist()) == ([0, 10, 20, 40], [10, 20, 30, 50])


def test_closed_bands_stay_inside_their_window():
    assert bands([1001, 2001, 3001], [2000, 3000, INF], lower=1001).left.tolist() == [
        1001,
        2000,
        3000,
    ]


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ([0, 20, 40], [10, 30, 50]),  # as wide as the bands
        ([0, 11, 5], [10, 20, 30]),  # they overlap, so are no table
        ([0, 11, 10.5], [10, 20, 10.5]),  # a loss lies in the gap
        ([0, 10.3, 21.1], [10, 20, 30]),  # no one unit
    ],
)
def test_other_gaps_are_real(left, right):
    data = bands(left, right)
    assert (data.left.tolist(), data.right.tolist()) == (left, right)


@pytest.mark.parametrize("seed", range(12))
def test_a_fixed_order_on_five_bands_is_no_worse_than_verbelen(seed):
    rng = np.random.default_rng(seed)
    edges = np.r_[0, np.cumsum(rng.choice([50, 100, 250, 500], 4)), rng.choice([INF, 5000])]
    data = bands(edges[:-1], edges[1:], counts=rng.multinomial(400, rng.dirichlet(np.full(5, 3))))
    theirs = em.verbelen(data, order=2 + seed % 2)
    assert em.fit(data, order=theirs.order).loglik > theirs.loglik - 0.01


def test_two_bands_are_refused_for_the_right_reason():
    with pytest.raises(ValueError, match=r"one share cannot identify.*three bands"):
        em.fit(bands([0, 1000], [1000, INF], counts=[70, 30]))


def test_a_fit_that_was_saved_with_the_gaps_open_still_takes_its_data():
    left, right, counts = [0, 11, 21, 31], [10, 20, 30, INF], [170, 266, 215, 349]
    with pytest.warns(ed.ErlmixWarning, match="gaps between its bands left open"):
        fit = ed.load(FIXTURES / "fit-v1-open-gaps.json", data=bands(left, right, counts=counts))
    assert fit.data.left.tolist() == left
