"""The EM estimate, the posterior and the data, side by side."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from erlmix_dist import risk
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import Tail
from erlmix_dist._results.draws import interval_of
from erlmix_dist._results.fit import Fit
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._workflow.posterior import Posterior


def _parameters(model: LossModel) -> dict[str, Floats]:
    """The draws of each parameter that NUTS samples, by the name of its row."""
    (log_shares, stages, scales), body = model.body, model.lower[0] < model.cut[0]
    labels = range(model.order) if model.separate else stages[0].astype(int)
    found: dict[str, Floats] = {}
    if model.order > 1:
        found |= {
            f"truncated_weights[{label}]": np.exp(log_shares[:, j])
            for j, label in enumerate(labels)
        }
    if model.separate:
        found |= {f"theta[{j}]": scales[:, j] for j in labels}
    elif body:
        found["theta"] = scales[:, 0]
    if model.tail is not None:
        found |= {name: getattr(model.tail, name) for name in Tail._fields[1 if body else 2 :]}
    return found | {
        f"point_masses[{at.item(0):.15g}]": np.exp(log[:, 0]) for at, log in model.each_mass()
    }


def compare(
    fit: Fit,
    posterior: Posterior,
    p: ArrayLike = (0.9, 0.95, 0.99, 0.995),
    *,
    interval: float = 0.9,
) -> pd.DataFrame:
    """Parameters and risk measures: the EM estimate, the posterior, and the empirical value.

    The columns are `em`, then `median`, `lower` and `upper` of a central `interval`, then
    `empirical`. Parameters are given the fit's stages and threshold, without which they have no
    meaning. Risk measures are pooled if the posterior is. Where some draws have no finite mean, a
    last row gives their share.

    Examples
    --------
    >>> from erlmix_dist import bayes, em
    >>> fit = em.fit(np.random.default_rng(0).gamma(3, 100, 300))
    >>> table = compare(fit, bayes.sample(fit, random_seed=1, progressbar=False))
    """
    if not (isinstance(fit, Fit) and isinstance(posterior, Posterior)):
        raise TypeError("compare takes a Fit and then its Posterior.")
    dist, draws = fit.dist, inner_model(posterior.fixed)
    own = model_of(dist)
    same = draws.order == own.order and (draws.body.stages == own.body.stages).all()
    same = (
        same
        and draws.separate == own.separate
        and np.array_equal(draws.mass_amounts, own.mass_amounts)
    )
    if not (same and (draws.cut == own.cut).all()):
        raise ValueError("The posterior has other stages or another threshold than this fit.")

    estimates = _parameters(own)
    rows = {name: (estimates[name][0], values) for name, values in _parameters(draws).items()}
    table = {
        name: [estimate, *interval_of(values, interval)[[1, 0, 2]], np.nan]
        for name, (estimate, values) in rows.items()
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
