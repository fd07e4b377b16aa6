"""Array aliases used in annotations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

# Anything that NumPy turns into numbers: a scalar, a list, an array, a pandas or polars Series.
Numbers = Any
