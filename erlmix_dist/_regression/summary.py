"""A regression as text and as HTML."""

from typing import Any

import numpy as np
from scipy import stats

from erlmix_dist._regression.prediction import Predictor
from erlmix_dist._results.summary import describe_notes, describe_point_masses
from erlmix_dist._results.views import criteria_of
from erlmix_dist._support import html


def summarise(regression: Any, predictor: Predictor, rows: str) -> str:
    """`rows` describes its data."""
    table, offset = regression.coefficients, predictor.design.offset
    width = max(map(len, table.index))
    titles = ("coef", "std err", "z", "P>|z|", "relativity", "[0.025", "0.975]")
    head = " " * width + "".join(f"{title:>11}" for title in titles)
    lines = [
        "Severity regression, loss = exp(x'b) Z, from em.fit_regression",
        "=" * len(head),
        f"Formula: {regression.formula}",
        *([f"Offset: {'given for each row' if offset is True else offset}"] if offset else []),
        f"Data: {rows}",
        f"Log-likelihood {regression.loglik:,.2f}, AIC {regression.aic:,.2f}, "
        f"BIC {regression.bic:,.2f} ({regression.n_parameters} parameters), "
        + ("converged" if regression.converged else "DID NOT CONVERGE"),
        "=" * len(head),
        head,
        "-" * len(head),
    ]
    for name, (estimate, se, *relativities) in table.iterrows():
        z = np.divide(estimate, se)
        p_value = 2 * stats.norm.sf(abs(z))
        lines.append(
            f"{name:<{width}}{estimate:>#11.4g}{se:>#11.3g}{z:>11.2f}{p_value:>11.3f}"
            + "".join(f"{value:>#11.4g}" for value in relativities)
        )
    lines.append("=" * len(head))
    if atoms := regression.atoms:
        lines.append(f"Point masses: {describe_point_masses(atoms)}")
    return "\n".join([*lines, *describe_notes(predictor.origin.notes)])


def regression_view(regression: Any, predictor: Predictor, rows: str) -> str:
    """The same for a notebook."""
    facts = {"Formula": regression.formula, "Data": rows}
    if offset := predictor.design.offset:
        facts["Offset"] = "given for each row" if offset is True else offset
    if atoms := regression.atoms:
        facts["Point masses"] = describe_point_masses(atoms)
    ends = {"lower": "relativity_lower", "upper": "relativity_upper"}
    return html.view(
        [
            html.Heading("Severity regression, loss = exp(x'b) Z, with 95% intervals"),
            html.Facts(facts | criteria_of(regression)),
            html.table_of(regression.coefficients.rename(columns=ends)),
            html.Bullets(predictor.origin.notes),
        ]
    )
