"""The report's checks of a fit: its plots, and the usual curves beside it."""

import base64
import io
from collections.abc import Callable
from functools import partial
from typing import Any

from matplotlib import style
from matplotlib.figure import Figure

from erlmix_dist import diagnostics, plots
from erlmix_dist._results.draws import Draws
from erlmix_dist._results.fit import Fit, provenance
from erlmix_dist._support.html import Block, Cell, Paragraph, Pictures, Table, figure
from erlmix_dist._support.warnings import UndefinedWarning, warn

_FOLDS = 5


def sections(fit: Fit, draws: Draws | None) -> dict[str, list[Block]]:
    """A fit with no data has nothing to be compared on."""
    found: dict[str, list[Block]] = {"Plots": [_pictures(fit, draws)]}
    return found if fit.data is None else found | {"Beside the usual curves": _comparison(fit)}


def _picture(draw: Callable[..., Any]) -> str:
    """A raster, because the points of a vector drawing would list the claims."""
    with style.context("default"):
        canvas, file = Figure(figsize=(4.8, 3.5), layout="constrained"), io.BytesIO()
        draw(ax=canvas.subplots())
        canvas.savefig(file, format="png", dpi=150, metadata={"Software": None})
    return base64.b64encode(file.getvalue()).decode()


def _pictures(fit: Fit, draws: Draws | None) -> Pictures:
    panels: dict[str, Callable[..., Any]] = {
        "The body: how common each size of loss is.": plots.density,
        "The tail: the chance of a loss above each amount.": partial(plots.survival, log=True),
        "The mean amount by which a loss passes each retention.": plots.mean_excess,
        "VaR at each level.": partial(plots.risk_curve, draws=draws),
    }
    if fit.data is not None:
        panels["The dots lie on the line where the fit follows the data."] = plots.qq
    if len(provenance(fit).profile) > 1:
        panels["The thresholds that were tried for the tail."] = plots.threshold_profile
    elif fit.data is not None:
        panels["The same for probabilities, which shows the body best."] = plots.pp
    return Pictures({caption: _picture(partial(plot, fit)) for caption, plot in panels.items()})


def _comparison(fit: Fit) -> list[Block]:
    try:
        table = diagnostics.compare(fit, rivals=True, folds=min(_FOLDS, fit.n))
    except ValueError as error:
        warn(f"The usual curves could not be compared: {error}", UndefinedWarning)
        return [Paragraph("They could not be compared: see the warnings.")]
    gains = table.held_out - table.held_out.iloc[0]
    ahead = gains.index[gains > 0].tolist()
    verdict = (
        f"These curves did better than this fit: {', '.join(ahead)}. A gap below 2 says little."
    )
    verdict = verdict if ahead else "No curve did better than this fit."
    verdict = "That failed for this fit." if gains.isna().all() else verdict
    rows = [
        [
            Cell("this fit" if place == 0 else name),
            Cell(f"{row.n_parameters:.0f}"),
            Cell(f"{gains[name]:+,.1f}" if 0 < abs(gains[name]) < 1e18 else figure(gains[name])),
            *(Cell(f"{value:,.1f}") for value in (row.aic, row.bic)),
            Cell(figure(row.ks, 2)),
        ]
        for place, (name, row) in enumerate(table.iterrows())
    ]
    return [
        Paragraph(
            "Each curve has the same deductibles, limits and point masses. Each was fitted to four "
            "fifths of the claims and scored on the rest, in turn. The held-out figure is that "
            f"log-likelihood less this fit's, so higher is better. {verdict} Lower is better for "
            "AIC, BIC and KS, the largest gap to the data's own distribution."
        ),
        Table(["model", "parameters", "held out", "AIC", "BIC", "KS"], rows),
    ]
