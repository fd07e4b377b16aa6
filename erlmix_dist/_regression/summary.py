"""A regression as text and as HTML."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from erlmix_dist._regression.predictor import Predictor
from erlmix_dist._results.summary import describe_notes, describe_point_masses
from erlmix_dist._results.views import criteria_of
from erlmix_dist._support import html
from erlmix_dist._support.types import Floats

_TITLE = "Severity regression, loss = exp(x'b) Z"
_TITLES = ("coef", "std err", "z", "P>|z|", "relativity", "[0.025", "0.975]")
_COLUMN = 11  # characters
_MASSES_SHOWN = 3
_ODDS_TITLE = "What each term multiplies the odds of a point mass by, with 95% intervals"


def _facts(regression: Any, predictor: Predictor, rows: str) -> dict[str, str]:
    facts = {"Formula": regression.formula}
    if offset := predictor.design.offset:
        facts["Offset"] = "given for each row" if offset is True else offset
    return facts | {"Data": rows}


def _masses(regression: Any, predictor: Predictor) -> dict[str, str]:
    if not regression.atoms:
        return {}
    where = "" if predictor.mass_effects is None else " in the average row"
    return {f"Point masses{where}": describe_point_masses(regression.atoms)}


def odds_table(predictor: Predictor, errors: Floats | None) -> pd.DataFrame | None:
    """The terms' effects on the likeliest point masses, as text. None if there are none."""
    masses = predictor.shapes.masses
    if masses is None or predictor.mass_effects is None or errors is None:
        return None
    half_widths = stats.norm.ppf(0.975) * errors
    columns = {}
    for mass in np.sort(np.argsort(-masses.log_probabilities[0])[:_MASSES_SHOWN]):
        effects = predictor.mass_effects[0, :, mass]
        half_width = half_widths[:, mass]
        with np.errstate(over="ignore"):
            figures = np.exp([effects, effects - half_width, effects + half_width]).T
        cells = [f"{odds:.4g} ({low:.4g} to {high:.4g})" for odds, low, high in figures]
        columns[f"at {masses.mass_amounts[0, mass]:,.10g}"] = cells
    table = pd.DataFrame(columns, index=list(predictor.design.names))
    return table.drop(index="Intercept", errors="ignore")


def unpooled_terms(table: pd.DataFrame, predictor: Predictor) -> pd.DataFrame:
    """The coefficients, less those of pooled factors, whose levels have tables of their own."""
    is_pooled = np.zeros(len(table), bool)
    for factor in predictor.design.pooled:
        is_pooled |= factor.contrasts.any(axis=0)
    return table if is_pooled.all() else table[~is_pooled]


def _level_tables(regression: Any, predictor: Predictor) -> dict[str, pd.DataFrame]:
    """Each pooled factor's levels, by the table's title."""
    tables = {}
    for factor in predictor.design.pooled:
        table = regression.credibility.loc[factor.column]
        title = (
            f"Credibility of {factor.column}, whose levels' log scales have a spread of "
            f"{table.spread.iloc[0]:.3g}. Relativities are to the typical level. The "
            "intercept above is not: by default it is the first level's"
        )
        tables[title] = table.drop(columns="spread").rename_axis(factor.column)
    return tables


def summarise(regression: Any, predictor: Predictor, rows: str, odds: pd.DataFrame | None) -> str:
    """`rows` describes its data."""
    table = unpooled_terms(regression.coefficients, predictor)
    width = max(map(len, table.index))
    head = " " * width + "".join(f"{title:>{_COLUMN}}" for title in _TITLES)
    rule = "=" * len(head)
    ending = "converged" if regression.converged else "DID NOT CONVERGE"
    lines = [f"{_TITLE}, from em.fit_regression", rule]
    lines += [f"{name}: {fact}" for name, fact in _facts(regression, predictor, rows).items()]
    lines.append(
        f"Log-likelihood {regression.loglik:,.2f}, AIC {regression.aic:,.2f}, "
        f"BIC {regression.bic:,.2f} ({regression.n_parameters} parameters), {ending}"
    )
    lines += [rule, head, "-" * len(head)]
    for name, (estimate, se, *relativities) in table.iterrows():
        z_score = np.divide(estimate, se)
        p_value = 2 * stats.norm.sf(abs(z_score))
        cells = [f"{estimate:#.4g}", f"{se:#.3g}", f"{z_score:.2f}", f"{p_value:.3f}"]
        cells += [f"{value:#.4g}" for value in relativities]
        lines.append(f"{name:<{width}}" + "".join(f"{cell:>{_COLUMN}}" for cell in cells))
    lines.append(rule)
    for title, levels in _level_tables(regression, predictor).items():
        lines += [
            textwrap.fill(f"{title}:", len(rule)),
            levels.to_string(float_format="{:.3f}".format),
            rule,
        ]
    lines += [f"{name}: {fact}" for name, fact in _masses(regression, predictor).items()]
    if odds is not None:
        lines += [f"{_ODDS_TITLE}:", odds.to_string()]
    return "\n".join([*lines, *describe_notes(predictor.origin.notes)])


def regression_view(
    regression: Any, predictor: Predictor, rows: str, odds: pd.DataFrame | None
) -> str:
    """The same for a notebook."""
    facts = _facts(regression, predictor, rows) | _masses(regression, predictor)
    ends = {"lower": "relativity_lower", "upper": "relativity_upper"}
    parts: list[Any] = [
        html.Heading(f"{_TITLE}, with 95% intervals"),
        html.Facts(facts | criteria_of(regression)),
        html.table_of(unpooled_terms(regression.coefficients, predictor).rename(columns=ends)),
    ]
    for title, levels in _level_tables(regression, predictor).items():
        parts += [html.Heading(title), html.table_of(levels.rename(columns=ends))]
    if odds is not None:
        parts += [html.Heading(_ODDS_TITLE), html.table_of(odds.rename_axis("term"))]
    return html.view([*parts, html.Bullets(predictor.origin.notes)])
