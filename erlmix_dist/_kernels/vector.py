"""exp and log as ordinary arithmetic, which the compiler can spread over vector registers.

numba calls the C library once for each element, at five times the cost. These are good to a few
units in the last place, but only within the stated ranges.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from erlmix_dist._support.jit import inner

# The range of `normal_log`, safely inside the normal floats, whose bits it takes apart.
LOG_MIN_INPUT = 1e-300
LOG_MAX_INPUT = 1e300

_LN2 = 0.6931471805599453
_SQRT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
# A float64 is stored as a sign, its power of two plus the bias, and then its mantissa.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023


@intrinsic
def _reinterpret(typing_context: Any, value: types.Type) -> Any:
    """The same 64 bits as an integer if they were a float, and the other way round."""
    result = types.int64 if value == types.float64 else types.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return result(value), generate


@inner(inline=True)
def small_exp(x: float) -> float:
    """The exponential of -700 <= x <= 0, as 2 ** k times Taylor's series for the remainder.

    Returns
    -------
    float
        exp(x).
    """
    k = np.floor(x * (1 / _LN2) + 0.5)
    remainder = x - k * _LN2
    square = remainder * remainder
    even_end = 1 / 40320 + square * (1 / 3628800 + square * (1 / 479001600))
    even = 1 + square * (1 / 2 + square * (1 / 24 + square * (1 / 720 + square * even_end)))
    odd_end = 1 / 5040 + square * (1 / 362880 + square * (1 / 39916800))
    odd = 1 + square * (1 / 6 + square * (1 / 120 + square * odd_end))
    # Adding 2 ** 52 leaves the integer k + 1023 in the low bits, which become the exponent.
    biased_exponent = _reinterpret(k + (2.0**_MANTISSA_BITS + _EXPONENT_BIAS))
    two_to_the_k = _reinterpret(biased_exponent << _MANTISSA_BITS)
    return (even + remainder * odd) * two_to_the_k


@inner(inline=True)
def normal_log(x: float) -> float:
    """The logarithm of 1e-300 <= x <= 1e300.

    It writes x as 2 ** exponent times a mantissa between sqrt(1/2) and sqrt(2). The mantissa's log
    is 2 atanh(t), where t = (mantissa - 1) / (mantissa + 1), and that has a quick series.

    Returns
    -------
    float
        log(x).
    """
    bits = _reinterpret(x)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = _reinterpret(bits - (exponent << _MANTISSA_BITS))
    t = (mantissa - 1) / (mantissa + 1)
    t2 = t * t
    series_end = 1 / 11 + t2 * (1 / 13 + t2 * (1 / 15 + t2 * (1 / 17 + t2 * (1 / 19))))
    series = 1 + t2 * (1 / 3 + t2 * (1 / 5 + t2 * (1 / 7 + t2 * (1 / 9 + t2 * series_end))))
    return np.float64(np.int32(exponent)) * _LN2 + 2 * t * series
