"""The one kernel that NUTS calls, against SciPy and against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import every_kind, full_model, scipy_loglik, splice

import erlmix_dist as ed
from erlmix_dist._data.observations import merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist.bayes._distributions.callback import NodeLoglik
from erlmix_dist.bayes._workflow.nodes import _kernel_data

MIXTURE = ed.ErlangMixture([0.6, 0.4], [2, 9], 1.5)
CASES = {
    "splice": splice(),
    "separate scales and masses": full_model(),
    "mixture": MIXTURE,
    "mixture with masses": MIXTURE.with_point_masses({0: 0.2, 5: 0.1}),
}


def point_of(dist):
    tail = [
        getattr(dist, name, usual) for name, usual in (("tail_prob", 0), ("xi", 0), ("sigma", 1))
    ]
    return np.r_[dist.truncated_weights, dist.theta, tail, list(dist.atoms.values())]


def kernel_for(dist, data):
    arguments = _kernel_data(merged_rows(data), model_of(dist))
    return lambda point: NodeLoglik().evaluate(point, *arguments)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("bounded", [False, True])
def test_the_value_is_scipys_and_the_gradient_its_slope(name, bounded):
    dist, rng = CASES[name], np.random.default_rng(0)
    if bounded:
        dist = dist.truncate(1, 60)
        data = ed.Observations(dist.rvs(size=80, random_state=rng), lower=1, upper=60)
    else:
        data = every_kind(dist, 80, rng)
    kernel, point = kernel_for(dist, data), point_of(dist)
    value, gradient = kernel(point)
    assert value == pytest.approx(scipy_loglik(data, dist), rel=1e-9)
    free = point != 0
    steps = 1e-6 * np.eye(point.size)[free]
    slopes = [(kernel(point + step)[0] - kernel(point - step)[0]) / 2e-6 for step in steps]
    assert_allclose(gradient[free], slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("position", "value"), [(2, -1.0), (3, 1.5), (4, -0.9), (5, np.nan)])
def test_an_impossible_point_has_no_likelihood(position, value):
    dist = splice()
    point = point_of(dist)
    point[position] = value
    found, gradient = kernel_for(dist, ed.Observations([3.0, 40.0]))(point)
    assert found == -np.inf and not gradient.any()
