"""The EM estimate, the posterior and the data, side by side."""

import numpy as np
import pandas as pd

from erlmix_dist import risk
from erlmix_dist._distributions.erlang import ErlangGPD
from erlmix_dist._draws import interval_of
from erlmix_dist._kernels.spliced import CUT, SIGMA, TAIL_PROB, THETA, XI
from erlmix_dist._types import Numbers
from erlmix_dist.bayes._posterior import Posterior
from erlmix_dist.em._result import Fit


def compare(
    fit: Fit, posterior: Posterior, p: Numbers = (0.9, 0.95, 0.99, 0.995), *, interval: float = 0.9
) -> pd.DataFrame:
    """Parameters and risk measures: the EM estimate, the posterior, and the empirical value.

    The columns are `em`, then `median`, `lower` and `upper` of a central `interval`, then
    `empirical`. Parameters are given the fit's stages and threshold, without which they have no
    meaning. Risk measures are pooled if the posterior is. Where some draws have no finite mean, a
    last row gives their share.
    """
    if not (isinstance(fit, Fit) and isinstance(posterior, Posterior)):
        raise TypeError("compare takes a Fit and then its Posterior.")
    dist, law = fit.dist, posterior.fixed._priceable()
    same = law.stages.shape[1] == dist.order and (law.stages == dist.stages).all()
    if not (same and (law.par[:, CUT] == dist._law.par[0, CUT]).all()):
        raise ValueError("The posterior has other stages or another threshold than this fit.")

    columns = {"theta": THETA}
    if isinstance(dist, ErlangGPD):
        columns |= {"tail_prob": TAIL_PROB, "xi": XI, "sigma": SIGMA}
    rows = {}
    for j, stage in enumerate(dist.stages if dist.order > 1 else ()):
        draws = np.exp(law.log_shares[:, j])
        rows[f"truncated_weights[{stage}]"] = (dist.truncated_weights[j], draws)
    rows |= {name: (getattr(dist, name), law.par[:, i]) for name, i in columns.items()}
    table = {
        name: [estimate, *interval_of(draws, interval)[[1, 0, 2]], np.nan]
        for name, (estimate, draws) in rows.items()
    }

    fitted, sampled = risk.table(dist, p), risk.table(posterior, p, interval=interval)
    observed = fitted * np.nan if fit.data is None else risk.table(fit.data, p)
    for name in ("VaR", "TVaR"):
        for i, level in enumerate(fitted.index):
            spread = sampled[[name, f"{name}_lower", f"{name}_upper"]].iloc[i]
            table[f"{name} {level:.10g}"] = [fitted[name].iloc[i], *spread, observed[name].iloc[i]]
    if "infinite_share" in sampled:
        table["share with xi >= 1"] = [np.nan, sampled.infinite_share.iloc[0], *[np.nan] * 3]
    names = ["em", "median", "lower", "upper", "empirical"]
    return pd.DataFrame.from_dict(table, orient="index", columns=names)
