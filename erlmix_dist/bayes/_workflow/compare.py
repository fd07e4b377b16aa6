"""The EM estimate, the posterior and the data, side by side."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from erlmix_dist import risk
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.draws import interval_of
from erlmix_dist._results.fit import Fit
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._workflow.posterior import Posterior

_COLUMNS = ["em", "median", "lower", "upper", "empirical"]
_Rows = dict[str, list[float]]  # a value for each of _COLUMNS, by the name of the row


def _parameters(model: LossModel) -> dict[str, Floats]:
    """The draws of each parameter that NUTS samples, by its label in the table.

    The stages and the bounds are the same in every draw, so the first gives them.
    """
    log_shares, stages, scales = model.body
    has_body = model.lower[0] < model.cut[0]
    parameters: dict[str, Floats] = {}
    if model.order > 1:
        labels = range(model.order) if model.separate else stages[0].astype(int)
        for j, label in enumerate(labels):
            parameters[f"truncated_weights[{label}]"] = np.exp(log_shares[:, j])
    if model.separate:
        for j in range(model.order):
            parameters[f"theta[{j}]"] = scales[:, j]
    elif has_body:
        parameters["theta"] = scales[:, 0]
    if model.tail is not None:
        if has_body:
            parameters["tail_prob"] = model.tail.tail_prob
        parameters["xi"] = model.tail.xi
        parameters["sigma"] = model.tail.sigma
    for amount, log_probability in model.each_mass():
        parameters[f"point_masses[{amount.item(0):.15g}]"] = np.exp(log_probability[:, 0])
    return parameters


def _same_structure(fitted: LossModel, draws: LossModel) -> bool:
    """Whether they agree in all that NUTS keeps fixed."""
    return bool(
        draws.order == fitted.order
        and (draws.body.stages == fitted.body.stages).all()
        and draws.separate == fitted.separate
        and np.array_equal(draws.mass_amounts, fitted.mass_amounts)
        and (draws.cut == fitted.cut).all()
    )


def _parameter_rows(fitted: LossModel, draws: LossModel, interval: float) -> _Rows:
    estimates = _parameters(fitted)
    rows = {}
    for name, values in _parameters(draws).items():
        lower, median, upper = interval_of(values, interval)
        rows[name] = [estimates[name][0], median, lower, upper, np.nan]
    return rows


def _risk_rows(fit: Fit, posterior: Posterior, p: ArrayLike, interval: float) -> _Rows:
    fitted = risk.table(fit.dist, p)
    sampled = risk.table(posterior, p, interval=interval)
    observed = fitted * np.nan if fit.data is None else risk.table(fit.data, p)
    rows = {}
    for measure in ("VaR", "TVaR"):
        for i, level in enumerate(fitted.index):
            rows[f"{measure} {level:.10g}"] = [
                fitted[measure].iloc[i],
                sampled[measure].iloc[i],
                sampled[f"{measure}_lower"].iloc[i],
                sampled[f"{measure}_upper"].iloc[i],
                observed[measure].iloc[i],
            ]
    if "infinite_share" in sampled:
        share = sampled.infinite_share.iloc[0]
        rows["share with xi >= 1"] = [np.nan, share, np.nan, np.nan, np.nan]
    return rows


def compare(
    fit: Fit,
    posterior: Posterior,
    p: ArrayLike = (0.9, 0.95, 0.99, 0.995),
    *,
    interval: float = 0.9,
) -> pd.DataFrame:
    """Parameters and risk measures: the EM estimate, the posterior, and the empirical value.

    Parameters are given the fit's stages and threshold, without which they have no meaning. Risk
    measures are pooled if the posterior is.

    Returns
    -------
    DataFrame
        A row for each parameter, and then for VaR and TVaR at each level `p`, in the unit of the
        losses. Where some draws have no finite mean, a last row gives their share. The columns are
        `em`, then `median`, `lower` and `upper` of a central `interval`, then `empirical`.

    Examples
    --------
    >>> from erlmix_dist import bayes, em
    >>> fit = em.fit(np.random.default_rng(0).gamma(3, 100, 300))
    >>> table = compare(fit, bayes.sample(fit, random_seed=1, progressbar=False))
    """
    if not (isinstance(fit, Fit) and isinstance(posterior, Posterior)):
        raise TypeError("compare takes a Fit and then its Posterior.")
    fitted = model_of(fit.dist)
    draws = inner_model(posterior.fixed)
    if not _same_structure(fitted, draws):
        raise ValueError("The posterior has other stages or another threshold than this fit.")
    rows = _parameter_rows(fitted, draws, interval) | _risk_rows(fit, posterior, p, interval)
    return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS)
