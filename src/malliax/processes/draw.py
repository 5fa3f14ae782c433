"""The randomness of one path, before any model has given it a meaning."""

from typing import NamedTuple

import jax
import numpy as np

from malliax._pytree import pytree, static
from malliax._types import Array
from malliax.processes.generator import key_from

#: Slots of padding that every path has: one for an added event, and one that is always left.
SPARE_SLOTS = 2

_PURPOSES = (
    *("times", "marks", "latent", "thinning", "intensity"),
    *("probe", "new event", "grid", "free", "tilt"),
)


class Tilted(NamedTuple):
    """What a draw from a tilted law holds in place of its own uniform numbers."""

    fractions: Array  # (width,)
    #: For thinning, or None if every candidate is kept.
    levels: Array  # (width,)
    #: Signed tails, as `from_tails` takes them. Without any, the law's own sampler is used.
    marks: Array  # (width, D)
    latent: Array  # (E,)
    #: The draw's likelihood under the model, over that under the tilted law.
    ratio: Array  # ()


@pytree
class Draw:
    """`count` candidate events in `width` slots. The draws of a batch are stacked on a first axis.

    Attributes:
        seed: Two 32-bit words that supply all else, through `key_for`.
        ascending: The candidates' times as sorted fractions of the horizon, or None if they need
            no order.
        ceiling: The mean that `count` was drawn with, if that is above the model's own. Thinning
            one draw from a common ceiling couples the paths of different rates.
    """

    count: Array
    seed: Array
    ascending: Array
    ceiling: Array
    width: int = static()
    tilted: Tilted | None = None

    @classmethod
    def fixed(cls, count: int, width: int) -> "Draw":
        """Evenly spaced events, for tracing."""
        ascending = np.minimum(np.arange(1, width + 1) / (count + 1), 1.0)
        return cls(np.int32(count), np.zeros(2, np.uint32), ascending, None, width)

    @property
    def ordered(self) -> bool:
        return self.ascending is not None

    def weighted(self, x: Array) -> Array:
        """A sample, or those of a batch on a last axis, as it counts under the model's own law."""
        return x if self.tilted is None or x is None else x * self.tilted.ratio

    def fractions(self) -> Array:
        if self.tilted is not None:
            return self.tilted.fractions
        if self.ordered:
            return self.ascending
        return jax.random.uniform(self.key_for("times"), (self.width,))

    def key_for(self, purpose: str) -> Array:
        return jax.random.fold_in(key_from(self.seed), _PURPOSES.index(purpose))

    def free_key(self) -> Array:
        """A key of JAX's usual kind, for a user's code."""
        return jax.random.wrap_key_data(
            jax.random.key_data(self.key_for("free")), impl="threefry2x32"
        )
