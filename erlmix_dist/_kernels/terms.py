"""The terms of a log-likelihood with their gradient, for the PyMC distributions.

A term is the log density at a point, or the log mass of an interval, of

    sum_j exp(log_factors[j]) gamma(x; stages[j], theta / rates[j])    for x <= cut
    exp(log_tail) gpd(x - cut; xi, sigma)                              for x > cut

Derivatives are written out, so an infinite bound or a vanishing mass gives 0 and never NaN.
`term_blocks` does the commonest rows quickly, and `term_rows` does the rest.
"""

import numpy as np

from erlmix_dist._kernels.term_blocks import Inputs, Outputs, body_points
from erlmix_dist._kernels.term_rows import (
    CUT,
    LEFT,
    N_PARAMETERS,
    N_SLOPES,
    RIGHT,
    THETA,
    Row,
    interval_term,
    point_term,
)
from erlmix_dist._support.jit import inner, jit
from erlmix_dist._support.types import Floats


@inner(allocates=True)
def _empty_row(order: int) -> Row:
    """Room for a row with this many components, at a common scale."""
    return Row(
        log_factors=np.empty(order),
        stages=np.empty(order),
        rates=np.ones(order),
        d_log_factors=np.empty(order),
        d_rates=np.empty(order),
        slopes=np.empty(N_SLOPES),
    )


@jit
def log_terms(
    left: Floats,
    right: Floats,
    parameters: Floats,
    log_factors: Floats,
    rates: Floats,
    stages: Floats,
    table: Floats,
    weight: Floats,
    points: bool,
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """Each row's term, and the gradient of sum(weight * term).

    Parameters
    ----------
    left, right : shape (rows,)
        Each row's ends.
    parameters : shape (1 or rows, 5)
        theta, cut, log_tail, xi and sigma.
    log_factors, rates, stages : shape (1 or rows, components)
        The mixture. For a common scale `rates` has no columns.
    table
        `NO_TABLE`, or the `power_table` of `left`.
    weight : shape (1 or rows,)
    points
        Whether a row whose ends are equal is a point. Otherwise it is an empty interval.

    Returns
    -------
    terms, d_left, d_right : ndarray of shape (rows,)
        Each row's term, and its unweighted derivatives in the row's ends.
    d_parameters, d_log_factors, d_rates : ndarray
        The gradient of the weighted sum, in the shapes of those arguments.
    """
    terms = np.empty(left.size)
    d_left = np.empty(left.size)
    d_right = np.zeros(left.size)
    d_parameters = np.zeros(parameters.shape)
    d_log_factors = np.zeros(log_factors.shape)
    d_rates = np.zeros(rates.shape)
    done = np.zeros(left.size, np.bool_)

    separate_scales = rates.shape[1] > 0
    if points and log_factors.shape[0] == 1 and not separate_scales:
        inputs = Inputs(left, right, parameters[:, THETA], parameters[:, CUT], weight)
        outputs = Outputs(terms, d_left, d_parameters[:, THETA], d_log_factors[0], done)
        body_points(inputs, log_factors[0], stages[0], table, outputs)

    order = stages.shape[1]
    row = _empty_row(order)
    row_log_factors, row_stages, row_rates, row_d_log_factors, row_d_rates, slopes = row
    loaded_mixture = -1
    for i in range(left.size):
        if done[i]:
            continue
        # An argument with a single row serves every i.
        parameter_set = min(i, parameters.shape[0] - 1)
        mixture = min(i, log_factors.shape[0] - 1)
        row_weight = weight[min(i, weight.size - 1)]

        if mixture != loaded_mixture:
            for j in range(order):
                row_log_factors[j] = log_factors[mixture, j]
                row_stages[j] = stages[mixture, j]
                if separate_scales:
                    row_rates[j] = rates[mixture, j]
            loaded_mixture = mixture
        for j in range(order):
            row_d_log_factors[j] = row_d_rates[j] = 0.0
        slopes[:] = 0.0

        if points and left[i] == right[i]:
            terms[i] = point_term(left[i], parameters[parameter_set], row)
        else:
            terms[i] = interval_term(left[i], right[i], parameters[parameter_set], row)

        d_left[i] = slopes[LEFT]
        d_right[i] = slopes[RIGHT]
        for k in range(N_PARAMETERS):
            d_parameters[parameter_set, k] += row_weight * slopes[k]
        for j in range(order):
            d_log_factors[mixture, j] += row_weight * row_d_log_factors[j]
            if separate_scales:
                d_rates[mixture, j] += row_weight * row_d_rates[j]
    return terms, d_left, d_right, d_parameters, d_log_factors, d_rates
