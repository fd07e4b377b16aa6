"""The compressed likelihood that the samplers use."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from erlmix_dist._distributions.erlang import ErlangFamily, ErlangGPD
from erlmix_dist._tally import Tally
from erlmix_dist.em._compress import compress, gauss_nodes


def compressed(tally: Tally, dists: Sequence[ErlangFamily], accuracy: float) -> tuple[Tally, float]:
    """Nodes that serve every distribution near any of these, and their log-likelihood's offset."""
    theta = min(dist.theta for dist in dists) / 2
    splices = [dist for dist in dists if isinstance(dist, ErlangGPD)]
    if not splices:
        return compress(tally, theta, accuracy)
    breaks = np.unique([dist.threshold for dist in splices])
    # Bins are about sqrt(x * theta) wide, and a tail changes over a distance of sigma.
    theta = min(theta, min(dist.sigma for dist in splices) ** 2 / (4 * breaks[-1]))
    cut = int(np.searchsorted(tally.values, breaks[-1], side="right"))
    body = replace(tally, values=tally.values[:cut], counts=tally.counts[:cut])
    small, offset = compress(body, theta, accuracy, breaks)
    excess, counts = gauss_nodes(
        tally.values[cut:] - breaks[-1], tally.counts[cut:], np.inf, accuracy
    )
    values = np.append(
        small.values, np.maximum(breaks[-1] + excess, np.nextafter(breaks[-1], np.inf))
    )
    return replace(small, values=values, counts=np.append(small.counts, counts)), offset
