"""The compiled derivatives and the compression, against differences and the exact likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import every_kind, splice

import erlmix_dist as ed
from erlmix_dist._kernels.gamma import log_mass
from erlmix_dist.em._compress import FINE, SEARCH, compress
from erlmix_dist.em._engine import Engine
from erlmix_dist.em._likelihood import derivatives, log_likelihood, new_rows
from erlmix_dist.em._threshold import AtThreshold


@pytest.mark.parametrize("shape", [1.0001, 2.5, 37.3, 4000.7])
def test_real_shapes_match_scipy(shape):
    z = stats.gamma.ppf([1e-9, 0.3, 0.7, 0.97, 1 - 1e-9], shape)
    assert_allclose(
        [log_mass(shape, at, np.inf) for at in z], stats.gamma.logsf(z, shape), atol=1e-11
    )
    assert_allclose(
        [log_mass(shape, 0.0, at) for at in z], stats.gamma.logcdf(z, shape), atol=1e-11
    )


@pytest.mark.parametrize("spliced", [False, True])
def test_derivatives_match_differences(spliced):
    tally = every_kind(splice(lower=0.2), 200, np.random.default_rng(0))._tally
    engine = AtThreshold(tally, 10.0, False, 0.0).engine if spliced else Engine(tally)
    arrays = engine.terms(1.0).arrays
    point = np.array([0.1, 0.5, -0.3, 1.9, -1.0, 2.8, 0.1])

    def evaluate(at):
        mixture = (at[:-1:2].copy(), np.exp(at[1::2]), float(np.exp(at[-1])))
        rows = new_rows(len(arrays[0]) + len(arrays[1]), 3)
        value, gradient, curvature = (
            log_likelihood(*arrays, *mixture, rows),
            np.empty(7),
            np.empty((7, 7)),
        )
        derivatives(*arrays, *mixture, np.ones(3, bool), rows, gradient, curvature, np.empty(3))
        return value, gradient, curvature

    _, gradient, curvature = evaluate(point)
    pairs = [(evaluate(point + h), evaluate(point - h)) for h in 1e-5 * np.eye(7)]
    assert_allclose(
        gradient, [(up[0] - down[0]) / 2e-5 for up, down in pairs], rtol=1e-5, atol=1e-4
    )
    expected = np.tril([(down[1] - up[1]) / 2e-5 for up, down in pairs])
    assert_allclose(curvature, expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(("accuracy", "error"), [(SEARCH, 0.3), (FINE, 0.003)])
def test_compression_keeps_the_likelihood(accuracy, error):
    truth = ed.ErlangMixture([0.5, 0.3, 0.2], [1, 6, 30], 1.0)
    tally = every_kind(truth, 50_000, np.random.default_rng(1))._tally
    small, offset = compress(tally, 1.0, accuracy)
    assert small.values.size < tally.values.size / 10
    assert small.loglik(truth._law) + offset == pytest.approx(tally.loglik(truth._law), abs=error)
