"""The figures for one claim, each beside the data's own."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from erlmix_dist import risk
from erlmix_dist._data.observations import Observations
from erlmix_dist._report.subject import Subject
from erlmix_dist._report.tables import headed, table
from erlmix_dist._results.draws import Draws, estimate_of, with_intervals
from erlmix_dist._results.pricing import Pricer
from erlmix_dist._support.html import Block, Heading, Paragraph
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import silence
from erlmix_dist._totals.layers import Layer, part_in

INTERVAL = 0.9  # as in the tables of `risk`, and as the page's words say
IN_DATA = " in the data"


def on_adjustment(data: Observations | None) -> str:
    """A sentence to add, where the data's own figures are not plain averages."""
    if data is None or not ((data.left != data.right).any() or np.ptp(data.lower)):
        return ""
    return (
        " The claims' own figures are adjusted, with no model, for what their limits and "
        "deductibles hid. So they differ from plain averages."
    )


def tail_measures(subject: Subject, levels: Floats) -> pd.DataFrame:
    """VaR and TVaR by level."""
    frame = risk.table(subject.model, levels).rename_axis("level")
    if subject.data is not None:
        with silence():  # the page says "unknown" where the data cannot tell
            frame = frame.assign(
                **dict(risk.table(subject.data, levels).add_suffix(IN_DATA).items())
            )
    names = ("VaR", f"VaR{IN_DATA}", "TVaR", f"TVaR{IN_DATA}")
    return headed(frame, dict(zip(names, names, strict=True)))


def layer_prices(model: object, layers: Sequence[Layer]) -> pd.DataFrame:
    """By layer: `expected_loss` and `p_attach`, with intervals if the model is draws."""
    values = _priced(model, layers)
    labels = pd.Index([str(layer) for layer in layers], name="layer")
    if not isinstance(model, Draws):
        return pd.DataFrame({name: each[0] for name, each in values.items()}, labels)
    # A bootstrap's intervals go around the fit's figures, and a posterior's around its medians.
    estimate = estimate_of(model)
    estimates = {} if estimate is None else _priced(estimate, layers)
    centres = {name: each[0] for name, each in estimates.items()}
    return pd.DataFrame(with_intervals(values, centres, INTERVAL), labels)


def _priced(model: object, layers: Sequence[Layer]) -> dict[str, Floats]:
    """With shape (draws, layers). A fit is one draw."""
    attachments = np.array([layer.attachment for layer in layers])
    limits = np.array([layer.limit for layer in layers])
    pricer = Pricer(model)
    prices = {
        "expected_loss": pricer.layer(attachments, attachments + limits),
        "p_attach": pricer.survival(attachments),
    }
    pricer.report()
    return prices


def layers_beside_data(
    model: object, data: Observations | None, layers: Sequence[Layer]
) -> pd.DataFrame:
    """`layer_prices`, with the data's `burning_cost` and `p_in_data` if there are data."""
    frame = layer_prices(model, layers)
    if data is None:
        return frame
    with silence():
        own = layer_prices(data, layers)
    frame = frame.assign(burning_cost=own.expected_loss, p_in_data=own.p_attach)
    if own.expected_loss.isna().any():  # censoring hides how much they would have paid
        known = [np.average(part_in(layer, data.left), weights=data.counts) for layer in layers]
        frame["burning_cost_at_least"] = known
    return frame


def layer_blocks(frame: pd.DataFrame, data: Observations | None) -> list[Block]:
    """From what `layers_beside_data` returns."""
    chances = {"p_attach": "chance of reaching it", "p_in_data": f"share{IN_DATA}"}
    headings = {"expected_loss": "mean payment", "burning_cost": f"mean{IN_DATA}", **chances}
    return [
        Heading("The layers, for one claim"),
        Paragraph(f"What each pays on one claim, before any annual terms.{on_adjustment(data)}"),
        table("layers_for_one_claim", headed(frame, headings), shares=chances.values()),
    ]


def limit_blocks(subject: Subject, limits: Floats) -> list[Block]:
    """The limit factors."""
    frame = risk.limit_factors(subject.model, limits).droplevel("deductible")
    if subject.data is not None:
        with silence():
            own = risk.limit_factors(subject.data, limits).droplevel("deductible")
        frame = frame.join(own.add_prefix("own_"))
    headings = {"payment": "payment", "own_payment": f"payment{IN_DATA}"}
    headings |= {"limit_factor": "factor", "own_limit_factor": f"factor{IN_DATA}"}
    payment = "the mean claim when capped at the limit"
    if subject.dist.lower:
        payment += f", less the first {subject.dist.lower:,.10g}"
    return [
        Heading("Limit factors"),
        Paragraph(
            f"The payment is {payment}. The factor is its ratio to that at the lowest limit."
        ),
        table("limit_factors", headed(frame, headings)),
    ]
