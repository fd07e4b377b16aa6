import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import every_kind, real, splice

import erlmix_dist as ed
from erlmix_dist import diagnostics, em, plots, risk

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


def test_distances_match_scipy(fit):
    table = diagnostics.compare({"splice": fit, "mixture": em.fit(X)})
    assert table.ks["splice"] == pytest.approx(stats.kstest(X, fit.dist.cdf).statistic)
    assert table.bic["splice"] == fit.bic
    tied = np.repeat(X[:200], np.arange(200) % 2 + 1)
    small = em.fit(tied)
    u, i = np.sort(small.dist.cdf(tied)), np.arange(1, tied.size + 1)
    textbook = -u.size - np.mean((2 * i - 1) * (np.log(u) + np.log1p(-u[::-1])))
    assert diagnostics.compare(small).ad.item() == pytest.approx(textbook)


def test_distances_where_they_are_not_defined(fit):
    censored = em.fit(ed.Observations(np.minimum(X, 12), censored=X > 12))
    row = diagnostics.compare([censored]).iloc[0]
    assert row.ks < 0.03
    assert np.isnan(row.ad)
    with pytest.raises(ValueError, match="different data"):
        diagnostics.compare([fit, censored])
