"""A fit and its tables, as text or JSON."""

import json
from typing import Any

import pandas as pd

from erlmix_dist._distributions.base import arguments_of
from erlmix_dist._distributions.erlang import printable_weights
from erlmix_dist._results.fit import Fit
from erlmix_dist._results.fit_file import encode

Tables = dict[str, pd.DataFrame]
_TITLES = {
    "risk": "Risk measures",
    "bootstrap": "90% bootstrap intervals",
    "posterior": "Posterior medians and 90% intervals",
    "bootstrap_coefficients": "Coefficients, with 90% bootstrap intervals for the relativities",
    "posterior_coefficients": "Posterior coefficients, with 90% intervals for the relativities",
}


def as_text(fit: Any, tables: Tables) -> str:
    """`fit` is a fit, a regression or None."""

    def amount(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:,.6g}"

    parts = [] if fit is None else [str(fit.summary())]
    for name, table in tables.items():
        shown = table.reset_index()
        shown = shown.astype({"p": str}) if "p" in shown else shown
        parts.append(f"{_TITLES[name]}\n{shown.to_string(index=False, float_format=amount)}")
    return "\n\n".join(parts)


def _parameters(dist: Any, atoms: dict[float, float]) -> dict[str, Any]:
    weights = {"weights": printable_weights(dist), "truncated_weights": dist.truncated_weights}
    return arguments_of(dist) | weights | ({"point_masses": list(atoms.items())} if atoms else {})


def as_json(fit: Any, tables: Tables) -> str:
    """The same for programs."""
    document: dict[str, Any] = {}
    if isinstance(fit, Fit):
        names = ["method", "n", "order", "loglik", "aic", "bic", "lam", "converged"]
        document["fit"] = {name: getattr(fit, name) for name in names}
        document["fit"] |= _parameters(fit.dist, fit.dist.atoms)
    elif fit is not None:
        names = ["method", "formula", "n", "loglik", "aic", "bic", "converged"]
        document["fit"] = {name: getattr(fit, name) for name in names}
        document["fit"] |= _parameters(fit.shape, fit.atoms)
        tables = {"coefficients": fit.coefficients} | tables
    if notes := getattr(getattr(fit, "data", None), "notes", ()):
        document["notes"] = notes
    document |= {name: table.reset_index().to_dict("records") for name, table in tables.items()}
    return json.dumps(encode(document), indent=1, allow_nan=False)
