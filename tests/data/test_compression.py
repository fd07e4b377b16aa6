import numpy as np
import pytest
from support import every_kind

import erlmix_dist as ed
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
