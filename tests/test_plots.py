import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import every_kind, full_model, real, splice

import erlmix_dist as ed
from erlmix_dist import em, plots, risk

X = splice().rvs(size=3000, random_state=0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return em.fit_splice(X)


def test_plots_show_the_right_numbers(fit):
    heights, edges, _ = plots.density(fit, log=False).patches[0].get_data()
    assert_allclose(heights, np.histogram(X, edges, density=True)[0], atol=1e-12)
    x, y = plots.mean_excess(fit).lines[0].get_data()
    assert_allclose(y, [(X[at < X] - at).mean() for at in x])
    fitted, observed = plots.qq(fit).lines[0].get_data()
    assert (observed[-1], fitted[-1]) == pytest.approx((X.max(), fit.dist.isf(0.5 / X.size)))
    assert np.ptp(plots.pp(fit).lines[0].get_xydata(), axis=1).max() < 0.02
    x, y = plots.survival(fit, log=True).lines[1].get_data()
    assert_allclose(y, fit.dist.sf(x))
    periods, var = plots.risk_curve(fit, measure="TVaR").lines[0].get_data()
    assert_allclose(var, risk.tail_value_at_risk(fit, 1 - 1 / periods))
    assert plots.threshold_profile(fit).lines[1].get_xdata() == [fit.dist.threshold]
    assert plots.criterion(fit).lines[2].get_xdata() == [fit.order]
    x, y = plots.iscad_penalty(0.2, 5).lines[0].get_data()
    assert_allclose(y, em.iscad_penalty(x, 0.2, 5))


def test_plots_draw_on_the_axes_given(fit):
    ax = plt.subplots()[1]
    assert plots.risk_curve(fit, em.bootstrap(fit, 3, rng=0), ax=ax) is ax
    assert len(ax.collections) == 1


@pytest.mark.parametrize("name", ["unemployment", "lossalae", "channing", "bcdeter", "gdental"])
def test_the_overview_renders_on_recorded_data(name):
    axes = plots.overview(em.fit(real(name)))
    axes[0, 0].figure.canvas.draw()
    assert all(np.isfinite(ax.lines[0].get_ydata()).any() for ax in axes.flat)


def test_large_data_draw_few_points_that_follow_the_truth():
    truth = ed.ErlangMixture([0.6, 0.4], [2, 9], 1.0)
    fit = em.refit(every_kind(truth, 60_000, np.random.default_rng(0)), truth)
    x, y = plots.survival(fit).lines[0].get_data()
    assert x.size < 2500
    assert np.abs(y - truth.sf(x)).max() < 0.02


def test_point_masses_leave_the_histogram_and_zeros_survive_log_axes():
    x = full_model().rvs(size=3000, random_state=0)
    fit = em.fit_auto(x)
    heights, edges, _ = plots.density(fit, log=False).patches[0].get_data()
    others = x[~np.isin(x, list(fit.dist.atoms))]
    assert_allclose(heights * np.diff(edges), np.histogram(others, edges)[0] / x.size, atol=1e-12)
    assert np.ptp(plots.pp(fit).lines[0].get_xydata(), axis=1).max() < 0.02
    axes = plots.overview(fit)
    axes[0, 0].figure.canvas.draw()
    assert all(ax.get_xlim()[0] > 1e-4 for ax in axes.flat)


def test_any_scipy_distribution_is_drawn_in_the_datas_window():
    dist = stats.lognorm(1)
    x = dist.rvs(size=4000, random_state=0)
    data = ed.Observations(x[x > 1], lower=1)
    at, y = plots.survival(dist, data=data).lines[1].get_data()
    assert_allclose(y, dist.sf(at) / dist.sf(1))
    assert np.ptp(plots.pp(dist, data=data).lines[0].get_xydata(), axis=1).max() < 0.03
    plots.overview(dist, data=data)[0, 0].figure.canvas.draw()
    at, y = plots.density(dist, log=False).lines[0].get_data()
    assert_allclose(y, dist.pdf(at))
    assert_allclose(plots.mean_excess(stats.expon(scale=3)).lines[0].get_ydata(), 3)
    with pytest.raises(ValueError, match="needs the data"):
        plots.qq(dist)
