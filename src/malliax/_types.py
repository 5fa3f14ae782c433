"""Type aliases shared by every layer."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# A number, a NumPy array, a JAX array or a tracer: most code here runs on all four.
Array: TypeAlias = Any
Floats: TypeAlias = NDArray[np.float64]
# A NumPyro distribution.
Law: TypeAlias = Any
Params: TypeAlias = Mapping[str, Any]
Payoff: TypeAlias = Callable[[Array], Array]
Perturbation: TypeAlias = Callable[[Array, Array], Array]
