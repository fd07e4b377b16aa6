"""The compiled derivatives, against differences of the likelihood."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import every_kind, splice

from erlmix_dist._data.observations import merged_rows
from erlmix_dist.em._engine.derivatives import Derivatives, differentiate
from erlmix_dist.em._engine.likelihood import log_likelihood
from erlmix_dist.em._engine.optimiser import Optimiser
from erlmix_dist.em._engine.records import Components, new_responsibilities
from erlmix_dist.em._search.at_threshold import AtThreshold, SpliceKind


@numba.njit
def value_and_derivatives(nodes, components, free, separate, found):
    rows = new_responsibilities(nodes, components.stages.size)
    value = log_likelihood(nodes, components, rows)
    differentiate(nodes, components, free, separate, rows, found)
    return value


@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize("spliced", [False, True])
def test_derivatives_match_differences(spliced, separate):
    merged = merged_rows(every_kind(splice(lower=0.2), 200, np.random.default_rng(0)))
    optimiser = AtThreshold(merged, 10.0, SpliceKind()).optimiser if spliced else Optimiser(merged)
    nodes = optimiser.nodes(1.0)
    point = np.array([0.1, 0.5, -0.3, 1.9, -1.0, 2.8, 0.1])
    if separate:
        point = np.array([0.1, 0.5, 0.4, -0.3, 1.9, -0.2, -1.0, 2.8, 0.1])

    def evaluate(at):
        logs = at.reshape(3, 3).T if separate else (at[:-1:2], at[1::2], np.full(3, at[-1]))
        components = Components(logs[0].copy(), np.exp(logs[1]), np.exp(logs[2]))
        found = Derivatives(np.empty(at.size), np.empty((at.size, at.size)), np.empty(3))
        value = value_and_derivatives(nodes, components, np.ones(3, bool), separate, found)
        return value, found.gradient, found.curvature

    _, gradient, curvature = evaluate(point)
    pairs = [(evaluate(point + h), evaluate(point - h)) for h in 1e-5 * np.eye(point.size)]
    assert_allclose(
        gradient, [(up[0] - down[0]) / 2e-5 for up, down in pairs], rtol=1e-5, atol=1e-4
    )
    expected = np.tril([(down[1] - up[1]) / 2e-5 for up, down in pairs])
    assert_allclose(curvature, expected, rtol=1e-4, atol=1e-3)
