"""Code that serves both the host's loop and a traced one."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from malliax._arguments import is_traced
from malliax._types import Ints


def array_module(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of the arrays is traced, and else NumPy, which compiles nothing."""
    return jnp if is_traced(arrays) else np


def spread_indices(size: int, most: int) -> Ints:
    """Up to `most` indices below `size`, evenly spread from the first to the last."""
    return np.unique(np.linspace(0, size - 1, most).round().astype(int))
