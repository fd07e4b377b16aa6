"""The report's checks of a fit: its plots, and the usual curves beside it."""

import base64
import io
from collections.abc import Callable
from functools import partial

import pandas as pd
from matplotlib import style
from matplotlib.figure import Figure

from erlmix_dist import diagnostics, plots
from erlmix_dist._results.draws import Draws
from erlmix_dist._results.fit import Fit, provenance
from erlmix_dist._support.html import Block, Cell, Paragraph, Pictures, Table, figure
from erlmix_dist._support.warnings import UndefinedWarning, warn

_Plot = Callable[..., object]  # a function of `plots`, which takes a fit and `ax`

_FOLDS = 5  # the page's "four fifths" goes with this
_PICTURE_INCHES = (4.8, 3.5)
_PICTURE_DPI = 150
_TOO_LARGE_TO_WRITE_OUT = 1e18  # from here on, `figure` uses an exponent


def sections(fit: Fit, draws: Draws | None) -> dict[str, list[Block]]:
    """The sections by their titles. A fit with no data gets plots, but no comparison."""
    by_title: dict[str, list[Block]] = {"Plots": [_pictures(fit, draws)]}
    if fit.data is not None:
        by_title["Beside the usual curves"] = _comparison(fit)
    return by_title


def _pictures(fit: Fit, draws: Draws | None) -> Pictures:
    panels: dict[str, _Plot] = {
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
    return Pictures({caption: _picture(plot, fit) for caption, plot in panels.items()})


def _picture(plot: _Plot, fit: Fit) -> str:
    """A PNG in base 64. It is a raster, because a vector drawing's points would list the claims."""
    file = io.BytesIO()
    with style.context("default"):
        canvas = Figure(figsize=_PICTURE_INCHES, layout="constrained")
        plot(fit, ax=canvas.subplots())
        canvas.savefig(file, format="png", dpi=_PICTURE_DPI, metadata={"Software": None})
    return base64.b64encode(file.getvalue()).decode()


def _comparison(fit: Fit) -> list[Block]:
    try:
        scores = diagnostics.compare(fit, rivals=True, folds=min(_FOLDS, fit.n))
    except ValueError as error:
        warn(f"The usual curves could not be compared: {error}", UndefinedWarning)
        return [Paragraph("They could not be compared: see the warnings.")]
    gains = scores.held_out - scores.held_out.iloc[0]  # the first row is this fit
    labels = ["this fit", *scores.index[1:]]
    rows = [
        _comparison_row(label, row, gains[name])
        for label, (name, row) in zip(labels, scores.iterrows(), strict=True)
    ]
    return [
        Paragraph(
            "Each curve has the same deductibles, limits and point masses. Each was fitted to four "
            "fifths of the claims and scored on the rest, in turn. The held-out figure is that "
            f"log-likelihood less this fit's, so higher is better. {_verdict(gains)} Lower is "
            "better for AIC, BIC and KS, the largest gap to the data's own distribution."
        ),
        Table(["model", "parameters", "held out", "AIC", "BIC", "KS"], rows),
    ]


def _verdict(gains: pd.Series) -> str:
    """A sentence on each curve's held-out log-likelihood less the fit's."""
    if gains.isna().all():
        return "That failed for this fit."
    better = gains.index[gains > 0].tolist()
    if not better:
        return "No curve did better than this fit."
    return f"These curves did better than this fit: {', '.join(better)}. A gap below 2 says little."


def _comparison_row(label: str, scores: pd.Series, gain: float) -> list[Cell]:
    shown_gain = f"{gain:+,.1f}" if 0 < abs(gain) < _TOO_LARGE_TO_WRITE_OUT else figure(gain)
    return [
        Cell(label),
        Cell(f"{scores.n_parameters:.0f}"),
        Cell(shown_gain),
        Cell(f"{scores.aic:,.1f}"),
        Cell(f"{scores.bic:,.1f}"),
        Cell(figure(scores.ks, digits=2)),
    ]
