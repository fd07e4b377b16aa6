from functools import partial

import numpy as np
import pytest
from support import every_kind, scipy_loglik

import erlmix_dist as ed
from erlmix_dist import em
from erlmix_dist._data.compression import FINE, SEARCH, Detail, compress
from erlmix_dist._data.observations import merged_rows
from erlmix_dist._distributions.base import model_of


@pytest.mark.parametrize(("accuracy", "error"), [(SEARCH, 0.3), (FINE, 0.003)])
def test_compression_keeps_the_likelihood(accuracy, error):
    truth = ed.ErlangMixture([0.5, 0.3, 0.2], [1, 6, 30], 1.0)
    merged, model = (
        merged_rows(every_kind(truth, 50_000, np.random.default_rng(1))),
        model_of(truth),
    )
    small, offset = compress(merged, Detail(1.0), accuracy)
    assert small.values.size < merged.values.size / 10
    assert small.loglik(model) + offset == pytest.approx(merged.loglik(model), abs=error)


def recorded(seed):
    """Heavy-tailed losses with a random mix of bands, rounding, limits and windows of their own."""
    rng = np.random.default_rng(seed)
    x = rng.lognormal(8, rng.uniform(0.4, 1.1), 1500)
    lower = rng.uniform(0, 1500, x.size) * rng.integers(2)
    upper = rng.uniform(2e4, 2e5, x.size) if rng.random() < 0.3 else np.full(x.size, np.inf)
    kind = rng.choice(5, x.size, p=rng.dirichlet(np.full(5, 0.5)))
    ratio, step = 1 + rng.uniform(0, 0.5, x.size), rng.choice([10, 100, 500, 1000], x.size)
    own, floor, cut = x / ratio ** rng.random(x.size), x // step * step, rng.lognormal(8, 1, x.size)
    cases = [kind == 1, kind == 2, (kind == 3) & (x > cut), (kind == 4) & (x < cut)]
    left = np.maximum(np.select(cases, [own, floor, cut, 0], x), lower)
    right = np.minimum(np.select(cases, [own * ratio, floor + step, np.inf, cut], x), upper)
    seen = (lower < x) & (x < upper)
    rows = {"lower": lower[seen], "upper": upper[seen]}
    return ed.Observations.from_intervals(left[seen], right[seen], **rows)


@pytest.mark.filterwarnings("ignore::erlmix_dist.TailWarning")
@pytest.mark.parametrize("seed", range(8))
def test_no_fit_owes_its_likelihood_to_the_nodes(seed):
    data = recorded(seed)
    fitters = [em.fit, partial(em.fit, scales="separate"), partial(em.fit_splice, threshold=6000)]
    fit = fitters[seed % 3](data)
    assert fit.history[-1] == pytest.approx(scipy_loglik(data, fit.dist), abs=0.05)
    assert fit.order < 12


def test_bands_of_their_own_give_about_the_fit_of_the_exact_values():
    rng = np.random.default_rng(0)
    x, ratio = rng.lognormal(8, 1, 4000), 1 + rng.uniform(0, 0.5, 4000)
    left = x / ratio ** rng.random(x.size)
    data = ed.Observations.from_intervals(left, left * ratio)
    assert em.fit(data).bic < em.refit(data, em.fit(x)).bic + 2
