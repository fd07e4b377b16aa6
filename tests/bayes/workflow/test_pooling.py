from calibration import ranks
from scipy import stats


def test_the_walkers_are_calibrated():
    for own in ranks(30, steps=400).T:
        assert stats.kstest(own, "uniform").pvalue > 0.002
