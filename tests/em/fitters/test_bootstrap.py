import json

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import FIXTURES, full_model, splice

import erlmix_dist as ed
from erlmix_dist import em, risk

X = splice().rvs(size=800, random_state=0)
GAMMA = np.random.default_rng(1).gamma(3, 2, 1000)


def test_the_spread_of_the_mean_is_its_standard_error():
    fit = em.fit(GAMMA)
    boot = em.bootstrap(fit, 150, rng=0)
    means = risk.limited_mean(boot, np.inf)
    assert means.dims == ("draw",)
    assert float(means.std()) == pytest.approx(GAMMA.std() / np.sqrt(GAMMA.size), rel=0.2)
    table = risk.table(boot, [0.9, 0.99])
    assert_allclose(table[["VaR", "TVaR"]], risk.table(fit, [0.9, 0.99]))
    assert_allclose(table.VaR_upper, risk.value_at_risk(boot, [0.9, 0.99]).quantile(0.95, "draw"))


def test_the_whole_choice_is_repeated_and_every_measure_works():
    boot = em.bootstrap(em.fit_splice(X), 8, rng=0)
    dists = [boot.dist(i) for i in range(8)]
    assert len({dist.threshold for dist in dists}) > 3
    for measure, *at in [
        (risk.value_at_risk, 0.99),
        (risk.tail_value_at_risk, [0.5, 0.99]),
        (risk.stop_loss, 12),
        (risk.layer_premium, [5, 12], 10),
        (risk.limited_mean, 20),
        (risk.mean_excess, 8),
    ]:
        assert_allclose(measure(boot, *at), [measure(dist, *at) for dist in dists], rtol=1e-10)


def test_rows_keep_their_bounds_and_the_window_stays():
    lower = np.r_[0.5, np.where(GAMMA[1:] > 4, 4.0, 1.0)]
    seen = lower < GAMMA
    boot = em.bootstrap(em.fit(GAMMA[seen], lower=lower[seen]), 10, rng=0)
    assert {boot.dist(i).lower for i in range(10)} == {0.5}


def test_the_same_seed_gives_the_same_replicates_on_any_backend():
    from distributed import Client, LocalCluster

    fit = em.fit(GAMMA)

    def run(**options):
        return risk.value_at_risk(em.bootstrap(fit, 6, rng=7, **options), 0.9)

    expected = run()
    assert_array_equal(run(n_jobs=2), expected)
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        **local,
    )
    with cluster, Client(cluster) as client, joblib.parallel_config("dask"):
        assert_array_equal(run(), expected)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] > 0


def test_failures_are_counted():
    fit = em.fit_splice(X, threshold=np.sort(X)[-13], tail="pareto")
    with pytest.warns(ed.ConvergenceWarning, match="of 30 .* failed.*Too few exceedances"):
        boot = em.bootstrap(fit, 30, rng=0)
    assert len(boot) + len(boot.failures) == 30


def test_other_fitters_are_repeated_too():
    for fit in (em.lee_lin(GAMMA, max_stage=10), em.refit(GAMMA, ed.ErlangMixture([1], [3], 1))):
        medians = risk.value_at_risk(em.bootstrap(fit, 4, rng=0), 0.5)
        assert_allclose(medians, np.median(GAMMA), rtol=0.1)


def test_the_penalty_on_xi_does_not_narrow_the_automatic_fits_replicates():
    # With k exceedances and a Normal prior, xi's posterior precision is the sum of the two.
    losses = np.random.default_rng(2).pareto(2.5, 60)
    boot = em.bootstrap(em.fit_auto(losses), 60, rng=0)
    xi = boot._priceable().tail.xi[boot._priceable().tail.tail_prob > 0]
    assert xi.std() > 0.85 * (60 / 1.4**2 + 0.25**-2) ** -0.5


def test_half_of_the_automatic_fits_replicates_start_the_tail_higher():
    fit = em.fit_auto(X)
    thresholds = em.bootstrap(fit, 30, rng=0).parameters.threshold.to_numpy()
    assert set(thresholds) <= set(fit.profile.threshold)
    assert thresholds.min() == fit.dist.threshold
    assert 0.3 < np.mean(thresholds > fit.dist.threshold) < 0.7


def test_the_automatic_fits_body_and_tail_share_vary_as_the_datas_do():
    losses = stats.lognorm(1).rvs(1000, random_state=0)
    boot = em.bootstrap(em.fit_auto(losses), 150, rng=0)
    capped = np.minimum(losses, 4)
    assert float(risk.limited_mean(boot, 4).std()) == pytest.approx(stats.sem(capped), rel=0.2)


@pytest.mark.filterwarnings("ignore::erlmix_dist.TailWarning")
def test_intervals_hold_under_a_very_heavy_tail():
    truth = stats.genpareto(1.5)
    start, top = truth.ppf([0.99, 0.999])
    price = truth.expect(lambda x: x - start, lb=start, ub=top) + (top - start) * 0.001
    held = []
    for losses in truth.rvs((20, 500), random_state=0):
        boot = em.bootstrap(em.fit_auto(losses), 30, rng=0)
        low, high = risk.layer_premium(boot, start, top - start).quantile([0.05, 0.95])
        held.append(low < price < high)
    assert np.mean(held) >= 0.7


def test_replicates_of_the_automatic_fit_do_not_depend_on_the_cores():
    fit = em.fit_auto(X)
    one, two = (em.bootstrap(fit, 4, rng=3, n_jobs=jobs) for jobs in (1, 2))
    assert_array_equal(risk.value_at_risk(one, 0.99), risk.value_at_risk(two, 0.99))


def test_saving_keeps_every_replicate(tmp_path):
    losses = full_model().rvs(size=500, random_state=0)
    boot, path = em.bootstrap(em.fit_auto(losses), 8, rng=0), tmp_path / "boot.json"
    boot.save(path)
    loaded = ed.load(path)
    assert loaded.parameters.identical(boot.parameters)
    assert risk.table(loaded).equals(risk.table(boot))
    assert (repr(loaded), loaded.fit.data) == (repr(boot), None)
    assert ed.load(path, data=losses).fit.data.n == 500
    path.write_text(path.read_text().replace('"unconverged": 0', '"unconverged": 1'))
    with pytest.raises(ValueError, match="checksum"):
        ed.load(path)


def test_format_1_still_opens():
    right = json.loads((FIXTURES / "bootstrap-v1-prices.json").read_text())
    of_fit = ed.load(FIXTURES / "bootstrap-v1.json")
    assert_allclose(risk.value_at_risk(of_fit, 0.99), right["fit"], rtol=1e-9)
    of_regression = ed.load(FIXTURES / "regression-bootstrap-v1.json").predict({"a": [0, 1]})
    assert_allclose(risk.value_at_risk(of_regression, 0.9), right["regression"], rtol=1e-9)
