"""The iSCAD penalty, and the EM algorithm with its thresholding M-step."""

import math

import numpy as np

from erlmix_dist import _checks
from erlmix_dist._jit import jit, plain
from erlmix_dist._kernels.gamma import log_mass
from erlmix_dist._types import Floats, Numbers
from erlmix_dist.em._likelihood import Rows, log_likelihood, new_rows, span_slopes

# How the M-step treats theta.
HOLD, ONE_STEP, SOLVE = range(3)


def check_lam(lam: float) -> float:
    """The threshold, which is a share of the data."""
    lam = _checks.number("lam", lam)
    if not 0 <= lam < 1:
        raise ValueError(f"lam must be at least 0 and below 1, not {lam:g}.")
    return lam


def iscad_penalty(weights: Numbers, lam: float, order: int) -> Floats:
    """The iSCAD penalty of each weight (Yin and Lin 2016, equation 3.1).

    It uses their a = order / (order - lam) and eps = lam ** 1.5. The penalised log-likelihood is
    the log-likelihood minus n times the sum over the truncated weights.
    """
    values, lam = _checks.floats("weights", weights), check_lam(lam)
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError("weights must lie between 0 and 1.")
    penalties = _penalties(plain(values.ravel()), lam, _checks.whole("order", order))
    return penalties.reshape(values.shape)[()]


@jit
def _penalties(weights: Floats, lam: float, order: int) -> Floats:
    out = np.zeros(weights.size)
    knee, eps = order / (order - lam) * lam, lam**1.5
    for j in range(weights.size if eps > 0 else 0):
        w = min(weights[j], knee)
        out[j] = lam * (math.log1p(w / eps) - w * w / 2 + (knee - 1 / (knee + eps)) * w)
    return out


@jit
def _threshold(expected: Floats, lam: float, order: int, out: Floats) -> None:
    """Yin and Lin's M-step (3.10), renormalised. The largest component always survives."""
    total = kept = 0.0
    largest = 0
    for j in range(expected.size):
        total += expected[j]
        largest = j if expected[j] > expected[largest] else largest
    for j in range(expected.size):
        q = expected[j] / total
        out[j] = q if q > order / (order - lam) * lam else order / lam * max(q - lam, 0.0)
        kept += out[j]
    if kept == 0:
        out[largest] = kept = 1.0
    for j in range(expected.size):
        out[j] /= kept


@jit
def _reweight(exact: Floats, spans: Floats, ratio: Floats, rows: Rows) -> float:
    """`log_likelihood` after only the weights changed, by `ratio`: no exp and no gamma function."""
    result, nodes = 0.0, exact.shape[0]
    for i in range(nodes + spans.shape[0]):
        total = 0.0
        if i >= nodes and spans[i - nodes, 3] > 0:
            total = spans[i - nodes, 3] * math.exp(-rows.total[i])
        for j in range(rows.first[i], rows.stop[i]):
            rows.share[i, j] *= ratio[j]
            total += rows.share[i, j]
        inverse = 1 / total
        for j in range(rows.first[i], rows.stop[i]):
            rows.share[i, j] *= inverse
        rows.total[i] += math.log(total)
        result += (exact[i, 2] if i < nodes else spans[i - nodes, 2]) * rows.total[i]
    return result


@jit
def _entropy(exact: Floats, spans: Floats, rows: Rows) -> float:
    """Of the observed rows' component labels. The log-likelihood less this is EM's Q."""
    total, nodes = 0.0, exact.shape[0]
    for i in range(nodes + spans.shape[0]):
        count = exact[i, 2] if i < nodes else max(spans[i - nodes, 2], 0.0)
        for j in range(rows.first[i], rows.stop[i]):
            if rows.share[i, j] > 0:
                total -= count * rows.share[i, j] * math.log(rows.share[i, j])
    return total


@jit
def _expectations(
    exact: Floats,
    spans: Floats,
    frame: Floats,
    b: Floats,
    a: Floats,
    theta: float,
    rows: Rows,
    with_amount: bool,
    expected: Floats,
) -> tuple[float, float]:
    """The E-step: fills in each component's count, and gives the tail's count and the total amount.

    Rows with a narrower window than the widest stand for themselves and for the losses that their
    window hid (the missing-data form). With one common window nothing is hidden, and this is the
    E-step of Verbelen et al. (2015, equations 13 to 15).
    """
    nodes = exact.shape[0]
    expected[:] = 0.0
    amount = exposure = 0.0
    for i in range(nodes):
        amount += exact[i, 2] * exact[i, 0]
        for j in range(rows.first[i], rows.stop[i]):
            expected[j] += exact[i, 2] * rows.share[i, j]
    for i in range(nodes, nodes + spans.shape[0]):
        start, width, count = (
            spans[i - nodes, 0] / theta,
            spans[i - nodes, 1] / theta,
            spans[i - nodes, 2],
        )
        if count < 0:
            exposure -= count * math.exp(-rows.total[i])
        for j in range(rows.first[i], rows.stop[i]):
            expected[j] += count * rows.share[i, j]
            if with_amount and rows.share[i, j] > 1e-14:
                mean, _ = _mean_and_variance(a[j], start, width)
                amount += count * rows.share[i, j] * theta * mean
    tail = exposure
    for j in range(a.size):
        tail -= expected[j]
        expected[j] = max(expected[j] + exposure * math.exp(b[j]), 1e-300)
        if with_amount:
            mean, _ = _mean_and_variance(a[j], frame[0] / theta, frame[1] / theta)
            amount += exposure * math.exp(b[j]) * theta * mean
    return tail, amount


@jit
def _mean_and_variance(a: float, start: float, width: float) -> tuple[float, float]:
    _, t, _, _, tt = span_slopes(a, 0.0, start, width, log_mass(a, start, width), a < 0)
    return a + t, a + t + tt


@jit
def _new_theta(
    frame: Floats, a: Floats, theta: float, expected: Floats, amount: float, rule: int
) -> float:
    """Verbelen et al.'s equation 17, solved; or Yin and Lin's 3.11, one step towards its root."""
    for _ in range(40):
        shapes = mean = variance = 0.0
        for j in range(a.size):
            one_mean, one_variance = _mean_and_variance(a[j], frame[0] / theta, frame[1] / theta)
            shapes += expected[j] * a[j]
            mean += expected[j] * one_mean
            variance += expected[j] * one_variance
        if rule == ONE_STEP and amount > theta * (mean - shapes):
            return (amount - theta * (mean - shapes)) / shapes
        if not variance > 0:
            break
        step = math.log(amount / (theta * mean)) * mean / variance
        theta *= math.exp(min(max(step, -0.5), 0.5))
        if abs(step) < 1e-7:
            break
    return theta


@jit
def penalised_em(
    exact: Floats,
    spans: Floats,
    frame: Floats,
    b: Floats,
    a: Floats,
    theta: float,
    lam: float,
    rule: int,
    theta_min: float,
    theta_max: float,
    tolerance: float,
    history: Floats,
) -> tuple[int, float, int, bool]:
    """EM with the stages held, for at most `history.size - 1` steps.

    The surviving components end up at the front of b and a, and `history` gets the log-likelihood
    before each step and after the last. Returns the order, theta, the steps taken, and whether
    the penalised log-likelihood has settled to within `tolerance`. ONE_STEP is Yin and Lin's own
    algorithm, which watches the penalised Q of their (3.8) instead.
    """
    first_order = order = a.size
    rows = new_rows(exact.shape[0] + spans.shape[0], order)
    expected, weights, ratio = np.empty(order), np.empty(order), np.empty(order)
    n, has_tail = 0.0, False
    for i in range(spans.shape[0]):
        n -= min(spans[i, 2], 0.0)
        has_tail |= spans[i, 3] > 0
    history[0] = log_likelihood(exact, spans, frame, b, a, theta, rows)
    objective = history[0] if lam == 0 else -math.inf
    for done in range(1, history.size):
        counts, shares = expected[:order], weights[:order]
        tail, amount = _expectations(
            exact, spans, frame, b[:order], a[:order], theta, rows, rule != HOLD, counts
        )
        if rule != HOLD:
            theta = _new_theta(frame, a[:order], theta, counts, amount, rule)
            theta = min(max(theta, theta_min), theta_max)
        _threshold(counts, lam, first_order, shares)
        odds = counts.sum() / tail if has_tail else 1.0
        kept = 0
        for j in range(order):
            if shares[j] > 0:
                ratio[kept] = shares[j] * odds * math.exp(-b[j])
                b[kept], a[kept] = math.log(shares[j] * odds), a[j]
                kept += 1
        if rule == HOLD and kept == order:
            history[done] = _reweight(exact, spans, ratio, rows)
        else:
            history[done] = log_likelihood(exact, spans, frame, b[:kept], a[:kept], theta, rows)
        previous, objective = (
            objective,
            history[done] - n * _penalties(shares, lam, first_order).sum(),
        )
        if rule == ONE_STEP:
            objective -= _entropy(exact, spans, rows)
        if kept == order and abs(objective - previous) < tolerance:
            return order, theta, done, True
        order = kept
    return order, theta, history.size - 1, False
