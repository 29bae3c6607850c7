"""An exponential for vectorised loops."""

import math

import numpy as np

from .jit import summing_step

_TAYLOR = tuple(1 / math.factorial(n) for n in range(12, -1, -1))
_NEGLIGIBLE = -500.0  # Below this exponent the result is 0, well before floats turn subnormal.


@summing_step
def decay(x: float) -> float:
    """exp(x) for x ≤ 0, as 2^n · exp(r) with |r| < 0.35. Unlike libm's, it can be vectorised."""
    bounded = x if x > _NEGLIGIBLE else _NEGLIGIBLE
    n = np.floor(bounded * math.log2(math.e) + 0.5)
    r = bounded - n * math.log(2.0)
    series = 0.0
    for coefficient in _TAYLOR:
        series = series * r + coefficient
    power = np.int64((np.int32(n) + 1023) << 52).view(np.float64)
    return series * power if x > _NEGLIGIBLE else 0.0
