"""Excess-of-loss layers and the annual total for the Secura Re motor claims.

The parameters are those of Verbelen et al. (2015, Table 6), for 371 claims of at least 1.2 million
EUR in the 14 years from 1988. `em.fit(claims, lower=1_200_000)` finds the same model.
"""

import numpy as np
import pandas as pd
from scipy import stats

import erlmix_dist as ed
from erlmix_dist import risk

DEDUCTIBLE, CLAIMS_A_YEAR = 1_200_000, 371 / 14


def main():
    claim = ed.ErlangMixture([0.97103229, 0.02896771], [5, 16], 360_096.1, lower=DEDUCTIBLE)
    attachment, limit = np.array([[2e6, 3e6, 5e6, 3e6], [1e6, 2e6, 5e6, np.inf]])
    mean, square = (risk.layer_premium(claim, attachment, limit, moment=k) for k in (1, 2))
    layers = {
        "attachment": attachment,
        "limit": limit,
        "per claim": mean,
        "sd per claim": np.sqrt(square - mean**2),
        "per year": CLAIMS_A_YEAR * mean,
    }
    print(pd.DataFrame(layers).to_string(index=False, float_format="{:,.0f}".format))

    for retention in (DEDUCTIBLE, 3_000_000):
        # Only some claims reach a higher retention, which thins the Poisson count.
        count = stats.poisson(CLAIMS_A_YEAR * claim.sf(retention))
        year = ed.compound(count, claim.excess(retention))
        print(f"\nA year's total above {retention:,} a claim")
        print(f"mean {year.mean():,.0f}, and nothing with probability {year.cdf(0):.3g}")
        print(risk.table(year, [0.9, 0.99, 0.995]).map("{:,.0f}".format))


if __name__ == "__main__":
    main()
