"""A layer's moments by numerical integration, for a density that has no closed form for them.

The range is cut into panels, and each panel gets a Gauss-Legendre rule. The near part of the layer
integrates the survival function. The far part integrates the density, which SciPy keeps accurate
where its survival function may be no more than 1 - cdf.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit, logsumexp

from erlmix_dist._kernels.gamma import unit_gauss
from erlmix_dist._model.logs import log
from erlmix_dist._model.with_masses import Density
from erlmix_dist._support.types import Floats, Numbers

_NODES, _WEIGHTS = unit_gauss(16)

# Near panels end at the quantiles whose levels have these logits. The far part starts at the last.
_EDGE_LOGITS = np.arange(-30, 14.1, 0.5)
# They also end at these shares of the near part, so that they narrow towards the attachment.
_NEAR_EDGE_SHARES = 2.0 ** np.arange(-60, 0)

# Far panels end at these multiples of where they start: narrow at first, and then each doubling.
_NARROW_FAR_PANELS = 40
_FAR_EDGE_FACTORS = np.append(1.0, 1 + 2.0 ** np.arange(-_NARROW_FAR_PANELS, 300))
_PANELS_BEFORE_DOUBLING = _NARROW_FAR_PANELS + 5
# They stop once the log density is about to underflow, and has also fallen this much.
_LEAST_LOG_DENSITY = -650
_LEAST_LOG_FALL = 100
# A series whose log terms fall by less than this at each step is taken to diverge.
_LEAST_LOG_DECAY = 1e-9


def edge_quantiles(density: Density) -> Floats:
    """The ascending amounts at which a density's panels end, whatever the layer."""
    return density.quantile(expit(_EDGE_LOGITS), expit(-_EDGE_LOGITS))[0]


def log_layer_moment(
    density: Density, quantiles: Floats, attachment: float, top: float, power: int
) -> float:
    """log E[(min(X, top) - attachment)+ ** power], for one draw and its `edge_quantiles`."""
    start, end = density.support()
    top = min(top, end)
    if not attachment < top:
        return -np.inf
    far_start = top
    if end == np.inf:
        far_start = min(top, max(attachment, quantiles[-1]))

    landmarks = np.append(start, quantiles)
    log_terms = _near_terms(density, landmarks, attachment, far_start, power)
    if far_start < top:
        log_terms = np.append(log_terms, _far_terms(density, attachment, far_start, top, power))
    if log_terms.size == 0:
        return -np.inf
    return float(logsumexp(log_terms))


def _near_terms(
    density: Density, landmarks: Floats, attachment: float, far_start: float, power: int
) -> Floats:
    """The logs of terms that sum to the moment of the layer from `attachment` to `far_start`."""
    narrowing = attachment + (far_start - attachment) * _NEAR_EDGE_SHARES
    edges = np.concatenate([landmarks, narrowing])
    edges = edges[(edges > attachment) & (edges < far_start)]
    edges = np.unique(np.append(edges, [attachment, far_start]))

    def log_integrand(x: Floats) -> Floats:
        """log(power * (x - attachment) ** (power - 1) * P(X > x))."""
        log_growth = (power - 1) * log(x - attachment) if power > 1 else 0.0
        return math.log(power) + log_growth + density.log_between(x, np.inf)[0]

    return _log_panel_integrals(log_integrand, edges)


def _far_terms(
    density: Density, attachment: float, far_start: float, top: float, power: int
) -> Floats:
    """The logs of terms that sum to what the moment gains as its top rises from `far_start`."""

    def log_gain(x: Numbers) -> Floats:
        """log((x - attachment) ** power - (far_start - attachment) ** power)."""
        log_ratio: Numbers = -np.inf
        if far_start > attachment:
            log_ratio = np.log1p(-(x - far_start) / (x - attachment))
        return power * log(x - attachment) + log(-np.expm1(power * log_ratio))

    def log_integrand(x: Floats) -> Floats:
        return log_gain(x) + density.logpdf(x)[0]

    edges = np.unique(np.minimum(far_start * _FAR_EDGE_FACTORS, top))
    log_densities = density.logpdf(edges)[0]
    least = min(_LEAST_LOG_DENSITY, log_densities[0] - _LEAST_LOG_FALL)
    edges = edges[np.logical_and.accumulate(log_densities > least)]
    with np.errstate(all="ignore"):
        log_panels = _log_panel_integrals(log_integrand, edges)
        if top < np.inf:
            log_above = log_gain(np.float64(top)) + density.log_between(top, np.inf)[0]
        else:
            log_above = _rest_of_series(log_panels)
    return np.concatenate([log_panels, log_above])


def _log_panel_integrals(log_integrand: Callable[[Floats], Floats], edges: Floats) -> Floats:
    """The log integral between each two edges. NaN counts as an integrand of 0."""
    widths = np.diff(edges)[:, None]
    if widths.size == 0:
        return np.empty(0)
    nodes = edges[:-1, None] + widths * _NODES
    log_values = log_integrand(nodes.ravel()).reshape(nodes.shape)
    log_values = np.where(np.isnan(log_values), -np.inf, log_values)
    return logsumexp(log_values + np.log(widths * _WEIGHTS), axis=1)


def _rest_of_series(log_panels: Floats) -> Floats:
    """The log sum of the far panels that would follow these, taken as a geometric series.

    It is an array of one term, or of none if the density died out before the panels began to
    double.
    """
    if log_panels.size < _PANELS_BEFORE_DOUBLING:
        return np.empty(0)
    log_ratio = log_panels[-1] - log_panels[-2]
    if log_ratio > -_LEAST_LOG_DECAY:
        return np.array([np.inf])
    return np.array([log_panels[-1] + log_ratio - np.log(-np.expm1(log_ratio))])
