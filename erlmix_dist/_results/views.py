"""Results as blocks of HTML, for notebooks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

import numpy as np

from erlmix_dist._distributions.base import model_of
from erlmix_dist._distributions.erlang import ErlangGPD
from erlmix_dist._results.draws import Draws, interval_of, warnings_of
from erlmix_dist._results.provenance import Provenance
from erlmix_dist._results.summary import (
    component_columns,
    describe_model,
    describe_point_masses,
    describe_xi,
    has_body,
)
from erlmix_dist._support import html

if TYPE_CHECKING:
    from erlmix_dist._results.fit import Fit

_DIGITS = 7  # enough to rebuild the distribution


class HasCriteria(Protocol):
    """A fit or a regression."""

    @property
    def loglik(self) -> float: ...
    @property
    def n_parameters(self) -> int: ...
    @property
    def aic(self) -> float: ...
    @property
    def bic(self) -> float: ...
    @property
    def converged(self) -> bool: ...


def criteria_of(result: HasCriteria) -> dict[str, str]:
    """As facts for a page."""
    return {
        "Log-likelihood": f"{result.loglik:,.2f}, with {result.n_parameters} parameters",
        "AIC, BIC": f"{result.aic:,.2f}, {result.bic:,.2f}",
        "Converged": "yes" if result.converged else "NO",
    }


def _parameter_blocks(fit: Fit) -> list[html.Block]:
    """A fit's numbers."""
    dist = fit.dist
    facts = criteria_of(fit)
    if isinstance(dist, ErlangGPD):
        facts["Tail"] = (
            f"above {dist.threshold:,.7g}, with tail_prob {dist.tail_prob:.4g}, "
            f"{describe_xi(dist.xi)} and sigma {dist.sigma:,.6g}"
        )
    if dist.atoms:
        facts["Point masses"] = describe_point_masses(dist.atoms)
    if not has_body(model_of(dist)):
        return [html.Facts(facts)]
    columns = component_columns(dist)
    rows = [
        [html.Cell(html.figure(value, _DIGITS)) for value in row]
        for row in zip(*columns.values(), strict=True)
    ]
    return [html.Facts(facts), html.Table(list(columns), rows)]


def fit_view(fit: Fit, origin: Provenance, rows: str) -> str:
    """`rows` describes its data."""
    return html.view(
        [
            html.Heading(describe_model(fit)),
            html.Paragraph(rows),
            *_parameter_blocks(fit),
            html.Bullets(origin.notes),
            html.Bullets(origin.warnings, alert=True),
        ]
    )


def draws_view(draws: Draws) -> str:
    """The single numbers among the parameters of a bootstrap or a posterior."""
    rows = []
    for name, parameter in draws.parameters.items():
        values = parameter.to_numpy()
        values = values[~np.isnan(values)]
        if set(parameter.dims) <= {"chain", "draw"} and values.size:
            low, median, high = map(html.figure, interval_of(values, probability=0.9))
            rows.append([html.Cell(text) for text in (str(name), median, low, high)])
    blocks: list[html.Block] = [html.Heading(repr(draws).strip("<>"))]
    if rows:
        blocks.append(html.Table(["parameter", "median", "5%", "95%"], rows))
    return html.view([*blocks, html.Bullets(warnings_of(draws), alert=True)])
