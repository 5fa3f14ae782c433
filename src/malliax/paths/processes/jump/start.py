"""The state of a jump process at time 0, in which any number may be drawn from a law."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core import arguments
from malliax._core.cpu.generator import key_from
from malliax._core.recursion import as_state
from malliax._core.types import Array, Law, PyTree
from malliax.laws.composition import widened
from malliax.laws.density import sample, type_of_draws
from malliax.laws.given import as_law, is_law
from malliax.laws.joint import Joint


class Start:
    """The initial state. Its laws make up one group of coordinates, drawn once for each path."""

    def __init__(self, initial: PyTree) -> None:
        self._leaves, self._tree = jax.tree.flatten(initial, is_law)
        self._laws = {k: as_law("initial", x) for k, x in enumerate(self._leaves) if is_law(x)}
        for number, leaf in enumerate(self._leaves):
            if number not in self._laws:
                arguments.data_array("initial", leaf)

    @property
    def law(self) -> Law | None:
        """The joint law of the random parts of the initial state, or None if there are none."""
        laws = list(self._laws.values())
        return Joint(*laws) if len(laws) > 1 else next(iter(laws), None)

    @property
    def numbers(self) -> list[Array]:
        """The parts of the initial state that are not random."""
        return [x for k, x in enumerate(self._leaves) if k not in self._laws]

    @property
    def example(self) -> Array | None:
        """One fixed draw from `law`."""
        law, key = self.law, key_from(np.ones(2, np.uint32))
        return None if law is None else jax.lax.stop_gradient(sample(widened(law), key))

    def state(self, drawn: Array | None) -> PyTree:
        """Return the state for one draw from `law`. Without a draw, zeros stand in for it."""
        leaves, first = list(self._leaves), 0
        for number, law in self._laws.items():
            size = math.prod(law.shape())
            own = np.zeros(size) if drawn is None else jnp.ravel(drawn)[first : first + size]
            leaves[number] = jnp.asarray(own, type_of_draws(law)).reshape(law.shape())
            first += size
        return as_state(jax.tree.unflatten(self._tree, leaves))
