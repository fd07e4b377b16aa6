"""A fit and its tables, as text or JSON."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

import pandas as pd

from erlmix_dist._distributions.base import arguments_of
from erlmix_dist._distributions.erlang import ErlangFamily, printable_weights
from erlmix_dist._results.fit import Fit
from erlmix_dist._results.fit_file import encode

if TYPE_CHECKING:
    from erlmix_dist._regression.result import Regression

Tables = dict[str, pd.DataFrame]  # by their keys in the JSON

_TITLES = {
    "risk": "Risk measures",
    "bootstrap": "90% bootstrap intervals",
    "posterior": "Posterior medians and 90% intervals",
    "bootstrap_coefficients": "Coefficients, with 90% bootstrap intervals for the relativities",
    "posterior_coefficients": "Posterior coefficients, with 90% intervals for the relativities",
}
_FIT_ATTRIBUTES = ("method", "n", "order", "loglik", "aic", "bic", "lam", "converged")
_REGRESSION_ATTRIBUTES = ("method", "formula", "n", "loglik", "aic", "bic", "converged")


def as_text(fit: Fit | Regression | None, tables: Tables) -> str:
    """The fit's summary, and then each table under its title."""
    parts = []
    if fit is not None:
        parts.append(str(fit.summary()))
    for name, table in tables.items():
        shown = table.reset_index()
        if "p" in shown:
            shown = shown.astype({"p": str})  # a confidence level is never rounded
        text = shown.to_string(index=False, float_format=_format_amount)
        parts.append(f"{_TITLES[name]}\n{text}")
    return "\n\n".join(parts)


def _format_amount(value: float) -> str:
    """Six digits, or every whole digit of a large amount, which would otherwise get an exponent."""
    return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:,.6g}"


def as_json(fit: Fit | Regression | None, tables: Tables) -> str:
    """One JSON object: the fit, any notes on its data, and each table as a list of rows."""
    document: dict[str, object] = {}
    if isinstance(fit, Fit):
        attributes = {name: getattr(fit, name) for name in _FIT_ATTRIBUTES}
        document["fit"] = attributes | _parameters(fit.dist, fit.dist.atoms)
    elif fit is not None:
        attributes = {name: getattr(fit, name) for name in _REGRESSION_ATTRIBUTES}
        document["fit"] = attributes | _parameters(fit.shape, fit.atoms)
        tables = {"coefficients": fit.coefficients} | tables
        if not fit.credibility.empty:
            tables["credibility"] = fit.credibility
    if fit is not None and fit.data is not None and fit.data.notes:
        document["notes"] = fit.data.notes
    for name, table in tables.items():
        document[name] = table.reset_index().to_dict("records")
    return json.dumps(encode(document), indent=1, allow_nan=False)


def _parameters(dist: ErlangFamily, point_masses: dict[float, float]) -> dict[str, object]:
    parameters = dict(arguments_of(dist))
    parameters["weights"] = printable_weights(dist)
    parameters["truncated_weights"] = dist.truncated_weights
    if point_masses:
        parameters["point_masses"] = list(point_masses.items())
    return parameters
