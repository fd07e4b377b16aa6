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
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import Tail
from erlmix_dist._results.fit import Fit
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._distributions.families import parameters_of
from erlmix_dist.bayes._distributions.ops import Tensor, as_float
from erlmix_dist.bayes._distributions.parameters import Parameters
from erlmix_dist.bayes._workflow.model import Priors, distribution_with_priors

# Draws may have narrower components than the fit, so the nodes serve stages this many times as
# high, or a theta this many times as low.
_HEADROOM = 2
_LEAST_STAGE_SERVED = 64.0  # with separate scales


def compressed(merged: MergedRows, near: LossModel, accuracy: float) -> tuple[MergedRows, float]:
    """Nodes that serve every distribution close to any draw of `near`.

    Returns
    -------
    nodes : MergedRows
        The losses on point masses are among them unchanged, and come last.
    offset : float
        What to add to the nodes' log-likelihood to get that of the data.
    """
    nodes, offset = _continuous_nodes(merged.without(near.mass_amounts), near, accuracy)
    on_mass = np.isin(merged.values, near.mass_amounts)
    return _with_values(nodes, merged.values[on_mass], merged.counts[on_mass]), offset


def _with_values(nodes: MergedRows, values: Floats, counts: Floats) -> MergedRows:
    """With these exact values added at the end."""
    return replace(
        nodes, values=np.append(nodes.values, values), counts=np.append(nodes.counts, counts)
    )


def _continuous_nodes(
    merged: MergedRows, near: LossModel, accuracy: float
) -> tuple[MergedRows, float]:
    """The nodes and offset of rows that have no exact loss on a point mass."""
    # An interval's probability jumps where an end passes a point mass, and an end may be on one.
    jumps = np.union1d(near.mass_amounts, np.nextafter(near.mass_amounts, -np.inf))
    if near.separate:
        detail = Detail(stage=max(_HEADROOM * near.body.stages.max(), _LEAST_STAGE_SERVED))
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
        parameters = parameters_of(distribution_with_priors(fit, priors))
        mass_amounts = model_of(fit.dist).mass_amounts
        if mass_amounts.size and not nodes.shares_with(mass_amounts):
            loglik = _loglik_in_two_parts(parameters, nodes, mass_amounts)
        else:
            loglik = _loglik(parameters, nodes)
        loglik = loglik + offset
        # A row of no mass would give inf - inf, but only where the likelihood is 0 anyway.
        pm.Potential("likelihood", pt.switch(pt.isnan(loglik), -np.inf, loglik))
    return built


def _loglik(parameters: Parameters, nodes: MergedRows) -> Tensor:
    """The sum in `MergedRows.loglik`, as a PyTensor graph, because NUTS needs its gradient.

    Unlike `observe` it keeps no term for each row. So values, intervals and windows go through the
    kernel in one call, the windows with negative counts.
    """
    spans = nodes.signed_spans()
    left = np.append(nodes.values, spans.left)
    right = np.append(nodes.values, spans.right)
    counts = np.append(nodes.counts, spans.counts)
    is_window = counts < 0
    return (parameters.term(left, right, points=True, closed=is_window) * counts).sum()


def _loglik_in_two_parts(parameters: Parameters, nodes: MergedRows, mass_amounts: Floats) -> Tensor:
    """`_loglik` for point masses that bear on no rows but the exact losses on them.

    It is then a multinomial term for the point masses plus the likelihood of the other losses,
    which together take half as long as the general form.
    """
    mass_counts = nodes.counts[np.isin(nodes.values, mass_amounts)]
    others = nodes.without(mass_amounts)
    windows = replace(others.windows, counts=others.windows.counts - mass_counts.sum())
    others = replace(others, windows=windows)

    probabilities = parameters.probabilities
    on_masses = (mass_counts * pt.log(probabilities)).sum()
    off_masses = others.n * pt.log1p(-probabilities.sum())
    empty = as_float(np.empty(0))
    continuous = replace(parameters, mass_amounts=empty, probabilities=empty)
    return on_masses + off_masses + _loglik(continuous, others)
