"""The compressed likelihood that the samplers use.

Nodes are a few weighted rows that stand for all the data, so that the cost of a step does not grow
with the number of losses.
"""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from erlmix_dist._data.compression import GPD_DETAIL, Detail, compress, gauss_nodes
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._kernels.mixture import MAX_DIRECT_STAGE
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import Tail
from erlmix_dist._results.fit import Fit
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._distributions.callback import NodeLoglik
from erlmix_dist.bayes._distributions.ops import Tensor, as_float
from erlmix_dist.bayes._workflow.model import Priors, TailVariables, Variables, add_priors

# Draws may have narrower components than the fit, so the nodes serve stages this many times as
# high, or a theta this many times as low.
_HEADROOM = 2
_NO_TAIL = TailVariables(tail_prob=0.0, xi=0.0, sigma=1.0)


def compressed(
    merged: MergedRows, near: LossModel, accuracy: float, *, least_stage: float = 0.0
) -> tuple[MergedRows, float]:
    """Nodes that serve every distribution close to any draw of `near`.

    With separate scales they also serve components up to `least_stage`.

    Returns
    -------
    nodes : MergedRows
        The losses on point masses are among them unchanged, and come last.
    offset : float
        What to add to the nodes' log-likelihood to get that of the data.
    """
    nodes, offset = _continuous_nodes(
        merged.without(near.mass_amounts), near, accuracy, least_stage
    )
    on_mass = np.isin(merged.values, near.mass_amounts)
    return _with_values(nodes, merged.values[on_mass], merged.counts[on_mass]), offset


def _with_values(nodes: MergedRows, values: Floats, counts: Floats) -> MergedRows:
    """With these exact values added at the end."""
    return replace(
        nodes, values=np.append(nodes.values, values), counts=np.append(nodes.counts, counts)
    )


def _continuous_nodes(
    merged: MergedRows, near: LossModel, accuracy: float, least_stage: float
) -> tuple[MergedRows, float]:
    """The nodes and offset of rows that have no exact loss on a point mass."""
    # An interval's probability jumps where an end passes a point mass, and an end may be on one.
    jumps = np.union1d(near.mass_amounts, np.nextafter(near.mass_amounts, -np.inf))
    if near.separate:
        detail = Detail(stage=max(_HEADROOM * near.body.stages.max(), least_stage))
    else:
        detail = Detail(theta=near.body.scales.min() / _HEADROOM)
    if near.tail is None:
        return compress(merged, detail, accuracy, jumps)
    return _spliced_nodes(merged, near.tail, detail, accuracy, jumps)


def _spliced_nodes(
    merged: MergedRows, tail: Tail, detail: Detail, accuracy: float, jumps: Floats
) -> tuple[MergedRows, float]:
    """Above the highest threshold every draw is a GPD, for which far fewer nodes will do."""
    thresholds = np.unique(tail.threshold)
    highest = thresholds[-1]
    split = int(np.searchsorted(merged.values, highest, side="right"))

    # Bins are about sqrt(x * theta) wide, and a tail changes over a distance of sigma. This theta
    # keeps them within half of that.
    sigma = tail.sigma.min()
    theta_for_tails = sigma**2 / (4 * max(highest, sigma))
    detail = detail._replace(theta=min(detail.theta, theta_for_tails))
    below = replace(merged, values=merged.values[:split], counts=merged.counts[:split])
    nodes, offset = compress(below, detail, accuracy, np.union1d(thresholds, jumps))

    excesses = merged.values[split:] - highest
    excess_nodes, counts = gauss_nodes(excesses, merged.counts[split:], GPD_DETAIL, accuracy)
    # Rounding must not put a node on the threshold, which belongs to the body.
    values = np.maximum(highest + excess_nodes, np.nextafter(highest, np.inf))
    return _with_values(nodes, values, counts), offset


def compressed_model(fit: Fit, nodes: MergedRows, offset: float, priors: Priors = None) -> pm.Model:
    """`bayes.model(fit)` with the likelihood of the nodes, in place of its observed variable."""
    with pm.Model() as built:
        variables = add_priors(fit, priors)
        data = _kernel_data(nodes, model_of(fit.dist))
        loglik, _ = NodeLoglik()(_point(variables), *map(as_float, data))
        pm.Potential("likelihood", loglik + offset)
    return built


def _point(variables: Variables) -> Tensor:
    """The vector that `node_loglik` takes."""
    tail = variables.tail or _NO_TAIL
    parts = [variables.shares, variables.theta, tail.tail_prob, tail.xi, tail.sigma]
    if variables.probabilities is not None:
        parts.append(variables.probabilities)
    return pt.concatenate([pt.atleast_1d(as_float(part)) for part in parts])


def _kernel_data(nodes: MergedRows, fitted: LossModel) -> list[Floats]:
    """The other arguments of `node_loglik`."""
    lower, cut, upper = fitted.lower[0], fitted.cut[0], fitted.upper[0]
    spans = nodes.signed_spans()
    is_window = spans.counts < 0
    hides_nothing = is_window & (spans.left <= lower) & (spans.right >= upper)
    spans = spans[~hides_nothing]
    mass_amounts = fitted.mass_amounts
    exact = nodes.without(mass_amounts)
    stages = fitted.body.stages[0]
    is_plain = (exact.values > lower) & (exact.values <= cut) & (stages.max() <= MAX_DIRECT_STAGE)
    values = exact.values[is_plain]
    plain = np.column_stack([values, np.log(values), exact.counts[is_plain]])
    rows = [
        np.append(exact.values[~is_plain], spans.left),
        np.append(exact.values[~is_plain], spans.right),
        np.append(exact.counts[~is_plain], spans.counts),
    ]

    left = onto(rows[0], mass_amounts)[:, None]
    right = onto(rows[1], mass_amounts)[:, None]
    closed = rows[2][:, None] < 0  # a window holds its lower end
    holds = np.where(closed, left <= mass_amounts, left < mass_amounts) & (mass_amounts <= right)
    on_masses = nodes.counts @ (nodes.values[:, None] == mass_amounts)

    if cut == lower:  # with no body, a loss on the threshold belongs to the tail
        cut = np.nextafter(cut, -np.inf)
    bounds = np.array([lower, cut, upper])
    return [stages, bounds, plain, np.array(rows), holds.astype(float), on_masses]
