"""Difference quotients on coupled paths."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree, static
from malliax._types import Array
from malliax.calculus.basis import Basis
from malliax.calculus.path import Path
from malliax.calculus.setup import Setup
from malliax.planning.candidate import Candidate, Sample, Share
from malliax.planning.survey import Survey
from malliax.realise import expected_candidates, realise


@pytree
class Differences(Candidate):
    """Differences in the listed components of θ; the other rows of its sample are 0.

    Attributes:
        reach: The multiple of the step at which a second difference is taken. Richardson's
            extrapolation from the two estimates the bias.
        lower_band: 1 to take the lower point of each difference from independent events.
        halved: Whether the draw is split into two independent bands.
        thinned: Whether the points differ in their arrivals, and so are thinned from a ceiling.
    """

    steps: Array
    reach: Array
    lower_band: Array
    components: tuple[int, ...] = static()
    central: bool = static()
    halved: bool = static()
    thinned: bool = static()

    share = Share.WHOLE
    name = "finite differences"

    def offsets(self, size: int) -> Array:
        """Shape (components, near and far, upper and lower, P)."""
        ends = np.array([1.0, -1.0 if self.central else 0.0])
        lengths = self.steps[:, None] * jnp.stack([1.0, self.reach])
        return (lengths[..., None] * ends)[..., None] * np.eye(size)[self.components, None, None]

    def ceiling(self, setup: Setup) -> Array:
        if not (self.thinned or self.halved):
            return None
        size = setup.flat_theta.size
        offsets = jnp.vstack([self.offsets(size).reshape(-1, size), jnp.zeros(size)])
        means = jax.vmap(lambda x: expected_candidates(setup.model, setup.shifted(x).params))(
            offsets
        )
        return (1 + self.halved) * means.max()

    def ends(self, path: Path) -> tuple[Array, Array, Array]:
        """F, h(F) and whether the intensity left its bounds, at each of the `offsets`."""

        def at(offset: Array, band: Array) -> tuple[Array, Array, Array]:
            setup = replace(path.setup.shifted(offset), wrt=())
            events, fault = realise(
                setup.model, setup.params, path.draw, band if self.halved else None
            )
            value = Path(setup, path.draw, events).value
            return value, setup.pay(value), fault

        bands = jnp.stack([0, self.lower_band])
        both = jax.vmap(lambda offsets: jax.vmap(at)(offsets, bands))
        return jax.lax.map(both, self.offsets(path.setup.flat_theta.size))

    def sample(self, path: Path, steps: Basis) -> Sample:
        _, paid, faults = self.ends(path)
        spans = (2 if self.central else 1) * self.steps[:, None] * jnp.stack([1.0, self.reach])
        near, far = jnp.moveaxis((paid[:, :, 0] - paid[:, :, 1]) / spans[..., None], 1, 0)
        bias = (far - near) / (self.reach ** (2 if self.central else 1) - 1)
        rows = jnp.zeros((path.setup.flat_theta.size, near.shape[1])).at[self.components, :]
        return Sample(rows.set(near), bias=rows.set(bias), out_of_bounds=faults.any())

    def rows(self, size: int) -> Array:
        return np.isin(np.arange(size), self.components)

    def describe(self, survey: Survey) -> str:
        draws = "independent draws" if self.halved else "common random numbers"
        steps = ", ".join(f"{step:.3g}" for step in self.steps[:4])
        return f"{'central' if self.central else 'forward'} {self.name}, {draws}, step {steps}"
