"""The compiled log-likelihood of a gamma mixture on compressed data, and its derivatives.

Component j is a gamma with real shape a[j] and scale theta, truncated to the widest window, and
has the weight exp(b[j]). Untruncated weights are barely identified, so they never appear.

`exact` has a row (x, log x, count) for each node. `spans` has a row (left, width, count, extra)
for each interval, and one with a negative count for each truncation window. `extra` is a splice's
tail mass in that span, on a scale where the whole tail weighs 1; it is 0 for a plain mixture.
`frame` is the widest window's (lower, width), the largest amount observed, and the least width
that ties allow a component at the top of the window.
"""

import math
from typing import NamedTuple

import numpy as np

from erlmix_dist._jit import jit, jit_sums
from erlmix_dist._kernels.gamma import log_add, log_mass, log_poisson
from erlmix_dist._types import Floats, Ints

NEGLIGIBLE = -32.0  # a log share of a row below this cannot be seen in the sum


class Rows(NamedTuple):
    """What `log_likelihood` leaves behind, for nodes and then spans."""

    share: Floats  # each component's responsibility for each row
    first: Ints  # the components with any share of a row are first:stop
    stop: Ints
    total: Floats  # each row's log-likelihood
    window: Floats  # each component's log mass in the widest window


@jit
def new_rows(rows: int, order: int) -> Rows:
    """Workspace for `log_likelihood`."""
    first, stop = np.empty(rows, np.int64), np.empty(rows, np.int64)
    return Rows(np.empty((rows, order)), first, stop, np.empty(rows), np.empty(order))


@jit
def _span_log_mass(a: float, start: float, width: float) -> float:
    """`log_mass`, at once where the span holds the whole component."""
    root = math.sqrt(a)
    if (start == 0 or math.sqrt(start) < root - 4.2) and math.sqrt(start + width) > root + 5:
        return 0.0
    return log_mass(a, start, width)


@jit
def log_likelihood(
    exact: Floats, spans: Floats, frame: Floats, b: Floats, a: Floats, theta: float, rows: Rows
) -> float:
    """The log-likelihood. It fills `rows`."""
    order, log_theta, nodes = a.size, math.log(theta), exact.shape[0]
    share, window = rows.share, rows.window
    constant = np.empty(order)
    for j in range(order):
        window[j] = _span_log_mass(a[j], frame[0] / theta, frame[1] / theta)
        constant[j] = b[j] - window[j] - math.lgamma(a[j]) - log_theta
    result = 0.0
    for i in range(nodes + spans.shape[0]):
        top = log_extra = -math.inf
        if i < nodes:
            z, log_z, count = exact[i, 0] / theta, exact[i, 1] - log_theta, exact[i, 2]
            for j in range(order):
                term = constant[j] + (a[j] - 1) * log_z - z
                share[i, j] = term
                top = term if term > top else top
        else:
            left, width, count = spans[i - nodes, 0], spans[i - nodes, 1], spans[i - nodes, 2]
            top = log_extra = math.log(spans[i - nodes, 3])
            widest = left == frame[0] and width == frame[1]
            for j in range(order):
                term = b[j]
                if not widest:
                    term += _span_log_mass(a[j], left / theta, width / theta) - window[j]
                share[i, j] = term
                top = term if term > top else top
        first, stop = 0, order
        while first < stop and share[i, first] < top + NEGLIGIBLE:
            first += 1
        while first < stop and share[i, stop - 1] < top + NEGLIGIBLE:
            stop -= 1
        total = math.exp(log_extra - top) if log_extra > -math.inf else 0.0
        for j in range(first, stop):
            share[i, j] = math.exp(share[i, j] - top)
            total += share[i, j]
        inverse = 1 / total
        for j in range(first, stop):
            share[i, j] *= inverse
        rows.first[i], rows.stop[i], rows.total[i] = first, stop, top + math.log(total)
        result += count * rows.total[i]
    return result


@jit
def _digammas(a: float) -> tuple[float, float]:
    """The digamma and trigamma functions. SciPy's cannot be called from cached machine code."""
    psi = psi1 = 0.0
    while a < 12:
        psi, psi1, a = psi - 1 / a, psi1 + 1 / (a * a), a + 1
    v = 1 / (a * a)
    psi += math.log(a) - 0.5 / a - v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v / 240)))
    return psi, psi1 + 0.5 * v + (1 + v * (1 / 6 - v * (1 / 30 - v * (1 / 42 - v / 30)))) / a


@jit
def span_slopes(
    a: float, psi: float, start: float, width: float, log_m: float, free: bool
) -> tuple[float, float, float, float, float]:
    """Derivatives of a span's log mass `log_m` in u = log a and t = log theta: u, t, uu, ut, tt.

    Those in u are 0 unless the shape is `free`. They have no closed form, so two of them are
    central differences.
    """
    if abs(log_m) < 1e-13:
        return 0.0, 0.0, 0.0, 0.0, 0.0
    u = uu = t = ut = tt = 0.0
    if free:
        h = 1e-3 * math.sqrt(a)
        up, down = log_mass(a + h, start, width), log_mass(a - h, start, width)
        u = a * (up - down) / (2 * h)
        uu = u + a * a * (up - 2 * log_m + down) / (h * h)
    for z, sign in ((start, 1.0), (start + width, -1.0)):
        if 0 < z < math.inf:
            edge = sign * a * math.exp(log_poisson(a, z) - log_m)
            t += edge
            tt += edge * (z - a)
            if free:
                ut += edge * (a * (math.log(z) - psi) - u)
    return u, t, uu, ut, tt - t * t


@jit_sums
def derivatives(
    exact: Floats,
    spans: Floats,
    frame: Floats,
    b: Floats,
    a: Floats,
    theta: float,
    free: np.ndarray,
    rows: Rows,
    gradient: Floats,
    curvature: Floats,
    members: Floats,
) -> None:
    """The gradient, and the lower triangle of minus the Hessian, at the point that filled `rows`.

    The parameters are b[0], log a[0], b[1], log a[1], ..., log theta. `members` receives the
    expected number of rows in each component.
    """
    order, log_theta, nodes = a.size, math.log(theta), exact.shape[0]
    last = 2 * order
    gradient[:] = 0.0
    curvature[:] = 0.0
    members[:] = 0.0
    own, score = np.empty((order, 7)), np.empty(last)
    for j in range(order):
        psi, psi1 = _digammas(a[j])
        slopes = span_slopes(a[j], psi, frame[0] / theta, frame[1] / theta, rows.window[j], free[j])
        for k in range(5):
            own[j, k] = slopes[k]
        own[j, 5], own[j, 6] = psi, a[j] * a[j] * psi1
    for i in range(nodes + spans.shape[0]):
        first, stop = rows.first[i], rows.stop[i]
        while first < stop and rows.share[i, first] < 1e-10:
            first += 1
        while first < stop and rows.share[i, stop - 1] < 1e-10:
            stop -= 1
        z = log_z = left = width = 0.0
        if i < nodes:
            z, log_z, count = exact[i, 0] / theta, exact[i, 1] - log_theta, exact[i, 2]
        else:
            left, width, count = spans[i - nodes, 0], spans[i - nodes, 1], spans[i - nodes, 2]
        mean_t = square_t = 0.0
        for j in range(first, stop):
            r = rows.share[i, j]
            if i < nodes:
                u = a[j] * (log_z - own[j, 5])
                t, uu, ut, tt = z - a[j], u - own[j, 6], -a[j], -z
            elif r < 1e-10 or (left == frame[0] and width == frame[1]):
                u, t, uu, ut, tt = own[j, 0], own[j, 1], own[j, 2], own[j, 3], own[j, 4]
            else:
                log_m = _span_log_mass(a[j], left / theta, width / theta)
                u, t, uu, ut, tt = span_slopes(
                    a[j], own[j, 5], left / theta, width / theta, log_m, free[j]
                )
            u, t, w = u - own[j, 0], t - own[j, 1], count * r
            score[2 * j], score[2 * j + 1] = r, r * u
            mean_t += r * t
            square_t += r * (t * t + tt - own[j, 4])
            members[j] += max(w, 0.0)
            gradient[2 * j] += w
            gradient[2 * j + 1] += w * u
            curvature[2 * j + 1, 2 * j + 1] -= w * (u * u + uu - own[j, 2])
            curvature[last, 2 * j] -= w * t
            curvature[last, 2 * j + 1] -= w * (u * t + ut - own[j, 3])
        gradient[last] += count * mean_t
        curvature[last, last] += count * (mean_t * mean_t - square_t)
        for p in range(np.uint64(2 * first), np.uint64(2 * stop)):
            scaled = count * score[p]
            curvature[last, p] += scaled * mean_t
            for q in range(np.uint64(2 * first), p + np.uint64(1)):
                curvature[p, q] += scaled * score[q]
    for j in range(order):
        curvature[2 * j, 2 * j] -= gradient[2 * j]
        curvature[2 * j + 1, 2 * j] -= gradient[2 * j + 1]


@jit
def merge_losses(
    exact: Floats, spans: Floats, frame: Floats, b: Floats, a: Floats, theta: float
) -> Floats:
    """For each two neighbours, the log-likelihood lost by merging them, and the merged b and a."""
    nodes, log_theta = exact.shape[0], math.log(theta)
    rows = new_rows(nodes + spans.shape[0], a.size)
    log_likelihood(exact, spans, frame, b, a, theta, rows)
    out = np.zeros((3, a.size - 1))
    for j in range(a.size - 1):
        log_w = log_add(b[j], b[j + 1])
        shape = a[j] + (a[j + 1] - a[j]) * math.exp(b[j + 1] - log_w)
        scale = log_w - log_mass(shape, frame[0] / theta, frame[1] / theta)
        constant = scale - math.lgamma(shape) - log_theta
        out[1, j], out[2, j] = log_w, shape
        for i in range(nodes + spans.shape[0]):
            held = 0.0
            for k in range(max(j, rows.first[i]), min(j + 2, rows.stop[i])):
                held += rows.share[i, k]
            if held < 1e-7:
                continue
            if i < nodes:
                count = exact[i, 2]
                term = constant + (shape - 1) * (exact[i, 1] - log_theta) - exact[i, 0] / theta
            else:
                left, width, count = spans[i - nodes, 0], spans[i - nodes, 1], spans[i - nodes, 2]
                term = scale + _span_log_mass(shape, left / theta, width / theta)
            rest = math.log(1 - held) if held < 1 - 1e-13 else -math.inf
            out[0, j] -= count * log_add(rest, term - rows.total[i])
    return out
