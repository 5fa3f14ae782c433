"""Seeds, and the independent random streams that one seed gives.

A call has one integer seed. A `Source` derives the numbers of each block from that seed, a `Stream`
and the block's place, by NumPy's `SeedSequence`.
"""

import enum
import numbers
import secrets

import jax
import numpy as np


class Stream(enum.IntEnum):
    """The uses of a seed. Tuning and checks never see the main paths, so they cause no bias."""

    MAIN = 0
    PILOT = 1
    CHECKS = 2
    PROBES = 3
    #: Fitting a sampler.
    SAMPLER = 4


def as_integer(seed: object) -> int:
    """Check a user's seed, and return it as an int. A JAX key gives the integer of its bytes."""
    if isinstance(seed, jax.core.Tracer):
        raise TypeError("seed is traced. Use differentiable(...) inside jit, grad or vmap.")
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if isinstance(seed, jax.Array | np.ndarray):
        if seed.dtype == np.uint32 and seed.ndim == 1:
            return int.from_bytes(np.asarray(seed).astype(">u4").tobytes())
        seed = seed.item() if seed.ndim == 0 else seed
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an int, such as 0, or one JAX key; got {seed!r}.")
    if seed < 0:
        raise ValueError(f"seed must be zero or positive; got {seed}.")
    return int(seed)


def fresh_seed() -> int:
    """A seed from the system's entropy, short enough to survive a float or a JSON file."""
    return secrets.randbits(48)


def child_seed(seed: int, index: int) -> int:
    """A seed whose paths are independent of those of `seed` and of its other children."""
    return int(np.random.SeedSequence(seed, spawn_key=(index,)).generate_state(1, np.uint64)[0])
