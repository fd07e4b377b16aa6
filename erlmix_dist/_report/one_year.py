"""Next year's figures, and the past years beside them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from erlmix_dist import plots, risk, treaty
from erlmix_dist._report.pictures import picture
from erlmix_dist._report.request import Request, needs_a_year
from erlmix_dist._report.subject import Subject
from erlmix_dist._report.tables import headed, rounded, table
from erlmix_dist._support.html import Block, Heading, Paragraph, Pictures
from erlmix_dist._support.warnings import UndefinedWarning, silence, warn
from erlmix_dist._totals.layers import Layer
from erlmix_dist._totals.sums import compound

# The page mentions hidden losses if the rate implies more than this many for each one in the data.
_RATIO_WORTH_MENTIONING = 1.001
_EVERYTHING = Layer(0, math.inf)
_MOST_PICTURES = 6


@dataclass(frozen=True, eq=False)
class Year:
    """A year with a known count. Each part is computed when it is first used."""

    subject: Subject
    request: Request
    count: Any  # a SciPy distribution, perhaps with parameters for each draw
    on_count: str  # where that came from, as a sentence

    @classmethod
    def of(cls, subject: Subject, request: Request) -> Year | None:
        """None if there is no count, or if the claims' dates give none and nothing needs one."""
        if request.fits_count:
            return cls._with_fitted_count(subject, request)
        if request.years is not None:
            return cls._with_past_rate(subject, request, request.years)
        if request.count is None:
            return None
        return cls(subject, request, request.count, f"{_moments(request.count)}, as was given.")

    @classmethod
    def _with_fitted_count(cls, subject: Subject, request: Request) -> Year | None:
        try:
            count = treaty.fit_count(subject.model, **request.exposures)
        except ValueError as error:
            if any(request.exposures.values()) or any(map(needs_a_year, request.layers)):
                raise
            warn(f"No year is priced, for want of a count. {error}", UndefinedWarning)
            return None
        assert subject.data is not None
        with silence():
            past = treaty.experience(subject.data, _EVERYTHING, **request.exposures)["count"]
        words = _moments(count)
        if np.ptp(subject.data.lower):
            words += ", with those that their deductibles will hide"
        words += f". Past years recorded {rounded(past.mean(), 3)} on average."
        return cls(subject, request, count, words)

    @classmethod
    def _with_past_rate(cls, subject: Subject, request: Request, years: float) -> Year:
        assert subject.data is not None
        rates = np.asarray(treaty.yearly_rate(subject.model, years, data=subject.data))
        count = stats.poisson(rates if rates.ndim else float(rates))  # a rate for each draw
        rate = np.median(rates)
        source = f"the {subject.data.n:,} in {years:g} {'year' if years == 1 else 'years'}"
        if rate * years > _RATIO_WORTH_MENTIONING * subject.data.n:
            source += ", and those that their own bounds hid"
        return cls(subject, request, count, f"A year has {rounded(rate)} claims, from {source}.")

    @cached_property
    def annual(self) -> treaty.Annual:
        return treaty.annual(self.count, self.subject.model, self.request.layers)

    @cached_property
    def figures(self) -> pd.DataFrame:
        """`Annual.table`."""
        return self.annual.table()

    @property
    def is_dated(self) -> bool:
        return self.subject.data is not None and self.subject.data.years is not None

    @cached_property
    def past(self) -> pd.DataFrame:
        """`treaty.experience` of the layers, for dated claims."""
        assert self.subject.data is not None
        exposures = self.request.exposures
        return treaty.experience(
            self.subject.data, self.request.layers, model=self.annual, **exposures
        )

    def layer_prices(self, for_one_claim: pd.DataFrame) -> pd.DataFrame:
        """`figures`, with each layer's `rate_on_line` and any `burning_cost`."""
        frame = self.figures.copy()
        limits = np.array([layer.limit for layer in self.request.layers])
        for column in self.figures.filter(like="premium"):
            with np.errstate(invalid="ignore"):
                rates = np.where(limits < np.inf, frame[column] / limits, np.nan)
            frame[column.replace("premium", "rate_on_line")] = rates
        if not self.is_dated:
            mean_count = np.median(self.count.mean())
            return frame.join(mean_count * for_one_claim.filter(like="burning_cost"))
        last_year = self.past.iloc[-1].drop("count", level=0).unstack()
        frame["burning_cost"] = last_year["burning_cost"]
        if "burning_cost_lower" in last_year:
            frame["burning_cost_at_least"] = last_year["burning_cost_lower"]
        return frame

    def blocks(self, layer_prices: pd.DataFrame | None) -> list[Block]:
        """All but the layers' prices, which are on the first page."""
        blocks: list[Block] = []
        if self.is_dated:
            blocks += self._past_years()
        if layer_prices is not None:
            blocks += self._layers(layer_prices.copy())
        return blocks + self._totals()

    @cached_property
    def _gross(self) -> Any:
        if self.request.layers:
            return self.annual.gross
        return compound(self.count, self.subject.model)

    @cached_property
    def _past_totals(self) -> pd.DataFrame:
        """Each past year's count, and the least that its claims came to at next year's level."""
        assert self.subject.data is not None
        with silence():  # the smaller losses that went unrecorded are not priced either
            past = treaty.experience(self.subject.data, _EVERYTHING, **self.request.exposures)
        totals = past[str(_EVERYTHING)]
        least = totals.get("paid_lower", totals.paid)
        return pd.DataFrame(
            {"claims": past["count"], "total": totals.paid, "total_at_least": least}
        )

    def _past_years(self) -> list[Block]:
        frame = self._past_totals.copy()
        modelled = getattr(self._gross, "predictive", self._gross)
        frame["total: percentile"] = frame.total.dropna().map(modelled.cdf)
        for name in map(str, self.request.layers):
            past = self.past[name]
            frame[name] = past.paid
            frame[f"{name}_at_least"] = past.get("paid_lower", past.paid)
            frame[f"{name}: percentile"] = past.percentile
        if not frame.total.isna().any():
            frame = frame.drop(columns=frame.filter(like="_at_least").columns)
        percentiles = frame.filter(like=": percentile").columns
        frame[percentiles] = frame[percentiles].round(2)
        shown = table("past_years", frame, shares=list(percentiles))
        images = {}
        for layer in self.request.layers[:_MOST_PICTURES]:
            plot = partial(plots.experience, model=self.annual, **self.request.exposures)
            caption = f"What {layer} would have paid, against the model's band for a year."
            with silence():  # the table has given any warning
                images[caption] = picture(partial(plot, self.subject.data, layer))
        return [
            Heading("Past years against the model"),
            Paragraph(
                "Each year is at next year's level. Its percentile is its place among the model's "
                "years, so the percentiles should be spread evenly, and show no trend."
            ),
            shown._replace(head=[name.rpartition(": ")[2] for name in shown.head]),
            Pictures(images),
        ]

    def _layers(self, frame: pd.DataFrame) -> list[Block]:
        headings = {"expected_loss": "expected loss", "burning_cost": "burning cost"}
        headings["sd"] = "standard deviation"
        chances = {"p_attach": "chance that it pays"}
        if self.is_dated:
            paid = [
                self.past[layer].get("paid_lower", self.past[layer].paid) for layer in frame.index
            ]
            frame["past_sd"] = [each.std() for each in paid]
            frame["past_share"] = [(each > 0).mean() for each in paid]
            headings["past_sd"] = "that of past years"
            chances["past_share"] = "past years that paid"
        if frame.p_exhaust.any():
            chances["p_exhaust"] = "chance that it is used up"
        return [
            Heading("The layers, for a year"),
            Paragraph(" ".join(map(_describe_annual_terms, self.request.layers))),
            table("layers_for_a_year", headed(frame, headings | chances), shares=chances.values()),
        ]

    def _totals(self) -> list[Block]:
        totals = {"gross": self._gross}
        words = "The gross is the sum of a year's claims, from the ground up."
        if self.request.layers:
            totals |= {"ceded": self.annual.ceded, "net": self.annual.net}
            words += " The layers take what is ceded, and the net is the rest."
        by_total = {name: risk.table(total, self.request.levels) for name, total in totals.items()}
        if self.is_dated:
            words += self._describe_worst_year()
        blocks: list[Block] = [Heading("A year's total"), Paragraph(words)]
        for measure in ("VaR", "TVaR"):
            columns = [
                headed(each, {measure: f"{name} {measure}"}) for name, each in by_total.items()
            ]
            frame = pd.concat(columns, axis=1).rename_axis("level")
            blocks.append(table(f"year_{measure.lower()}", frame, shares=["level"]))
        return blocks

    def _describe_worst_year(self) -> str:
        past = self._past_totals
        worst = past.total_at_least.idxmax()
        amount = rounded(past.total_at_least[worst])
        if np.isnan(past.total[worst]):
            amount = f"at least {amount}"
        return f" The worst of the {len(past)} past years was {worst}, with a gross of {amount}."


def _moments(count: Any) -> str:
    mean, variance = (float(np.median(moment)) for moment in count.stats())
    spread = rounded(variance**0.5, 2)
    return f"Next year should bring {rounded(mean, 3)} claims, give or take {spread}"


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
