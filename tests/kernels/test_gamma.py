import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from erlmix_dist._kernels.gamma import log_masses


@pytest.mark.parametrize("shape", [1.0001, 2.5, 37.3, 4000.7])
def test_real_shapes_match_scipy(shape):
    z = stats.gamma.ppf([1e-9, 0.3, 0.7, 0.97, 1 - 1e-9], shape)
    shapes, ones = np.full(z.size, shape), np.ones(z.size)
    assert_allclose(log_masses(shapes, z, np.inf * ones), stats.gamma.logsf(z, shape), atol=1e-11)
    assert_allclose(log_masses(shapes, 0 * ones, z), stats.gamma.logcdf(z, shape), atol=1e-11)
