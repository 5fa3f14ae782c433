"""The randomness of one path, before any model has given it a meaning."""

import jax

from malliax._pytree import pytree, static
from malliax._types import Array

#: Slots of padding that every path has: one for an added event, and one that is always left.
SPARE_SLOTS = 2

_PURPOSES = ("marks", "latent", "thinning", "intensity", "probe", "new event", "grid", "free")


@pytree
class Draw:
    """`count` candidate events at the fractions `uniforms[:count]` of the horizon.

    If `ordered`, they ascend. `key` supplies everything else, through `key_for`.
    """

    count: Array
    uniforms: Array
    key: Array
    ordered: bool = static(default=True)

    def key_for(self, purpose: str) -> Array:
        return jax.random.fold_in(self.key, _PURPOSES.index(purpose))
