"""Notes on choices that were close, where the other side would give another price."""

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._support.html import figure
from erlmix_dist.em._fitters.auto_tail import TailChoice, top_layer_price

_LEAST_PROBABILITY = 0.15  # of the side that lost
_CLOSE_CRITERION = 4.0  # another order within this much of the best could win with other rows
_DIFFERENT_PRICE = 1.25


def close_calls(choice: TailChoice, rows: MergedRows, continuous_share: float) -> list[str]:
    """Whether to have a tail, whether to have a body, and with no tail how many components.

    The threshold is never a close call, since it moves smoothly with the data. `rows` are those on
    no point mass, and `continuous_share` is their share of all the losses.
    """
    has_gpd = choice.chosen.model.tail is not None
    others: dict[str, LossModel] = {}
    if _LEAST_PROBABILITY < choice.light_probability < 1 - _LEAST_PROBABILITY:
        if has_gpd:
            others["with no GPD tail"] = choice.mixture.model
        else:
            others["with a GPD tail"] = choice.with_gpd.model
    if choice.one_gpd is not None:
        others["with one GPD for all the losses, which fits as well"] = choice.one_gpd
    if not has_gpd:
        others |= _close_orders(choice, rows)
    price = continuous_share * top_layer_price(choice.chosen.model, rows)
    different = []
    for name, model in others.items():
        other_price = continuous_share * top_layer_price(model, rows)
        if max(price, other_price) > _DIFFERENT_PRICE * min(price, other_price):
            different.append(f"{figure(other_price)} {name}")
    if not different:
        return []
    return [
        f"It was a close choice. The layer from the largest loss, {figure(rows.highest)}, to its "
        f"double costs {figure(price)} a loss. It would cost {', or '.join(different)}."
    ]


def _close_orders(choice: TailChoice, rows: MergedRows) -> dict[str, LossModel]:
    """The mixtures of each order that won or nearly did, by a phrase that names each."""
    mixture = choice.mixture
    # Where AIC's mixture stands, it prices as BIC's does. So only BIC's close calls matter.
    scores = {trial.body.order: trial.penalised_score("bic") for trial in mixture.trials}
    best = min(scores.values())
    return {
        f"with a mixture of order {other.order}": other.model(rows.lower, rows.upper)
        for other in mixture.orders
        if scores[other.order] < best + _CLOSE_CRITERION
    }
