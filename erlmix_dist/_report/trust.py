"""How far to trust the prices: what they rest on, and how far other choices would move them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from erlmix_dist._data.observations import Observations, recounted
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._report.cautions import DOUBTS, in_plain_words
from erlmix_dist._report.request import Request
from erlmix_dist._report.tables import rounded
from erlmix_dist._results.fit import Fit, provenance
from erlmix_dist._results.repeating import repeat
from erlmix_dist._support.html import Block, Bullets, Paragraph
from erlmix_dist._support.types import Floats
from erlmix_dist._totals.layers import Layer
from erlmix_dist.em._fitters.auto_replicates import at_other_thresholds

_LEAST_SHOWN = 0.005  # a smaller share or change rounds to 0%
_LARGEST_PERCENT_CHANGE = 3.0  # as a ratio. Past this it is shown as a multiple.

_Price = Callable[[LossModel], Floats]  # for each draw


class _Variation(NamedTuple):
    """Other models of the same claims, and the words for how they differ."""

    phrase: str
    models: LossModel


def blocks(fit: Fit, data: Observations, request: Request) -> list[Block]:
    """A few sentences on each layer, or on the highest VaR if there are none."""
    fitted = model_of(fit.dist)
    largest = float(data.left[data.counts > 0].max())
    variations = _variations(fit, data)
    if request.layers:
        items = [_on_layer(layer, fitted, data, largest, variations) for layer in request.layers]
    else:
        items = [_on_var(float(request.levels.max()), fitted, data, largest, variations)]
    items += [in_plain_words(note) for note in provenance(fit).notes if DOUBTS.search(note)]
    return [Bullets(items), Paragraph(_explanation(fit, largest), is_minor=True)]


def _on_layer(
    layer: Layer, fitted: LossModel, data: Observations, largest: float, others: list[_Variation]
) -> str:
    top = layer.attachment + layer.limit

    def price(model: LossModel) -> Floats:
        return np.exp(model.log_layer(layer.attachment, top, 1))[:, 0]

    sentences = [f"{layer}: {claims_above(data, layer.attachment, 'reached it')}."]
    own = price(fitted).item()
    if 0 < own < np.inf:
        beyond = np.exp(fitted.log_layer(np.clip(largest, layer.attachment, top), top, 1)).item()
        sentences.append(f"{_share(beyond / own)} of its price lies beyond the largest.")
    return " ".join([*sentences, *_moves("The price", price, fitted, others)])


def _on_var(
    level: float, fitted: LossModel, data: Observations, largest: float, others: list[_Variation]
) -> str:
    def var(model: LossModel) -> Floats:
        return model.quantile(level, 1 - level)[:, 0]

    own = var(fitted).item()
    sentences = [f"VaR at {100 * level:.10g}%: {claims_above(data, own, 'exceeded it')}."]
    sentences += _moves("It", var, fitted, others)
    excess, beyond = np.exp(fitted.log_layer(np.array([own, max(own, largest)]), np.inf, 1))[0]
    if 0 < excess < np.inf:
        share = beyond / (own * (1 - level) + excess)
        sentences.append(f"{_share(share)} of its TVaR lies beyond the largest claim.")
    return " ".join(sentences)


def claims_above(data: Observations, amount: float, verb: str) -> str:
    """Such as "12 claims reached it", with any censored ones that may have."""
    is_above = (data.left > amount) | ((data.left == amount) & (data.right > amount))
    sure = data.counts @ is_above
    unsure = data.counts @ (~is_above & (data.right > amount))
    words = {0: "no claim", 1: "1 claim"}.get(round(sure), f"{sure:,.0f} claims")
    if unsure:
        return f"{words} {verb}, and {unsure:,.0f} whose full size is unknown may have"
    return f"{words} {verb}"


def _share(share: float) -> str:
    if share == 0:
        return "None"
    if share >= 1:
        return "All"
    return "Under 1%" if share < _LEAST_SHOWN else f"{share:.0%}"


def _moves(name: str, price: _Price, fitted: LossModel, others: list[_Variation]) -> list[str]:
    own = price(fitted).item()
    if not (others and 0 < own < np.inf):
        return []
    moves = []
    for phrase, models in others:
        ratios = price(models) / own
        ends = dict.fromkeys(map(_change, (ratios.min(), ratios.max())))
        moves.append(f"by {' to '.join(ends)} {phrase}")
    listed = moves[0] if len(moves) == 1 else f"{', '.join(moves[:-1])}, and {moves[-1]}"
    return [f"{name} moves {listed}."]


def _change(ratio: float) -> str:
    if ratio == np.inf:
        return "an infinite amount"
    if ratio > _LARGEST_PERCENT_CHANGE:
        return f"a factor of {rounded(ratio, 2)}"
    if abs(ratio - 1) < _LEAST_SHOWN:
        return "0%"
    return f"{ratio - 1:+.0%}".replace("-", "\u2212")


def _variations(fit: Fit, data: Observations) -> list[_Variation]:
    """Those that this fit allows."""
    variations = []
    elsewhere = at_other_thresholds(fit)
    if len(elsewhere):
        variations.append(_Variation("at other thresholds", elsewhere))
    if _has_prior(fit):
        variations += _refitted("without the prior", fit, data, xi_penalty=False)
    counts = np.array(data.counts)
    counts[np.argmax(np.where(counts > 0, data.left, -np.inf))] -= 1
    return variations + _refitted("without the largest claim", fit, recounted(data, counts))


def _has_prior(fit: Fit) -> bool:
    return provenance(fit).xi_prior is not None and model_of(fit.dist).tail is not None


def _refitted(phrase: str, fit: Fit, data: Observations, **changes: object) -> list[_Variation]:
    """None if the fit cannot be made so."""
    try:
        return [_Variation(phrase, model_of(repeat(fit, data, **changes).dist))]
    except ValueError:
        return []


def _explanation(fit: Fit, largest: float) -> str:
    words = f"The largest claim is {rounded(largest)}."
    if model_of(fit.dist).tail is None:
        words += " The model has no separate tail, and so no threshold to vary."
    else:
        words += f" The model's tail starts at a threshold of {rounded(fit.dist.threshold)}."
    if _has_prior(fit):
        words += " The prior is a view of how heavy that tail is, which steadies the prices."
    return f"{words} These changes are for one claim, before any annual terms."
