"""Aliases used in annotations."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

# A structured array, and one of its elements. Compiled code reads the fields as attributes.
Records = NDArray[np.void]
Record = Any

# Inside the package: a number or an array that has been checked. Public functions take ArrayLike.
Numbers = Any

# What a public function gives for one argument, or for an array of them.
Values = np.float64 | Floats
Seed = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None


class SciPyDistribution(Protocol):
    """A SciPy distribution with its parameters, such as `gamma(2)`, or one of ours."""

    def cdf(self, x: Any, /) -> Any: ...
