"""Type aliases shared by every layer.

Shapes are given beside the fields and in docstrings, with these letters: M for the components of
F, H for those of the payoff, P for those of θ, and `width` for the event slots of one path.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray
from numpyro.distributions import Distribution

#: An array on the host, on a device, or traced.
Array: TypeAlias = jax.Array | NDArray[Any]
#: An array, or a plain number that broadcasts against one.
Numeric: TypeAlias = Array | float | np.number[Any] | np.bool_
#: Concrete arrays on the host.
Floats: TypeAlias = NDArray[np.float64]
#: Arguments and values of a transform, which may be real.
Complexes: TypeAlias = NDArray[np.inexact[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Ints: TypeAlias = NDArray[np.integer[Any]]

#: The law of the marks or of the latent variable, once `as_law` has read what the user gave.
Law: TypeAlias = Distribution
#: The parameters inside the library: float64 arrays, named by dotted path.
Params: TypeAlias = Mapping[str, Array]
#: Any nest of containers that JAX can flatten. No type can say more of it.
PyTree: TypeAlias = Any
#: What a loop passes from one step to the next.
Carry: TypeAlias = PyTree
#: The parameters as a user keeps them: a dict, a dataclass, a named tuple or a Series.
UserParams: TypeAlias = PyTree

#: A function of F, or of (params, F).
Payoff: TypeAlias = Callable[..., Numeric]
#: A function w(t, horizon).
Perturbation: TypeAlias = Callable[[Array, Array], Numeric]
