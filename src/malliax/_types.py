"""Type aliases shared by every layer."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# A number, a NumPy array, a JAX array or a tracer: most code here runs on all four.
Array: TypeAlias = Any
Floats: TypeAlias = NDArray[np.float64]
# A NumPyro distribution.
Law: TypeAlias = Any
# Flat numbers inside the library; at its edge, also nested dicts, dataclasses and the like.
Params: TypeAlias = Any
# A function of F, or of (params, F).
Payoff: TypeAlias = Callable[..., Array]
Perturbation: TypeAlias = Callable[[Array, Array], Array]
