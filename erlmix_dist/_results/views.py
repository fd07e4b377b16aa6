"""Results as blocks of HTML, for notebooks and the report."""

from typing import Any

import numpy as np

from erlmix_dist._distributions.base import model_of
from erlmix_dist._results.draws import interval_of, warnings_of
from erlmix_dist._results.provenance import Provenance
from erlmix_dist._results.summary import (
    component_columns,
    describe_model,
    describe_point_masses,
    describe_xi,
)
from erlmix_dist._support import html


def criteria_of(result: Any) -> dict[str, str]:
    """Of a fit or a regression."""
    return {
        "Log-likelihood": f"{result.loglik:,.2f}, with {result.n_parameters} parameters",
        "AIC, BIC": f"{result.aic:,.2f}, {result.bic:,.2f}",
        "Converged": "yes" if result.converged else "NO",
    }


def parameter_blocks(fit: Any) -> list[html.Block]:
    """A fit's numbers."""
    dist, model, facts = fit.dist, model_of(fit.dist), criteria_of(fit)
    if model.tail:
        facts["Tail"] = (
            f"above {dist.threshold:,.7g}, with tail_prob {dist.tail_prob:.4g}, "
            f"{describe_xi(dist.xi)} and sigma {dist.sigma:,.6g}"
        )
    if dist.atoms:
        facts["Point masses"] = describe_point_masses(dist.atoms)
    if model.lower[0] >= model.cut[0]:
        return [html.Facts(facts)]
    columns = component_columns(dist)
    rows = [
        [html.Cell(html.figure(value, 7)) for value in row]
        for row in zip(*columns.values(), strict=True)
    ]
    return [html.Facts(facts), html.Table(list(columns), rows)]


def fit_view(fit: Any, origin: Provenance, rows: str) -> str:
    """`rows` describes its data."""
    return html.view(
        [
            html.Heading(describe_model(fit)),
            html.Paragraph(rows),
            *parameter_blocks(fit),
            html.Bullets(origin.notes),
            html.Bullets(origin.warnings, alert=True),
        ]
    )


def draws_view(draws: Any) -> str:
    """The single numbers among the parameters of a bootstrap or a posterior."""
    rows, found = [], draws.parameters
    for name, values in found.items():
        own = values.to_numpy()[~np.isnan(values.to_numpy())]
        if set(values.dims) <= {"chain", "draw"} and own.size:
            low, median, high = map(html.figure, interval_of(own, 0.9))
            rows.append([html.Cell(text) for text in (name, median, low, high)])
    table = [html.Table(["parameter", "median", "5%", "95%"], rows)] * bool(rows)
    return html.view(
        [
            html.Heading(repr(draws).strip("<>")),
            *table,
            html.Bullets(warnings_of(draws), alert=True),
        ]
    )
