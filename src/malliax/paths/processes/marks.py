"""Marks whose law depends on the event's time.

A path's coordinates stay independent draws from one law, and the mark that the functional sees is
a function of such a draw and of the time. Where time moves only the law's location and scale, the
draw is from the law's standard form, as a standard normal number is for a lognormal mark. It then
has a density, and serves every method. For any other law it is a seed for the law's own sampler.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike

from malliax._core import arguments
from malliax._core.cpu.generator import key_from
from malliax._core.tracing.dependence import read
from malliax._core.types import Array, Floats, Law, Numeric
from malliax.laws.composition import requirements, widened
from malliax.laws.density import sample
from malliax.laws.given import as_law
from malliax.laws.transport import from_standard, shape_parameters, standard


class _Seeds(dist.Distribution):
    """The law of two uniform 32-bit words, which seed another law's sampler."""

    support = dist.constraints.independent(dist.constraints.integer_interval(0, 2**32 - 1), 1)

    def __init__(self) -> None:
        super().__init__(event_shape=(2,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return jax.random.bits(key, (*sample_shape, 2), jnp.uint32).astype(int)

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> jax.Array:
        return jnp.zeros(np.shape(value)[:-1])


class TimedMarks:
    """Marks whose law at each time is `function(time)`. Calling an instance gives that law."""

    def __init__(self, function: Callable[[Array], object], horizon: Numeric) -> None:
        self._function = arguments.function("marks", function, "time")
        self._some_time = horizon / np.e

    def __call__(self, time: Numeric) -> Law:
        return widened(as_law("marks(time)", self._function(jnp.asarray(time, float))))

    @cached_property
    def are_carried(self) -> bool:
        """Whether time moves only the location and the scale of the marks' law."""
        return not read(lambda _, x: [shape_parameters(self(x["t"]))], {}, {"t": 0.0})["t"][0]

    @property
    def law(self) -> Law:
        """The law of the coordinates: the standard form of the marks' law, or that of seeds."""
        return standard(self(self._some_time)) if self.are_carried else _Seeds()

    def mark(self, time: Array, draw: Array) -> Array:
        """Return the mark that one draw from `law` gives at this time."""
        if self.are_carried:
            return from_standard(self(time), draw)
        return sample(self(time), key_from(draw.astype(jnp.uint32)))

    def requirements(self, times: Floats | Array) -> dict[str, Array]:
        """Map each requirement on the law's parameters, in words, to where in `times` it holds."""
        # A scale may touch 0 at a round time, such as midyear, where no event ever lies.
        return jax.vmap(lambda time: requirements(self(time)))(times * (1 - 1e-6 / np.e))
