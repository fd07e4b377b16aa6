"""Damped Newton steps on log weights, log shapes and log theta."""

import math

import numpy as np

from erlmix_dist._jit import jit, jit_sums
from erlmix_dist._types import Floats
from erlmix_dist.em._likelihood import derivatives, log_likelihood, new_rows


@jit_sums
def _damped_step(
    curvature: Floats,
    gradient: Floats,
    members: Floats,
    a: Floats,
    damping: float,
    moving: np.ndarray,
    factor: Floats,
    step: Floats,
) -> bool:
    """Solve for the step of the `moving` parameters. False if the system is not positive definite.

    The damping is a multiple of the complete-data information, so a short step resembles EM's.
    The Cholesky factorisation is written out because LAPACK's costs more to call at this size.
    """
    last = gradient.size - 1
    index, size = np.empty(last + 1, np.int64), 0
    for p in range(last + 1):
        step[p] = 0.0
        if moving[p]:
            index[size] = p
            size += 1
    solution = np.empty(size)
    for i in range(size):
        p = index[i]
        for k in range(i + 1):
            q = index[k]
            value = curvature[p, q]
            if q == last:
                for j in range(a.size):
                    value += damping * (members[j] + 0.1) * a[j]
            elif q % 2 == 1 and p in (q, last):
                value += damping * (members[q // 2] + 0.1) * (a[q // 2] + (0.5 if p == q else 0.0))
            elif p == q:
                value += damping * (members[q // 2] + 0.1)
            for c in range(np.uint64(k)):
                value -= factor[i, c] * factor[k, c]
            if k < i:
                factor[i, k] = value * factor[k, k]
            elif value > 0:
                factor[i, i] = 1 / math.sqrt(value)
            else:
                return False
        value = gradient[p]
        for c in range(np.uint64(i)):
            value -= factor[i, c] * solution[c]
        solution[i] = value * factor[i, i]
    for i in range(size - 1, -1, -1):
        solved = solution[i] * factor[i, i]
        step[index[i]] = solved
        for c in range(np.uint64(i)):
            solution[c] -= factor[i, c] * solved
    return True


@jit
def steepest_stage(frame: Floats, theta: float) -> float:
    """The largest stage that rises towards a right truncation point no faster than ties allow."""
    if frame[1] == math.inf or frame[3] == 0:
        return math.inf
    return 1 + (frame[0] + frame[1]) * (1 / theta + 1 / frame[3])


@jit
def newton(
    exact: Floats,
    spans: Floats,
    frame: Floats,
    b: Floats,
    a: Floats,
    theta: float,
    free: np.ndarray,
    theta_min: float,
    theta_max: float,
    tolerance: float,
    max_steps: int,
    members: Floats,
) -> tuple[float, float, bool]:
    """Maximise over b, theta and the `free` shapes. It updates b, a and `members` in place.

    Returns theta, the log-likelihood, and whether the gain still in sight is below `tolerance`.
    """
    order, last = a.size, 2 * a.size
    rows = new_rows(exact.shape[0] + spans.shape[0], order)
    gradient, step, low, high = (
        np.empty(last + 1),
        np.empty(last + 1),
        np.empty(last + 1),
        np.empty(last + 1),
    )
    curvature, factor = np.empty((last + 1, last + 1)), np.empty((last + 1, last + 1))
    moving, new_b, new_a = np.empty(last + 1, np.bool_), np.empty(order), np.empty(order)
    has_tail = False
    for i in range(spans.shape[0]):
        has_tail |= spans[i, 3] > 0
    # A component much beyond the data is not identified, and under right truncation it would
    # become a spike on the bound. The margin is in sqrt(stage), where 1 is two standard deviations.
    margin = 2.0 if frame[1] == math.inf else 1.5
    for j in range(order):
        a[j] = min(a[j], steepest_stage(frame, theta)) if free[j] else a[j]
    value = log_likelihood(exact, spans, frame, b, a, theta, rows)
    damping, slow = 1e-3, 0
    for _ in range(max_steps):
        derivatives(exact, spans, frame, b, a, theta, free, rows, gradient, curvature, members)
        cap, heaviest = (math.sqrt(frame[2] / theta) + margin) ** 2, 0
        cap = min(cap, steepest_stage(frame, theta))
        for j in range(order):
            low[2 * j], high[2 * j] = -math.inf, math.inf
            low[2 * j + 1], high[2 * j + 1] = -math.log(a[j]), max(math.log(cap / a[j]), 0.0)
            heaviest = j if members[j] > members[heaviest] else heaviest
        low[last], high[last] = math.log(theta_min / theta), math.log(theta_max / theta)
        while True:
            for p in range(last + 1):
                blocked = low[p] > -1e-9 if gradient[p] < 0 else high[p] < 1e-9
                moving[p] = not blocked and (p % 2 == 0 or free[p // 2])
            moving[2 * heaviest] = has_tail  # without a tail, only ratios of weights matter
            solved = blocked = True
            while solved and blocked:
                solved = _damped_step(
                    curvature, gradient, members, a, damping, moving, factor, step
                )
                blocked = False
                for p in range(last + 1):
                    if (step[p] < 0 and low[p] > -1e-9) or (step[p] > 0 and high[p] < 1e-9):
                        moving[p], blocked = False, True
            if solved:
                slope, length = 0.0, 1.0
                for p in range(last + 1):
                    slope += gradient[p] * step[p]
                    longest = 3.0 if p % 2 == 0 and p < last else 1.0
                    room = min(longest, high[p] if step[p] > 0 else -low[p])
                    length = min(length, room / abs(step[p])) if step[p] != 0 else length
                if slope < tolerance * (1 if damping <= 1e-5 else 1e-3):
                    return theta, value, True
                new_theta = theta * math.exp(length * step[last])
                for j in range(order):
                    new_b[j] = b[j] + length * step[2 * j]
                    new_a[j] = max(a[j] * math.exp(length * step[2 * j + 1]), 1.0)
                    if free[j] and new_theta > theta:
                        new_a[j] = min(new_a[j], steepest_stage(frame, new_theta))
                new_value = log_likelihood(exact, spans, frame, new_b, new_a, new_theta, rows)
                if new_value > value:
                    break
                if slope < tolerance:
                    return theta, value, True
            damping = max(damping * 5, 1e-6)
            if damping > 1e6:  # no step, however short, gains more than rounding loses
                return theta, value, math.isfinite(value)
        gain = new_value - value
        for j in range(order):
            b[j], a[j] = new_b[j], new_a[j]
        theta, value = new_theta, new_value
        quality = gain / (slope * length * (1 - length / 2))
        damping = max(damping * (0.1 if quality > 0.7 else 0.5 if quality > 0.3 else 2.0), 1e-10)
        slow = slow + 1 if gain < tolerance / 2 else 0
        if slow == 3:
            return theta, value, True
    return theta, value, False
