"""The report's prices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from erlmix_dist import risk, treaty
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._results.draws import Draws, estimate_of, with_intervals
from erlmix_dist._results.fit import Fit, provenance, require_fit
from erlmix_dist._results.pricing import Pricer
from erlmix_dist._support import checks
from erlmix_dist._support.html import Block, Heading, Paragraph, figure, table_of
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import silence
from erlmix_dist._totals.counts import Count
from erlmix_dist._totals.layers import Layer, has_annual_terms, tower_of
from erlmix_dist._totals.sums import compound

_MOST_LIMITS = 8  # that are chosen for the user
_GROUND_UP = (
    "A loss is counted from the ground up: no policy's own deductible is taken off, and no "
    "policy's own limit caps it. Layers attach to that amount."
)
_NAMES = {
    "limit_factor": "limit factor",
    "expected_loss": "expected loss",
    "p_attach": "chance that it pays",
    "p_exhaust": "chance that it is used up",
    "premium": "pure premium",
    "infinite_share": "share of draws with no finite mean",
}


@dataclass(frozen=True, eq=False)
class Request:
    """What is to be priced, checked before any long work."""

    levels: Floats
    limits: Floats | None
    layers: tuple[Layer, ...]
    count: Any
    years: float | None

    @classmethod
    def of(
        cls,
        levels: ArrayLike,
        limits: ArrayLike | None,
        layers: Layer | Sequence[Layer],
        count: Any,
        years: float | None,
    ) -> Request:
        """From the arguments of `report`."""
        if count is not None and years is not None:
            raise ValueError("Give the yearly count, or the years that the data cover, not both.")
        if isinstance(count, Real):
            count = stats.poisson(checks.positive("count", count))
        elif count is not None:
            Count(count)
        years = None if years is None else checks.positive("years", years)
        tower = () if isinstance(layers, Sequence) and not layers else tower_of(layers)
        if (
            count is None
            and years is None
            and any(has_annual_terms(layer) or layer.reinstatements is not None for layer in tower)
        ):
            raise ValueError("A layer's annual terms need a yearly count, or the data's years.")
        tops = None if limits is None else np.unique(checks.floats("limits", limits))
        return cls(np.ravel(checks.floats("levels", levels)), tops, tower, count, years)

    def settled(self, fit: Fit) -> Request:
        """With limits to suit the fit, and refused now if the fit cannot serve it."""
        if self.years is not None:
            require_fit(fit, "years")
        limits = _round_limits(fit) if self.limits is None else self.limits
        risk.value_at_risk(fit.dist, self.levels)
        risk.limit_factors(fit.dist, limits)
        return replace(self, limits=limits)

    def options(self) -> dict[str, Any]:
        """As they would be given again."""
        found = {name: np.asarray(getattr(self, name)).tolist() for name in ("levels", "limits")}
        found |= {"layers": list(self.layers)} if self.layers else {}
        found |= {} if self.years is None else {"years": self.years}
        return found | ({} if self.count is None else {"count": _describe_count(self.count)})


def _describe_count(count: Any) -> str:
    given = [*map(str, getattr(count, "args", ()))]
    given += [f"{key}={value}" for key, value in getattr(count, "kwds", {}).items()]
    return f"{count.dist.name}({', '.join(given)})" if hasattr(count, "dist") else str(count)


def _round_limits(fit: Fit) -> Floats:
    """Round amounts from the upper quartile to where the data end."""
    dist, origin = fit.dist, provenance(fit)
    start, above = dist.lower, dist.sf(dist.lower)
    low, top = dist.isf(above / 4), dist.isf(above / max(fit.n, 8))
    if start < (end := min(origin.horizon, origin.cap or math.inf)) < top:
        top, low = end, min(low, dist.isf((above + dist.sf(end)) / 2))
    powers = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(top)) + 1)
    for steps in ([1, 2, 5], [1]):
        amounts = np.outer(powers, steps).ravel()
        amounts = amounts[(amounts >= low) & (amounts <= top) & (amounts > start)]
        if amounts.size <= _MOST_LIMITS:
            break
    if amounts.size > 2:
        return amounts
    amounts = np.geomspace(low, top, 4)
    step = 10.0 ** np.floor(np.log10(amounts - start) - 1)
    return np.unique(np.ceil(amounts / step) * step)


def _table(frame: pd.DataFrame) -> Block:
    if "infinite_share" in frame:
        frame = frame.assign(infinite_share=frame.infinite_share.map("{:.1%}".format))
    table = table_of(frame)
    return table._replace(head=[_NAMES.get(name, name) for name in table.head])


def _by_level(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.Index([f"{100 * p:.10g}%" for p in frame.index], name="level"))


def _on_intervals(draws: Draws | None) -> str:
    if draws is None:
        return "There are no intervals, because no draws were made."
    if hasattr(draws, "idata"):
        return "Each figure is a posterior median, with its 90% interval beneath it."
    return (
        f"Beneath each figure is its 90% interval, from fitting {len(inner_model(draws)):,} "
        "resamples of the claims afresh."
    )


def sections(fit: Fit, draws: Draws | None, request: Request) -> dict[str, list[Block]]:
    """For one claim, and for a year if there is a count."""
    model = fit if draws is None else draws
    frame = risk.table(model, request.levels)
    if fit.data is not None:
        with silence():  # the page says "unknown" where the data cannot tell
            frame = frame.join(risk.table(fit.data, request.levels).add_suffix(" in the data"))
    factors = risk.limit_factors(model, np.asarray(request.limits)).droplevel("deductible")
    factors = factors.drop(columns=factors.filter(like="deductible_credit").columns)
    lower = f", less the first {fit.dist.lower:,.10g}" * bool(fit.dist.lower)
    claim: list[Block] = [
        Paragraph(f"{_GROUND_UP} {_on_intervals(draws)}"),
        Heading("VaR and TVaR"),
        Paragraph(
            "VaR is the amount that a loss stays within at that level. TVaR is the mean of the "
            "losses beyond that level."
        ),
        _table(_by_level(frame)),
        Heading("Limit factors"),
        Paragraph(
            f"The payment is the mean loss when capped at the limit{lower}. The factor is its "
            "ratio to the payment at the lowest limit."
        ),
        _table(factors.set_axis(pd.Index([f"{x:,.10g}" for x in factors.index], name="limit"))),
    ]
    if request.layers:
        claim += [
            Heading("Layers"),
            Paragraph("What each pays on one loss, before any annual terms."),
            _table(_for_each_claim(fit, draws, request.layers)),
        ]
    if request.count is None and request.years is None:
        return {"Prices for one loss": claim}
    return {"Prices for one loss": claim, "Prices for a year": _year(fit, draws, request)}


def _for_each_claim(fit: Fit, draws: Draws | None, layers: Sequence[Layer]) -> pd.DataFrame:
    starts, widths = np.array([(layer.attachment, layer.limit) for layer in layers]).T

    def columns(model: Any) -> dict[str, Floats]:
        pricer = Pricer(model)
        found = {"expected_loss": pricer.layer(starts, starts + widths)}
        found["p_attach"] = pricer.survival(starts)
        pricer.report()
        return found

    own = {name: values[0] for name, values in columns(fit).items()}
    if draws is not None:
        own = with_intervals(columns(draws), {} if estimate_of(draws) is None else own, 0.9)
    return pd.DataFrame(own, pd.Index(list(map(str, layers)), name="layer"))


def _terms(layer: Layer) -> str:
    terms = []
    if layer.aggregate_deductible:
        terms.append(f"an aggregate deductible of {layer.aggregate_deductible:,.10g}")
    if layer.aggregate_limit < math.inf:
        terms.append(f"an aggregate limit of {layer.aggregate_limit:,.10g}")
    if layer.reinstatements is not None:
        rates = ", ".join(f"{100 * rate:g}%" for rate in layer.reinstatements)
        terms.append(f"reinstatements at {rates}" if rates else "no reinstatement")
    return f"{layer} has {' and '.join(terms) or 'no annual limit'}."


def _year(fit: Fit, draws: Draws | None, request: Request) -> list[Block]:
    model, count = fit if draws is None else draws, request.count
    if request.years is None:
        mean, variance = map(figure, count.stats())
        words = f"The yearly number of losses was given, with mean {mean} and variance {variance}."
    else:
        rates = np.asarray(treaty.yearly_rate(model, request.years, data=fit.data))
        count = stats.poisson(rates if rates.ndim else float(rates))
        hidden = ", and those that the rows' own bounds hid" * bool(
            np.median(rates) * request.years > 1.001 * fit.n
        )
        words = (
            f"The yearly number of losses is Poisson with mean {figure(np.median(rates))}, from "
            f"the {fit.n:,} in {request.years:g} year{'s' * (request.years != 1)} of data{hidden}."
        )
    words += " These totals are also from the ground up, so they are not what the policies pay."
    if draws is not None:
        words += " The intervals allow for doubt about the size of losses, not about their number."
    blocks: list[Block] = [Paragraph(words)]
    if not request.layers:
        parts = {"The year's total": compound(count, model)}
    else:
        year = treaty.annual(count, model, request.layers)
        blocks += [
            Heading("Layers"),
            Paragraph(
                " ".join(map(_terms, request.layers)) + " The pure premium, with the expected "
                "reinstatement premiums, equals the expected loss. It has no loading."
            ),
            _table(year.table()),
        ]
        parts = {"Gross: before the layers": year.gross, "Ceded to the layers": year.ceded}
        parts["Net: gross less ceded"] = year.net
    for name, part in parts.items():
        blocks += [Heading(name), _table(_by_level(risk.table(part, request.levels)))]
    return blocks
