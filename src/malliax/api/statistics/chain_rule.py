"""A user's function of the parameters and of some inputs, applied to tables of those inputs.

A *table* has the shape (1 + P, D): the values of D inputs, and below them the inputs' derivatives
in each component of θ. Functions here take a batch of tables, since the delta method needs one for
each replicate.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np

from malliax._core.compiling.compiler import Compiled
from malliax._core.compiling.frozen import Frozen
from malliax._core.fields import joined, split
from malliax._core.types import Array, Floats, Params, Payoff
from malliax.results.moments import REPLICATES


@Compiled
def _along(
    function: Frozen[Payoff], params: Params, d_theta: Params, batch: tuple[Params, Array, Array]
) -> tuple[Array, Array]:
    """Return the function at each θ and inputs of a batch, and its slope along each tangent."""

    def value(theta: Params, inputs: Array) -> Array:
        return joined(function({**params, **theta}, inputs))

    def one(theta: Params, inputs: Array, tangents: Array) -> tuple[Array, Array]:
        slopes = jax.vmap(lambda *x: jax.jvp(value, (theta, inputs), x), out_axes=(None, 0))
        return slopes(d_theta, tangents)

    return jax.vmap(one)(*batch)


@dataclass(frozen=True)
class OuterFunction:
    """A `function` of the flat `params` and a vector of inputs, differentiated in some `names`."""

    function: Frozen[Payoff]
    params: Params
    names: tuple[str, ...]

    @property
    def shapes(self) -> Mapping[str, tuple[int, ...]]:
        """The shape of each differentiated parameter."""
        return {name: np.shape(self.params[name]) for name in self.names}

    @property
    def theta(self) -> Floats:
        """The differentiated parameters as one vector."""
        return np.concatenate([np.zeros(0), *(np.ravel(self.params[x]) for x in self.names)])

    def __call__(self, tables: Floats, theta: Floats | None = None) -> Floats:
        """Return the function's table for each table of its inputs, at `theta` if that is given."""
        size = len(self.theta)
        values, slopes = self._apply(theta, tables[:, 0], np.eye(1 + size, size, -1), tables)
        return np.concatenate([values[:, None], slopes[:, 1:]], axis=1)

    def linear(self, inputs: Floats, tables: Floats) -> Floats:
        """Multiply each row of each table by the function's Jacobian at these `inputs`."""
        size = len(self.theta)
        return self._apply(None, inputs, np.zeros((1 + size, size)), tables)[1]

    def _apply(
        self, theta: Floats | None, inputs: Floats, d_theta: Floats, tangents: Floats
    ) -> list[Floats]:
        """Call the compiled program on batches of one size, so that it compiles once."""
        count, theta = len(tangents), self.theta if theta is None else theta
        theta, inputs = (np.broadcast_to(x, (count, x.shape[-1])) for x in (theta, inputs))
        found = []
        for start in range(0, count, REPLICATES):
            rows = np.arange(start, start + REPLICATES) % count
            batch = split(self.shapes, theta[rows]), inputs[rows], tangents[rows]
            found.append(_along(self.function, self.params, split(self.shapes, d_theta), batch))
        return [np.concatenate(x)[:count] for x in zip(*found, strict=True)]
