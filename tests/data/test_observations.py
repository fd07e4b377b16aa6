import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from support import every_kind, real, scipy_loglik, shared, splice

import erlmix_dist as ed

DIST = ed.ErlangMixture([0.6, 0.4], [2, 9], 1.0)
Obs, Intervals = ed.Observations, ed.Observations.from_intervals


@pytest.mark.parametrize("dist", [DIST, splice(), splice(xi=-0.1)])
def test_likelihood_of_every_kind_matches_scipy(dist):
    data = every_kind(dist, 300, np.random.default_rng(0))
    assert data.loglik(dist) == pytest.approx(scipy_loglik(data, dist), rel=1e-10)
    assert pickle.loads(pickle.dumps(data)).loglik(dist) == data.loglik(dist)


def test_published_unemployment_aic():
    case = shared("published.json")["unemployment"]
    dist = ed.ErlangMixture(case["weights"], case["stages"], case["theta"])
    aic = -2 * real("unemployment").loglik(dist) + 2 * 17
    assert aic == pytest.approx(case["aic"], abs=case["atol"])


def test_equivalent_descriptions_agree():
    expected = Intervals([1, 2, 0, 4, 5], [1, 2, 3, np.inf, 6]).loglik(DIST)
    scipy_data = stats.CensoredData([1, 2], left=[3], right=[4], interval=[[5, 6]])
    assert Obs(scipy_data).loglik(DIST) == expected
    rounded = Obs([0, 3, 7], resolution=1, censored=[0, 0, 1])
    assert rounded.loglik(DIST) == Intervals([0, 2.5, 7], [0.5, 3.5, np.inf]).loglik(DIST)
    assert Obs([1, 2, 9], counts=[3, 1, 0]).loglik(DIST) == Obs([1, 2, 1, 1]).loglik(DIST)


def test_a_row_that_says_nothing_adds_nothing():
    data = Obs([3, 4, 5], censored=[0, 0, 1], lower=[1, 2, 5])
    assert data.loglik(DIST) == Obs([3, 4], lower=[1, 2]).loglik(DIST)
    assert (len(data), data.n) == (3, 2)


@pytest.mark.parametrize(
    "kind",
    [list, np.int32, np.float32, pl.Series, lambda x: pd.Series(x, index=[9, 8, 7], dtype="Int64")],
)
def test_containers(kind):
    assert Obs(kind([3, 1, 2]), lower=1).loglik(DIST) == Obs([1.0, 2.0, 3.0], lower=1).loglik(DIST)


def test_data_are_copied_and_frozen():
    x = np.array([3.0, 1.0, 2.0])
    data = Obs(x)
    data.loglik(DIST)
    x[0] = 7
    assert list(data.left) == [3, 1, 2]
    with pytest.raises(ValueError, match="read-only"):
        data.left[0] = 1
    with pytest.raises(AttributeError):
        data.left = x


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Obs([1, np.nan]), "NaN.*row 1"),
        (lambda: Obs([1, None]), "NaN.*row 1"),
        (lambda: Obs(pd.Series([1, pd.NA], dtype="Int64")), "NaN.*row 1"),
        (lambda: Obs(np.ma.array([1, 2], mask=[0, 1])), "masked.*row 1"),
        (lambda: Obs([1, 2, np.inf]), "infinite.*row 2"),
        (lambda: Obs([1, -2, -3]), "negative.*row 1"),
        (lambda: Obs([1, 0, 0, 2]).loglik(splice()), "2 zero.*row 1.*model of their own"),
        (lambda: Obs([3, 1], lower=2), "outside its window.*row 1"),
        (lambda: Obs([1, 3], upper=2), "above upper.*row 1"),
        (lambda: Obs([]), "empty"),
        (lambda: Obs([1, "2"]), "text '2' at row 1"),
        (lambda: Obs([[1, 2], [3, 4]]), "one-dimensional"),
        (lambda: Obs([1j, 2]), "real numbers"),
        (lambda: Obs([1, 2], lower=[0, 0, 0]), "length 3.*2 rows"),
        (lambda: Obs([1, 2], lower=[0, np.nan]), "lower is NaN.*row 1"),
        (lambda: Obs([1, 2], counts=[1, -1]), "negative.*row 1"),
        (lambda: Obs([1, 2], counts=[1, 0.5]), "whole.*row 1"),
        (lambda: Obs([1, 2], censored=[0, 2]), "boolean.*row 1"),
        (lambda: Obs([1, 2], censored=["no", "yes"]), "text.*row 0"),
        (lambda: Obs([1, 2], censored=[0, 1], upper=2), "policy limit"),
        (lambda: Obs([1, 2], resolution=-1), "resolution"),
        (lambda: Intervals([1, 5], [2, 4]), "above right.*row 1"),
        (lambda: Intervals([2, 1], [3, 4], lower=2), "outside its window.*row 1"),
        (lambda: Intervals([2, 0], [3, 1], lower=2), "outside its window.*row 1"),
        (lambda: Intervals([1, 2], [3, np.nan]), "row 1.*Use inf"),
        (lambda: Obs(stats.CensoredData([1], right=[2]), lower=[0, 1]), "reorders"),
    ],
)
def test_bad_data(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_series_with_different_indexes_are_not_paired_in_silence():
    table = pd.DataFrame({"loss": [30.0, 10, 20], "open": [True, False, False], "top": 50.0})
    loss = table.loss.sort_values()
    for build in (
        lambda: Obs(loss, censored=table.open),
        lambda: Obs(loss, upper=table.top),
        lambda: Obs(loss.to_numpy(), lower=loss / 2, counts=table.top),
        lambda: Obs.from_intervals(loss, table.top),
    ):
        with pytest.warns(ed.ErlmixWarning, match=r"by position.*\.loc\[.*\.to_numpy\(\)"):
            build()
    assert Obs(loss, censored=table.open.loc[loss.index]).right.tolist() == [10, 20, np.inf]
    assert Obs(loss, censored=table.open.to_numpy()).right.tolist() == [np.inf, 20, 30]
