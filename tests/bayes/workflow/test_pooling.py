from calibration import ranks
from scipy import stats


def test_the_walkers_are_calibrated():
    for of_one_figure in ranks(30, steps=400).T:
        assert stats.kstest(of_one_figure, "uniform").pvalue > 0.002
