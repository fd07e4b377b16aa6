"""A tower of excess-of-loss layers for the Secura Re motor claims.

The parameters are those of Verbelen et al. (2015, Table 6), for 371 claims of at least 1.2 million
EUR in the 14 years from 1988. `em.fit(claims, lower=1_200_000)` finds the same model.
"""

from scipy import stats

import erlmix_dist as ed
from erlmix_dist import risk, treaty

DEDUCTIBLE, CLAIMS_A_YEAR = 1_200_000, 371 / 14


def main():
    claim = ed.ErlangMixture([0.97103229, 0.02896771], [5, 16], 360_096.1, lower=DEDUCTIBLE)
    tower = [
        treaty.Layer(2e6, 1e6, aggregate_deductible=3e6),
        treaty.Layer(3e6, 2e6, reinstatements=[0, 0, 1, 1]),
        treaty.Layer(5e6, 5e6, reinstatements=[1]),
    ]
    year = treaty.annual(stats.poisson(CLAIMS_A_YEAR), claim, tower)
    print(year.table().to_string(float_format=lambda x: f"{x:,.0f}" if x > 1 else f"{x:.2g}"))
    for part in ("gross", "ceded", "net"):
        total = getattr(year, part)
        print(f"\nA year's {part} loss has mean {total.mean():,.0f}")
        print(risk.table(total, [0.9, 0.99, 0.995]).map("{:,.0f}".format))


if __name__ == "__main__":
    main()
