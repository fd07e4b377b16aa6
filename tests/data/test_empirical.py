import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose
from scipy import optimize
from support import every_kind, real, shared

import erlmix_dist as ed
from erlmix_dist import risk


def test_exact_values_match_numpy():
    x = np.random.default_rng(0).gamma(2, size=1000).round(2) + 0.01
    data, p = ed.Observations(x), np.array([0.07, 0.5, 0.9, 0.99])
    assert_allclose(risk.value_at_risk(data, p), np.sort(x)[[69, 499, 899, 989]])
    assert risk.tail_value_at_risk(data, 0.99) == pytest.approx(np.sort(x)[-10:].mean())
    assert risk.stop_loss(data, 3, moment=2) == pytest.approx(np.mean(np.maximum(x - 3, 0) ** 2))
    assert risk.layer_premium(data, 1, 2) == pytest.approx(np.clip(x - 1, 0, 2).mean())
    assert risk.limited_mean(data, 2) == pytest.approx(np.minimum(x, 2).mean())
    assert risk.mean_excess(data, 2) == pytest.approx((x[x > 2] - 2).mean())


@pytest.mark.parametrize("name", ["unemployment", "lossalae", "channing"])
def test_kaplan_meier_matches_lifelines(name):
    data = real(name)
    rows = data.left > data.lower
    reference = KaplanMeierFitter().fit(
        data.left[rows], (data.left == data.right)[rows], entry=data.lower[rows]
    )
    times = np.unique(data.left[rows])
    assert_allclose(data._empirical.sf(times), reference.predict(times), atol=1e-12)
    assert risk.value_at_risk(data, 0.5) == reference.median_survival_time_


def test_turnbull_is_the_maximum_found_by_a_general_optimiser():
    data = real("bcdeter")
    points = np.unique(np.r_[data.left, data.right[np.isfinite(data.right)], 1e3])
    left, right = data.left[:, None], data.right[:, None]
    holds = ((points > left) & (points <= right)) | ((left == right) & (points == left))
    best = optimize.minimize(
        lambda w: len(data) * w.sum() - np.log(holds @ w).sum(),
        np.full(points.size, 1 / points.size),
        jac=lambda w: len(data) - (1 / (holds @ w)) @ holds,
        bounds=[(1e-14, 1)] * points.size,
        options={"ftol": 1e-15, "gtol": 1e-10},
    )
    seen = points <= 48
    assert_allclose(data._empirical.sf(points[seen]), (1 - np.cumsum(best.x))[seen], atol=1e-5)


def test_turnbull_matches_lifelines():
    table = shared("bcdeter.csv").query("lower != upper").fillna(np.inf)
    # lifelines closes its intervals on the left too, so move that end in.
    reference = KaplanMeierFitter().fit_interval_censoring(
        table.lower + 1e-6, table.upper, tol=1e-9
    )
    data = ed.Observations.from_intervals(table.lower, table.upper)
    times = [9, 15, 22, 28, 41]
    bounds = np.array([reference.survival_function_.asof(t) for t in times])
    survival = data._empirical.sf(np.array(times, float))
    assert (survival >= bounds.min(axis=1) - 5e-3).all()
    assert (survival <= bounds.max(axis=1) + 5e-3).all()


def test_bands_give_the_ogive():
    data = ed.Observations.from_intervals([0, 10, 30], [10, 30, 70], counts=[5, 3, 2])
    assert_allclose(risk.value_at_risk(data, [0.25, 0.65, 0.9]), [5, 20, 50])
    assert risk.limited_mean(data, np.inf) == pytest.approx(0.5 * 5 + 0.3 * 20 + 0.2 * 50)
    assert risk.layer_premium(data, 40, 10) == pytest.approx(0.2 * (0.25 * 5 + 0.5 * 10))


def test_every_kind_recovers_the_truth():
    truth = ed.ErlangMixture([0.6, 0.4], [2, 9], 1.0)
    data, p = every_kind(truth, 4000, np.random.default_rng(1)), np.array([0.2, 0.5, 0.9])
    assert_allclose(truth.cdf(risk.value_at_risk(data, p)), p, atol=0.03)


@pytest.mark.parametrize(
    "data",
    [
        ed.Observations([1, 5, 6, 7], lower=[0, 2, 2, 2], resolution=0.01),
        ed.Observations([1, 2, 3, 50], upper=[10, 10, 10, 100]),
    ],
)
def test_one_row_cannot_take_all_the_mass(data):
    with pytest.warns(ed.UndefinedWarning, match="overlap"):
        assert np.isnan(risk.value_at_risk(data, 0.5))


def test_what_censoring_hides_is_nan_with_a_reason():
    data = ed.Observations([1, 2, 3, 4], censored=[0, 0, 0, 1])
    assert risk.value_at_risk(data, 0.75) == 3
    assert risk.limited_mean(data, 4) == pytest.approx(2.5)
    for measure, at in [
        (risk.value_at_risk, 0.8),
        (risk.tail_value_at_risk, 0.5),
        (risk.limited_mean, 5),
        (risk.mean_excess, 1),
    ]:
        with pytest.warns(ed.UndefinedWarning, match="censored.*beyond 4"):
            assert np.isnan(measure(data, at))


@pytest.mark.parametrize("upper", [np.inf, [3, 3, 9, 9]])
def test_windows_that_do_not_link_up_give_nan(upper):
    data = ed.Observations([1, 2, 6, 7], lower=[0, 0, 5, 5], upper=upper)
    with pytest.warns(ed.UndefinedWarning, match="overlap"):
        assert np.isnan(risk.value_at_risk(data, 0.9))
