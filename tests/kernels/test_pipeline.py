"""Our shorter numba pipeline, against numba's own."""

import math

import numba
import numpy as np
from numpy.testing import assert_array_equal

from erlmix_dist._support.pipeline import PIPELINE


def mixed(values, k):
    out = np.empty(values.size)
    for i in range(values.size):
        out[i] = values[i] // k + values[i] ** k / 2 + math.floor(values[i] / k) - (i < k)
    return out, values[0] + k, values[0] * values[1]


def test_remembered_types_do_not_leak_between_signatures():
    ours, theirs = numba.njit(pipeline_class=PIPELINE)(mixed), numba.njit(mixed)
    for arguments in ((np.array([3, 7]), 2), (np.array([3.5, 7.25]), 2), (np.array([3, 7]), 2.5)):
        for found, expected in zip(ours(*arguments), theirs(*arguments), strict=True):
            assert_array_equal(found, expected, strict=True)
    assert ours.nopython_signatures == theirs.nopython_signatures
