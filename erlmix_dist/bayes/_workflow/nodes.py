"""The compressed likelihood that the samplers use."""

from dataclasses import replace

import numpy as np

from erlmix_dist._data.compression import compress, gauss_nodes
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._model.loss_model import LossModel


def compressed(merged: MergedRows, near: LossModel, accuracy: float) -> tuple[MergedRows, float]:
    """Nodes that serve every distribution near any of these, and their log-likelihood's offset."""
    theta = near.body.scales.min() / 2
    if near.tail is None:
        return compress(merged, theta, accuracy)
    breaks = np.unique(near.tail.threshold)
    # Bins are about sqrt(x * theta) wide, and a tail changes over a distance of sigma.
    theta = min(theta, near.tail.sigma.min() ** 2 / (4 * breaks[-1]))
    cut = int(np.searchsorted(merged.values, breaks[-1], side="right"))
    body = replace(merged, values=merged.values[:cut], counts=merged.counts[:cut])
    small, offset = compress(body, theta, accuracy, breaks)
    excess, counts = gauss_nodes(
        merged.values[cut:] - breaks[-1], merged.counts[cut:], np.inf, accuracy
    )
    values = np.append(
        small.values, np.maximum(breaks[-1] + excess, np.nextafter(breaks[-1], np.inf))
    )
    return replace(small, values=values, counts=np.append(small.counts, counts)), offset
