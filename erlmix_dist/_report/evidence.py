"""The report's checks of a fit: its plots, and the usual curves beside it."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from erlmix_dist import diagnostics, plots
from erlmix_dist._report.cautions import in_plain_words
from erlmix_dist._report.pictures import picture
from erlmix_dist._report.tables import table
from erlmix_dist._results.fit import Fit, provenance
from erlmix_dist._support.html import Block, Heading, Paragraph, Pictures

_Plot = Callable[..., object]  # a function of `plots`, which takes a fit and `ax`

_FOLDS = 5  # the page's "fifth" goes with this


def blocks(fit: Fit) -> list[Block]:
    """A fit with no data gets plots, but no comparison."""
    if fit.data is None:
        return [_pictures(fit)]
    return [Heading("Beside the usual curves"), *_comparison(fit), _pictures(fit)]


def _pictures(fit: Fit) -> Pictures:
    panels: dict[str, _Plot] = {
        "The body: how common each size of loss is.": plots.density,
        "The mean amount by which a loss passes each retention.": plots.mean_excess,
    }
    if fit.data is not None:
        panels["The dots lie on the line where the fit follows the data."] = plots.qq
    if len(provenance(fit).profile) > 1:
        panels["The thresholds that were tried for the tail."] = plots.threshold_profile
    elif fit.data is not None:
        panels["The same for probabilities, which shows the body best."] = plots.pp
    return Pictures({caption: picture(partial(plot, fit)) for caption, plot in panels.items()})


def _comparison(fit: Fit) -> list[Block]:
    try:
        scores = diagnostics.compare(fit, rivals=True, folds=min(_FOLDS, fit.n))
    except ValueError as error:
        return [Paragraph(in_plain_words(f"They could not be compared. {error}"))]
    scores.index = pd.Index(["this fit", *scores.index[1:]], name="model")
    gaps = (scores - scores.iloc[0]).round(1)
    frame = pd.DataFrame(
        {
            "parameters": scores.n_parameters.astype(int),
            "held-out score": gaps.held_out,
            "AIC": gaps.aic,
            "BIC": gaps.bic,
            "largest gap": scores.ks,
        }
    )
    return [
        Paragraph(f"{_verdict(frame)} A difference below 2 says little."),
        table("usual_curves", frame, shares=["largest gap"]),
        Paragraph(
            "Each curve has the same deductibles, limits and exact amounts. The held-out score is "
            "its log-likelihood on each fifth of the claims, when fitted to the rest: higher is "
            "better. For AIC and BIC lower is better. All three are less this fit's own. The gap "
            "is to the claims' own distribution.",
            is_minor=True,
        ),
    ]


def _verdict(frame: pd.DataFrame) -> str:
    """A sentence for each measure."""
    advantages = {
        "On claims that it had not seen": frame["held-out score"],
        "By AIC": -frame["AIC"],
        "By BIC": -frame["BIC"],
    }
    sentences = []
    for measure, advantage in advantages.items():
        better = advantage.index[advantage > 0].tolist()
        if advantage.isna().all():
            sentences.append(f"{measure}, this fit could not be scored.")
        elif better:
            sentences.append(f"{measure}, this fit is beaten by: {', '.join(better)}.")
        else:
            sentences.append(f"{measure}, no curve beats this fit.")
    return " ".join(sentences)
