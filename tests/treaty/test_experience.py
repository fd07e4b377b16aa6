import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import simulated_years, splice

import erlmix_dist as ed
from erlmix_dist import em, plots, treaty
from erlmix_dist.treaty import Layer

CLAIMS = ed.Observations(
    [150, 400, 90, 260, 500], counts=[1, 1, 3, 1, 2], years=[2021, 2021, 2022, 2024, 2024]
)


def test_annual_terms_and_exposure_by_hand():
    layers = [Layer(100, 200, aggregate_deductible=30, reinstatements=[1]), Layer(300, np.inf)]
    table = treaty.experience(CLAIMS, layers)
    assert_array_equal(table.index, [2021, 2022, 2023, 2024])
    assert_array_equal(table["count"], [2, 3, 0, 3])
    assert_array_equal(table["200 xs 100"].paid, [220, 0, 0, 400])
    assert table["unlimited xs 300"].burning_cost.iloc[-1] == (100 + 400) / 4

    exposure = {2020: 1, 2021: 2, 2022: 0, 2023: 4, 2024: 8}
    scaled = treaty.experience(CLAIMS, layers, exposure=exposure, next_exposure=4)
    assert_array_equal(scaled.index, [2020, 2021, 2023, 2024])
    assert_array_equal(scaled["200 xs 100"].paid, [0, 400, 0, 250])
    assert scaled["unlimited xs 300"].burning_cost.iloc[-1] == pytest.approx(500 / 15 * 4)


def test_censored_and_banded_rows_give_a_range():
    claims = ed.Observations.from_intervals(
        [150, 350, 120, 50], [np.inf, np.inf, 180, 80], years=[1, 2, 3, 3]
    )
    table = treaty.experience(claims, [Layer(100, 200), Layer(300, np.inf)])
    low = table["200 xs 100"]
    assert_array_equal(low[["paid_lower", "paid_upper"]], [[50, 200], [200, 200], [20, 80]])
    assert_array_equal(low.paid, [np.nan, 200, np.nan])
    assert low.iloc[-1][["burning_cost_lower", "burning_cost_upper"]].tolist() == [90, 160]
    assert_array_equal(table["unlimited xs 300"].paid_upper, [np.inf, np.inf, 0])
    assert "or more" in plots.experience(claims, Layer(300, np.inf)).get_legend_handles_labels()[1]
    plt.close("all")


def test_a_threshold_above_the_attachment_warns():
    claims = ed.Observations([150, 400], lower=[120, 90], years=[2021, 2022])
    with pytest.warns(ed.ErlmixWarning, match="In 2021, some losses"):
        treaty.experience(claims, Layer(100, 200))


def test_percentiles_are_those_among_simulated_years():
    count, layer = stats.poisson(6), Layer(12, 10, reinstatements=[])
    losses, years = simulated_years(count, splice(), 200_000)
    paid = np.bincount(years, np.clip(losses - 12, 0, 10), 200_000).clip(max=10)
    claims = ed.Observations(losses[years < 60], years=years[years < 60])
    year = treaty.annual(count, splice(), layer)
    table = treaty.experience(claims, layer, model=year)[str(layer)]
    assert {0, 10} < set(table.paid)
    right = stats.percentileofscore(paid, table.paid, kind="mean") / 100
    assert_allclose(table.percentile, right, atol=0.004)
    with pytest.raises(ValueError, match="not priced for 10 xs 12 with these terms"):
        treaty.experience(claims, Layer(12, 10), model=year)

    ax = plots.experience(claims, layer, model=year)
    assert_allclose([bar.get_height() for bar in ax.containers[0]], table.paid)
    assert ax.lines[0].get_ydata()[0] == pytest.approx(paid.mean(), rel=0.02)
    plt.close("all")


def test_a_fit_or_its_draws_serve_as_the_model():
    losses, years = simulated_years(stats.poisson(40), splice(), 12)
    fit = em.fit_auto(ed.Observations(losses, years=years))
    of_fit, of_draws = (
        treaty.experience(fit, Layer(8, 5), model=model)["5 xs 8"].percentile
        for model in (fit, em.bootstrap(fit, 20, rng=0))
    )
    assert stats.kstest(of_fit, "uniform").pvalue > 0.05
    assert_allclose(of_draws, of_fit, atol=0.12)
    with pytest.raises(TypeError, match="annual returns"):
        treaty.experience(fit, Layer(8, 5), model=splice())
