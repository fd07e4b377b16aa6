"""Goodness of fit in numbers."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from erlmix_dist._data.observations import COLUMNS, Observations, empirical, merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._results.fit import Fit, require_fit

__all__ = ["compare"]


def compare(fits: Fit | Sequence[Fit] | Mapping[str, Fit]) -> pd.DataFrame:
    """A row for each fit of the same data. Lower is better in every column after `loglik`.

    `ks` is the Kolmogorov-Smirnov distance to the empirical, Kaplan-Meier or Turnbull estimate,
    wherever that is known. `ad` is the Anderson-Darling statistic of each loss's place within its
    own window. It is NaN unless every row is exact, and it leaves out losses that lie on a
    truncation bound, which would make it infinite.

    There are no p-values: the tabulated ones are far too lenient for a model fitted to the data.

    Parameters
    ----------
    fits : a Fit, a list of them, or a dict of them by name
    """
    listed = (
        [fits]
        if isinstance(fits, Fit)
        else list(fits.values() if isinstance(fits, Mapping) else fits)
    )
    if not listed:
        raise ValueError("There are no fits to compare.")
    datasets = [require_fit(fit, "diagnostics.compare") for fit in listed]
    if not all(_same(datasets[0], other) for other in datasets[1:]):
        raise ValueError(
            "The fits are of different data or bounds, so their criteria do not compare."
        )
    names = list(fits) if isinstance(fits, Mapping) else [fit.method for fit in listed]
    if len(set(names)) < len(names):
        names = [f"{name} {i}" for i, name in enumerate(names)]
    columns = ("order", "n_parameters", "loglik", "aic", "bic")
    rows = [
        {name: getattr(fit, name) for name in columns}
        | {"ks": _kolmogorov(fit, datasets[0]), "ad": _anderson(fit, datasets[0])}
        for fit in listed
    ]
    return pd.DataFrame(rows, index=pd.Index(names, name="fit"))


def _same(a: Observations, b: Observations) -> bool:
    def parts(data: Observations) -> list[np.ndarray]:
        merged = merged_rows(data)
        spans = [
            array
            for s in (merged.intervals, merged.windows)
            for array in (s.left, s.right, s.counts)
        ]
        return [merged.values, merged.counts, *spans]

    return a is b or all(map(np.array_equal, parts(a), parts(b)))


def _kolmogorov(fit: Fit, data: Observations) -> float:
    estimate = empirical(data)
    if estimate.mass.size == 0:
        return np.nan
    before = np.abs(fit.dist.sf(estimate.left) - estimate.above[:-1])
    return float(max(before.max(), np.abs(fit.dist.sf(estimate.right) - estimate.above[1:]).max()))


def _anderson(fit: Fit, data: Observations) -> float:
    if len(merged_rows(data).intervals):
        return np.nan
    rows = (data.left > data.lower) & (data.right < data.upper) & (data.counts > 0)
    x, _, lower, upper, counts = (getattr(data, name)[rows] for name in COLUMNS)
    if not rows.any():
        return np.nan
    below, above = (model_of(fit.dist).log_between(*ends)[0] for ends in ((lower, x), (x, upper)))
    rank, window = np.argsort(below - above), np.logaddexp(below, above)
    below, above, counts = (below - window)[rank], (above - window)[rank], counts[rank]
    # A run of c tied losses takes c consecutive ranks i, over which 2 i - 1 sums to this.
    n, odd = counts.sum(), counts * (2 * np.cumsum(counts) - counts)
    return float(-n - (odd @ below + (2 * n * counts - odd) @ above) / n)
