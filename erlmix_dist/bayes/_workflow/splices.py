"""A splice's pooled draws: NUTS's at the fit's own threshold, and direct ones at the others.

At another threshold the likelihood splits, exactly so unless a band or a window ends in the tail
and starts below it. One factor has the body and tail_prob, which many losses pin down, so a normal
approximation serves. The other has xi and sigma, whose skewed posterior is drawn from a grid.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit, softmax

from erlmix_dist._data.compression import SEARCH
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.logs import normalise
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.alternatives import alternatives_of
from erlmix_dist._results.fit import Fit, modelled_rows
from erlmix_dist._support.types import Flags, Floats
from erlmix_dist.bayes._workflow.nodes import compressed
from erlmix_dist.bayes._workflow.priors import UserPriors
from erlmix_dist.bayes._workflow.tail_grid import TailGrid

_DIFFERENCE = 1e-5  # the step in each of a body's parameters, to find the rows' scores


def pool_splices(
    fit: Fit, fixed: LossModel, rng: np.random.Generator, priors: UserPriors | None
) -> LossModel:
    """NUTS's draws, with a share of them replaced by draws of the fit's alternatives."""
    models, weights = alternatives_of(fit)
    is_own = _is_own(models, model_of(fit.dist))
    # Of all the parameters, only xi means the same at every threshold and order.
    has_other_priors = priors is not None and priors.names != ["xi"]
    if is_own.all() or has_other_priors:
        return fixed

    masses = model_of(fit.dist).masses
    if masses is not None:
        models = models.with_masses(*masses)
    nodes, _ = compressed(merged_rows(modelled_rows(fit)), models, SEARCH)
    centres = [models[number] for number in range(len(models))]
    grids = [TailGrid.find(fit, centre, nodes, fixed, priors) for centre in centres]
    log_weights = np.log(weights)
    if priors is not None:  # each alternative gains what this prior adds to its evidence
        usual = [TailGrid.find(fit, centre, nodes, fixed, None) for centre in centres]
        log_weights += [grid.log_evidence for grid in grids]
        log_weights -= [grid.log_evidence for grid in usual]
    visits = rng.choice(len(models), len(fixed), p=softmax(log_weights))

    batches = [replace(fixed, masses=None)]
    source = np.arange(len(fixed))  # each pooled draw's position in the batches, end to end
    for number in np.unique(visits[~is_own[visits]]):
        replaced = np.flatnonzero(visits == number)
        bodies = _body_draws(centres[number], nodes, replaced.size, rng)
        source[replaced] = sum(map(len, batches)) + np.arange(replaced.size)
        batches.append(grids[number].with_drawn_tails(bodies, rng))
    return replace(LossModel.stack(batches)[source], masses=fixed.masses)


def _is_own(models: LossModel, fitted: LossModel) -> Flags:
    """Which alternatives have the fit's threshold and stages, so that NUTS has drawn them."""
    own_stages = np.sort(fitted.body.stages[0])
    same_stages = [
        np.array_equal(np.sort(stages[log_shares > -np.inf]), own_stages)
        for stages, log_shares in zip(models.body.stages, models.body.log_shares, strict=True)
    ]
    has_no_body = models.cut == models.lower
    return (models.cut == fitted.cut) & (same_stages | has_no_body)


def _body_draws(
    centre: LossModel, nodes: MergedRows, count: int, rng: np.random.Generator
) -> LossModel:
    """Copies of an alternative, each with its own shares, scales and tail_prob."""
    scale_count = centre.order if centre.separate else 1
    size = centre.order + scale_count + 1
    steps = _DIFFERENCE * np.eye(size)
    ahead, counts = _row_terms(_moved(centre, steps), nodes)
    behind, _ = _row_terms(_moved(centre, -steps), nodes)
    with np.errstate(invalid="ignore"):
        scores = np.nan_to_num((ahead - behind) / (2 * _DIFFERENCE), posinf=0.0, neginf=0.0)
    # A window's negative count takes away its rows' mean score, which leaves their covariance.
    information, axes = np.linalg.eigh((scores * counts) @ scores.T)
    # Along a ridge that the data hardly bound, a long straight step would leave the ridge. This
    # floor keeps what that does to the distribution as small as its sampling error.
    information = np.maximum(information, np.sqrt(nodes.n))
    offsets = rng.standard_normal((count, size)) / np.sqrt(information) @ axes.T
    return replace(_moved(centre, offsets), masses=None)


def _moved(centre: LossModel, offsets: Floats) -> LossModel:
    """A draw for each row of offsets: in the log shares, the log scales and logit tail_prob."""
    copies = centre[np.zeros(len(offsets), int)]
    assert copies.tail is not None
    in_shares, in_scales, in_tail_prob = np.split(offsets, [centre.order, -1], axis=1)
    body = copies.body._replace(
        log_shares=normalise(copies.body.log_shares + in_shares),
        scales=copies.body.scales * np.exp(in_scales),
    )
    tail_prob = expit(logit(copies.tail.tail_prob) + in_tail_prob[:, 0])
    return replace(copies, body=body, tail=copies.tail._replace(tail_prob=tail_prob))


def _row_terms(models: LossModel, nodes: MergedRows) -> tuple[Floats, Floats]:
    """The log-likelihood's terms, with shape (draws, rows), and the signed count of each row."""
    terms = [
        models.logpdf(nodes.values),
        models.log_between(nodes.intervals.left, nodes.intervals.right),
        models.log_between(nodes.windows.left, nodes.windows.right, closed=True),
    ]
    return np.hstack(terms), np.append(nodes.counts, nodes.signed_spans().counts)
