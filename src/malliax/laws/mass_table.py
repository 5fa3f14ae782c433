"""The table of masses of a law on the whole numbers that only the host can evaluate.

`from_scipy` replaces such a law by a `TabulatedCounts`. Each number near the median has a cell to
itself. Further out, a cell holds a run of numbers, whose mass comes from Simpson's rule and is
spread evenly. So a power tail, which could never be listed, keeps its relative accuracy. The cells
are held as an `Empirical` histogram, which supplies the sampler and the quantiles.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike

from malliax._core.types import Floats
from malliax.laws.empirical import Empirical
from malliax.laws.host import HostLaw, quietly


class MassTuning(NamedTuple):
    """The resolution and the extent of a table of masses."""

    #: A run is this many times shorter than its distance from the median. The error of a tail
    #: falls as the square of it.
    resolution: int = 4096
    #: A side of the table ends where a doubling of the distance adds less mass than this.
    least_mass: float = 1e-100
    #: The error of the total mass that is refused, as for a tail that reaches beyond 2⁵².
    refused: float = 1e-6


TUNING = MassTuning()


class TabulatedCounts(dist.Distribution):
    """A discrete `HostLaw`, as the floor of a draw from a histogram of its cells.

    Raises:
        ValueError: The law's median is too large, or its masses do not add up to 1.
    """

    pytree_data_fields = ("histogram",)
    pytree_aux_fields = ("law",)

    def __init__(self, law: HostLaw) -> None:
        median = _median(law)
        low, below = _side(law, median, -1)
        high, above = _side(law, median - 1, 1)
        masses = np.concatenate([below[::-1], above])
        if not abs(masses.sum() - 1) < TUNING.refused:
            law.refuse(f"its masses on the whole numbers up to 2⁵² add up to {masses.sum():.7g}")
        edges = np.concatenate([low[::-1], [median], high + 1])
        self.histogram = Empirical.histogram(edges, masses)
        self.law = law
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:
        points = self.histogram.points
        return dist.constraints.integer_interval(points[0], points[-1] - 1)

    def whole_part(self, x: jax.Array) -> jax.Array:
        """Return the count that a draw `x` of the histogram stands for."""
        return jnp.minimum(jnp.floor(x), self.histogram.points[-1] - 1).astype(int)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.whole_part(self.histogram.sample(key, sample_shape))

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> jax.Array:
        return self.histogram.log_prob(jnp.asarray(value) + 0.5)


def _median(law: HostLaw) -> float:
    if not abs(median := float(quietly(law.quantile, np.array(0.5)))) < 2.0**51:
        law.refuse(f"its median is {median:g}")
    return median


def _side(law: HostLaw, start: float, sign: int) -> tuple[Floats, Floats]:
    """Return the outermost number and the mass of each cell beyond `start`, going outward.

    `sign` is 1 for the cells above `start`, and −1 for those below it.
    """
    room = min(law.upper - start if sign > 0 else start - law.lower, 2.0**51)
    ends, masses = np.zeros(1), np.zeros(0)
    while (reached := ends[-1]) < room:
        # An odd width gives a run a middle number.
        width = min(reached // (2 * TUNING.resolution), (room - reached - 1) // 2) * 2 + 1
        last = np.arange(reached + width, min(max(2 * reached, 256), room) + 1, width)
        places = last - (width - 1) * np.array([[0.5], [0.0], [1.0]])[: 3 if width > 1 else 1]
        middle, *sides = np.exp(law.log_density(start + sign * places))
        found = width * (middle + sum((x - middle) * (width + 1) / (width - 1) / 6 for x in sides))
        ends = np.append(ends, last)
        masses = np.append(masses, found.clip(0))
        if found.sum() < TUNING.least_mass:
            break
    return start + sign * ends[1:], masses
