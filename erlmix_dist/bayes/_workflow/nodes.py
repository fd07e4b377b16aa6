"""The compressed likelihood that the samplers use."""

from dataclasses import replace

import numpy as np

from erlmix_dist._data.compression import GPD_DETAIL, Detail, compress, gauss_nodes
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._model.loss_model import LossModel


def compressed(merged: MergedRows, near: LossModel, accuracy: float) -> tuple[MergedRows, float]:
    """Nodes that serve every distribution near any of these, and their log-likelihood's offset."""
    on_place = np.isin(merged.values, near.mass_amounts)
    small, offset = _continuous(merged.without(near.mass_amounts), near, accuracy)
    values, counts = merged.values[on_place], merged.counts[on_place]
    return replace(
        small, values=np.r_[small.values, values], counts=np.r_[small.counts, counts]
    ), offset


def _continuous(merged: MergedRows, near: LossModel, accuracy: float) -> tuple[MergedRows, float]:
    # An interval's probability jumps where an end passes a place, and an end may be on one.
    jumps = np.unique(np.r_[near.mass_amounts, np.nextafter(near.mass_amounts, -np.inf)])
    _, stages, scales = near.body
    detail = (
        Detail(stage=max(2 * stages.max(), 64.0)) if near.separate else Detail(scales.min() / 2)
    )
    if near.tail is None:
        return compress(merged, detail, accuracy, jumps)
    breaks = np.unique(near.tail.threshold)
    # Bins are about sqrt(x * theta) wide, and a tail changes over a distance of sigma.
    theta = min(
        detail.theta, near.tail.sigma.min() ** 2 / (4 * max(breaks[-1], near.tail.sigma.min()))
    )
    cut = int(np.searchsorted(merged.values, breaks[-1], side="right"))
    body = replace(merged, values=merged.values[:cut], counts=merged.counts[:cut])
    small, offset = compress(
        body, detail._replace(theta=theta), accuracy, np.union1d(breaks, jumps)
    )
    excess, counts = gauss_nodes(
        merged.values[cut:] - breaks[-1], merged.counts[cut:], GPD_DETAIL, accuracy
    )
    values = np.append(
        small.values, np.maximum(breaks[-1] + excess, np.nextafter(breaks[-1], np.inf))
    )
    return replace(small, values=values, counts=np.append(small.counts, counts)), offset
