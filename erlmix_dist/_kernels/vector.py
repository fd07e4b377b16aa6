"""exp and log as plain arithmetic, which the compiler can spread over vector registers.

numba calls the C library once for each element, at five times the cost. These are good to a few
units in the last place, but only within the stated ranges.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from erlmix_dist._support.jit import inner

_LN2 = 0.6931471805599453
_SQRT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))


@intrinsic
def _reinterpret(context: Any, value: Any) -> Any:
    """The same 64 bits as an integer if they were a float, and the other way round."""
    result = types.int64 if value == types.float64 else types.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return result(value), generate


@inner(inline=True)
def small_exp(x: float) -> float:
    """exp(x) for -700 <= x <= 0."""
    k = np.floor(x * (1 / _LN2) + 0.5)
    r = x - k * _LN2
    s = r * r
    even = 1 + s * (
        1 / 2
        + s * (1 / 24 + s * (1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600)))))
    )
    odd = 1 + s * (1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800)))))
    # Adding 2 ** 52 leaves the integer k + 1023 in the low bits, which become the exponent.
    return (even + r * odd) * _reinterpret(_reinterpret(k + (2.0**52 + 1023)) << 52)


@inner(inline=True)
def normal_log(x: float) -> float:
    """log(x) for 1e-300 <= x <= 1e300."""
    bits = _reinterpret(x)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = _reinterpret(bits - (exponent << 52))
    t = (mantissa - 1) / (mantissa + 1)
    s = t * t
    high = 1 / 11 + s * (1 / 13 + s * (1 / 15 + s * (1 / 17 + s * (1 / 19))))
    series = 1 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s * high))))
    return np.float64(np.int32(exponent)) * _LN2 + 2 * t * series
