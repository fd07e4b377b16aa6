"""The first page: what was priced, the prices, and one picture."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

from erlmix_dist._data.observations import Observations, reading_of
from erlmix_dist._report.one_claim import on_adjustment
from erlmix_dist._report.one_year import Year
from erlmix_dist._report.pictures import picture
from erlmix_dist._report.request import Request
from erlmix_dist._report.subject import Subject
from erlmix_dist._report.tables import headed, table
from erlmix_dist._support.html import Beside, Block, Heading, Paragraph, Pictures
from erlmix_dist._totals.layers import has_annual_terms
from erlmix_dist.plots._priced_tail import priced_tail

_PICTURE_INCHES = (4.8, 3.3)
# An amount may be a policy limit if few claims reach it, and many of those stop on it.
_HIGH_SHARE = 0.1
_STOPPING_SHARE = 0.25


def describe_claims(count: int, data: Observations | None, window: tuple[float, float]) -> str:
    """Such as "2,167 claims of 1 or more, from 1980 to 1990"."""
    lower, upper = window
    words = f"{count:,} claims"
    if upper < np.inf:
        words += f" of {lower:,.10g} to {upper:,.10g}"
    elif lower > 0 and data is not None and np.ptp(data.lower) > 0:
        words += ", each above its own threshold"
    elif lower > 0:
        words += f" of {lower:,.10g} or more"
    if data is None:
        return words
    if data.years is not None:
        first, last = data.years.min(), data.years.max()
        words += f", from {first}" if first == last else f", from {first} to {last}"
    reading = reading_of(data)
    if reading is not None and (to_year := reading.options.get("to_year")):
        words += f", trended to {to_year:g}"
    elif data.years is not None:
        words += ", with no trend applied"
    return words


def describe_unit(unit: str | None) -> str:
    """A sentence on the amounts."""
    unit = "the claims' own unit" if unit is None else unit
    return f"Amounts are in {unit}, and are taken as whole losses, before any deductible or limit."


def introduction(subject: Subject, request: Request, year: Year | None, unit: str | None) -> Block:
    """What was priced, from what, and in what unit."""
    count = len(request.layers)
    priced = {0: "The size of a claim is", 1: "One layer is"}.get(count, f"{count} layers are")
    if subject.fit is None:
        source = "a model's draws, with no claims at hand to check them against"
    else:
        window = (subject.dist.lower, subject.dist.upper)
        source = describe_claims(subject.fit.n, subject.data, window)
    sentences = [f"{priced} priced from {source}.", describe_unit(unit)]
    if year is not None:
        sentences.append(year.on_count)
    return Paragraph(" ".join(sentences))


def layer_blocks(subject: Subject, year: Year | None, prices: pd.DataFrame) -> list[Block]:
    """`prices` are for a year if there is one, and otherwise for one claim."""
    if year is None:
        headings = {"expected_loss": "price for each claim", "burning_cost": "burning cost"}
        words = (
            "The price is the mean payment on one claim, with no loading. A year's price, and a "
            "rate on line, need the claims' dates or a yearly count."
        )
    else:
        headings = {"premium": "price for a year", "rate_on_line": "rate on line"}
        words = "The price is the pure premium, with no loading."
        if not np.allclose(prices.premium, prices.expected_loss, rtol=1e-9, atol=0):
            headings["expected_loss"] = "expected loss"
            words += " With the reinstatement premiums, it pays for the expected loss."
        headings["burning_cost"] = "burning cost"
        words += _on_burning_cost(year) if "burning_cost" in prices else ""
    if year is None or not year.is_dated:
        words += on_adjustment(subject.data)
    if year is not None and subject.draws is not None and not year.request.fits_count:
        words += " The intervals allow for doubt about the size of claims, but not their number."
    return [
        table("prices", headed(prices, headings), shares=["rate on line"])._replace(is_main=True),
        Paragraph(f"{words} {subject.describe_intervals()}", is_minor=True),
    ]


def _on_burning_cost(year: Year) -> str:
    if year.is_dated:
        return " The burning cost is what the layer would have paid in past years, on average."
    words = " The burning cost is the claims' own mean payment, for a year's number of them"
    if any(map(has_annual_terms, year.request.layers)):
        words += ", before annual terms"
    return f"{words}."


def tail_blocks(
    subject: Subject, request: Request, measures: pd.DataFrame, unit: str | None
) -> list[Block]:
    """VaR and TVaR, beside the picture."""
    words = "A claim stays within VaR at that level. TVaR is the mean of those beyond it."
    if not request.layers:
        words += f" {subject.describe_intervals()}"
    plot = partial(priced_tail, subject.dist, subject.data, subject.draws, request.layers, unit)
    caption = "The tail, and the layers on it." if request.layers else "The tail."
    figures: list[Block] = [
        Heading("One large claim"),
        table("var_and_tvar", measures, shares=["level"]),
        Paragraph(words, is_minor=True),
    ]
    return [Beside(figures, [Pictures({caption: picture(plot, _PICTURE_INCHES)})])]


def on_likely_limits(data: Observations | None, mass_amounts: Iterable[float]) -> list[str]:
    """Any sentence on high amounts at which many claims stop, if none is declared censored."""
    if data is None or (data.left != data.right).any():
        return []
    suspects = []
    for amount in mass_amounts:
        reaching = data.counts @ (data.left >= amount)
        stopping = data.counts @ (data.left == amount)
        if reaching <= _HIGH_SHARE * data.n and stopping >= _STOPPING_SHARE * reaching:
            suspects.append(f"{amount:,.10g}")
    if not suspects:
        return []
    return [
        f"Many of the largest claims stop at exactly {' or '.join(suspects)}, and are taken to be "
        "whole losses. If policy limits capped them, these prices are far too low: name the limits "
        "when the claims are read."
    ]


def on_infinite_means(measures: pd.DataFrame) -> tuple[list[str], list[str]]:
    """Any sentence on an infinite TVaR, and any on one whose interval alone has no end."""
    steady = "VaR and the prices of limited layers stay finite."
    if np.isinf(measures.TVaR).any():
        return [f"The tail is so heavy that a claim has no finite mean, nor TVaR. {steady}"], []
    if np.isinf(measures.get("TVaR_upper", 0.0)).any():
        doubt = (
            "The claims cannot rule out a tail with no finite mean, so TVaR's interval has no end."
        )
        return [], [f"{doubt} {steady}"]
    return [], []
