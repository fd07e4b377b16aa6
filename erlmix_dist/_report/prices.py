"""The report's prices, for one loss and for a year."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from erlmix_dist import risk, treaty
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._report.request import Request
from erlmix_dist._results.draws import Draws, estimate_of, with_intervals
from erlmix_dist._results.fit import Fit
from erlmix_dist._results.pricing import Pricer
from erlmix_dist._support.html import Block, Heading, Paragraph, Table, figure, table_of
from erlmix_dist._support.types import Floats, SciPyDistribution
from erlmix_dist._support.warnings import silence
from erlmix_dist._totals.layers import Layer
from erlmix_dist._totals.sums import compound

_INTERVAL = 0.9  # as in the tables of `risk`, and as the page's words say
# The page mentions hidden losses if the rate implies more than this many for each one in the data.
_RATIO_WORTH_MENTIONING = 1.001

_GROUND_UP = (
    "A loss is counted from the ground up: no policy's own deductible is taken off, and no "
    "policy's own limit caps it. Layers attach to that amount."
)
_HEADINGS = {
    "limit_factor": "limit factor",
    "expected_loss": "expected loss",
    "p_attach": "chance that it pays",
    "p_exhaust": "chance that it is used up",
    "premium": "pure premium",
    "infinite_share": "share of draws with no finite mean",
}


def sections(fit: Fit, draws: Draws | None, request: Request) -> dict[str, list[Block]]:
    """The sections by their titles: one for a loss, and one for a year if there is a count."""
    by_title = {"Prices for one loss": _one_loss(fit, draws, request)}
    if request.prices_a_year:
        by_title["Prices for a year"] = _one_year(fit, draws, request)
    return by_title


def _one_loss(fit: Fit, draws: Draws | None, request: Request) -> list[Block]:
    model = fit if draws is None else draws
    blocks: list[Block] = [Paragraph(f"{_GROUND_UP} {_describe_intervals(draws)}")]
    blocks += _var_and_tvar(fit, model, request.levels)
    blocks += _limit_factors(fit, model, np.asarray(request.limits))
    if request.layers:
        blocks += [
            Heading("Layers"),
            Paragraph("What each pays on one loss, before any annual terms."),
            _table(_layers_for_one_loss(fit, draws, request.layers)),
        ]
    return blocks


def _describe_intervals(draws: Draws | None) -> str:
    if draws is None:
        return "There are no intervals, because no draws were made."
    is_posterior = hasattr(draws, "idata")  # its class would import PyMC
    if is_posterior:
        return "Each figure is a posterior median, with its 90% interval beneath it."
    return (
        f"Beneath each figure is its 90% interval, from fitting {len(inner_model(draws)):,} "
        "resamples of the claims afresh."
    )


def _var_and_tvar(fit: Fit, model: Fit | Draws, levels: Floats) -> list[Block]:
    """The model's figures, beside those of the data if the fit has them."""
    frame = risk.table(model, levels)
    if fit.data is not None:
        with silence():  # the page says "unknown" where the data cannot tell
            empirical = risk.table(fit.data, levels)
        frame = frame.join(empirical.add_suffix(" in the data"))
    return [
        Heading("VaR and TVaR"),
        Paragraph(
            "VaR is the amount that a loss stays within at that level. TVaR is the mean of the "
            "losses beyond that level."
        ),
        _table_by_level(frame),
    ]


def _limit_factors(fit: Fit, model: Fit | Draws, limits: Floats) -> list[Block]:
    frame = risk.limit_factors(model, limits).droplevel("deductible")
    credit_columns = frame.filter(like="deductible_credit").columns
    frame = frame.drop(columns=credit_columns)
    labels = pd.Index([f"{limit:,.10g}" for limit in frame.index], name="limit")

    payment = "the mean loss when capped at the limit"
    if fit.dist.lower:
        payment += f", less the first {fit.dist.lower:,.10g}"
    return [
        Heading("Limit factors"),
        Paragraph(
            f"The payment is {payment}. The factor is its ratio to the payment at the lowest limit."
        ),
        _table(frame.set_axis(labels)),
    ]


def _layers_for_one_loss(fit: Fit, draws: Draws | None, layers: Sequence[Layer]) -> pd.DataFrame:
    """A row for each layer, with intervals if there are draws."""
    columns = {name: values[0] for name, values in _price_layers(fit, layers).items()}
    if draws is not None:
        # A bootstrap's intervals go around the fit's figures, and a posterior's around its medians.
        estimates = {} if estimate_of(draws) is None else columns
        columns = with_intervals(_price_layers(draws, layers), estimates, _INTERVAL)
    labels = pd.Index([str(layer) for layer in layers], name="layer")
    return pd.DataFrame(columns, labels)


def _price_layers(model: Fit | Draws, layers: Sequence[Layer]) -> dict[str, Floats]:
    """The expected loss and the chance of paying, with shape (draws, layers). A fit is one draw."""
    attachments = np.array([layer.attachment for layer in layers])
    limits = np.array([layer.limit for layer in layers])
    pricer = Pricer(model)
    prices = {
        "expected_loss": pricer.layer(attachments, attachments + limits),
        "p_attach": pricer.survival(attachments),
    }
    pricer.report()
    return prices


def _one_year(fit: Fit, draws: Draws | None, request: Request) -> list[Block]:
    model = fit if draws is None else draws
    count, introduction = _yearly_count(fit, model, request)
    introduction += (
        " These totals are also from the ground up, so they are not what the policies pay."
    )
    if draws is not None and not request.fits_count:
        introduction += (
            " The intervals allow for doubt about the size of losses, not about their number."
        )
    blocks: list[Block] = [Paragraph(introduction)]

    if request.layers:
        year = treaty.annual(count, model, request.layers)
        terms = " ".join(map(_describe_annual_terms, request.layers))
        blocks += [
            Heading("Layers"),
            Paragraph(
                f"{terms} The pure premium, with the expected reinstatement premiums, equals the "
                "expected loss. It has no loading."
            ),
            _table(year.table()),
        ]
        totals = {
            "Gross: before the layers": year.gross,
            "Ceded to the layers": year.ceded,
            "Net: gross less ceded": year.net,
        }
    else:
        totals = {"The year's total": compound(count, model)}
    for title, total in totals.items():
        blocks += [Heading(title), _table_by_level(risk.table(total, request.levels))]
    return blocks


def _yearly_count(fit: Fit, model: Fit | Draws, request: Request) -> tuple[SciPyDistribution, str]:
    """The distribution of the number of losses in a year, and a sentence on where it came from."""
    years = request.years
    count: Any = request.count  # `SciPyDistribution` does not declare `stats`
    if request.fits_count:
        count = treaty.fit_count(
            fit, exposure=request.exposure, next_exposure=request.next_exposure
        )
        mean, variance = map(figure, count.stats())
        return count, f"Next year's number of losses has mean {mean} and variance {variance}."
    if years is None:
        mean, variance = map(figure, count.stats())
        return count, (
            f"The yearly number of losses was given, with mean {mean} and variance {variance}."
        )

    rates = np.asarray(treaty.yearly_rate(model, years, data=fit.data))  # one for each draw
    count = stats.poisson(rates if rates.ndim else float(rates))
    median_rate = np.median(rates)
    unit = "year" if years == 1 else "years"
    source = f"the {fit.n:,} in {years:g} {unit} of data"
    if median_rate * years > _RATIO_WORTH_MENTIONING * fit.n:
        source += ", and those that the rows' own bounds hid"
    return count, (
        f"The yearly number of losses is Poisson with mean {figure(median_rate)}, from {source}."
    )


def _describe_annual_terms(layer: Layer) -> str:
    terms = []
    if layer.aggregate_deductible:
        terms.append(f"an aggregate deductible of {layer.aggregate_deductible:,.10g}")
    if layer.aggregate_limit < math.inf:
        terms.append(f"an aggregate limit of {layer.aggregate_limit:,.10g}")
    if layer.reinstatements is not None:
        rates = ", ".join(f"{100 * rate:g}%" for rate in layer.reinstatements)
        terms.append(f"reinstatements at {rates}" if rates else "no reinstatement")
    return f"{layer} has {' and '.join(terms) or 'no annual limit'}."


def _table(frame: pd.DataFrame) -> Table:
    """A frame of prices, with headings that need no knowledge of the package."""
    if "infinite_share" in frame:
        frame = frame.assign(infinite_share=frame.infinite_share.map("{:.1%}".format))
    table = table_of(frame)
    return table._replace(head=[_HEADINGS.get(name, name) for name in table.head])


def _table_by_level(frame: pd.DataFrame) -> Table:
    """As `_table`, for a frame whose rows are confidence levels, which it shows in percent."""
    labels = pd.Index([f"{100 * level:.10g}%" for level in frame.index], name="level")
    return _table(frame.set_axis(labels))
