"""Control variates whose means follow from the laws alone: the count, and sums of the marks."""

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from malliax._pytree import pytree
from malliax._types import Array, Law
from malliax.laws.anatomy import unwrapped
from malliax.laws.chart import to_underlying, underlying
from malliax.laws.joint import Joint
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.planning.candidate import Candidate, Outlook, Sample, Share
from malliax.planning.survey import Survey

# Families with every moment, and no draws so rare that a pilot could miss their part in the mean.
_LIGHT = (
    *(dist.Beta, dist.Exponential, dist.Gamma, dist.Gumbel, dist.HalfNormal, dist.Laplace),
    *(dist.Logistic, dist.Normal, dist.Uniform, dist.Weibull),
)
_BUMPS = np.arange(-2.0, 2.5)
_MOST_COMPONENTS = 2


def _standardised(law: Law, x: Array) -> list[Array]:
    """The components of `x` that have a light family, with mean 0 and variance 1."""
    base, x = unwrapped(underlying(law)), to_underlying(law, x)
    if isinstance(base, Joint):
        return [z for k, part in enumerate(base.components) for z in _standardised(part, x[..., k])]
    if type(base) not in _LIGHT or len(law.shape()) > 1:
        return []
    z = (x - base.mean) / jnp.sqrt(base.variance)
    return list(jnp.moveaxis(z, -1, 0)) if law.shape() else [z]


@pytree
class KnownMeans(Candidate):
    share = Share.NONE
    name = "controls"
    needs_hits = False

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        if survey.problem.expected_events > 0.1 and not survey.problem.tilt:
            yield [cls()]

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        return Outlook(compiling=0.2, variance=0.0, most_gain=2.5)

    def sample(self, path: Path, steps: Basis) -> Sample:
        setup, events, count = path.setup, path.events, path.count
        root, laws = jnp.sqrt(jnp.maximum(count, 1)), setup.laws
        # Given the count, these have mean 0, and so have their products with functions of it.
        sums, others, factors = [], [], [1.0]
        for z in (
            _standardised(laws["marks"], events.marks)[:_MOST_COMPONENTS] if "marks" in laws else ()
        ):
            sums.append(total := events.sum(z) / root)
            others += [
                events.sum(z * z - 1) / root,
                total**2 - (count > 0),
                events.sum(z * events.times) / (root * events.horizon),
            ]
        for z in (
            _standardised(laws["latent"], events.latent)[:_MOST_COMPONENTS]
            if "latent" in laws
            else ()
        ):
            sums.append(z)
            others.append(z * z - 1)
        if setup.process.is_homogeneous:
            mean, x = setup.process.bound * events.horizon, 2 * events.times / events.horizon - 1
            sums.append(events.sum(x) / root)
            others.append(events.sum(3 * x * x - 1) / root)

            def shapes(n: Array) -> Array:
                score = (n - mean) / jnp.sqrt(mean + 1)
                return jnp.append(jnp.exp(-((score - _BUMPS) ** 2)), jnp.stack([1.0, score]))

            # For a Poisson count N with mean m, E[m f(N + 1)] = E[N f(N)].
            others += list((mean * shapes(count + 1) - count * shapes(count)) / jnp.sqrt(mean + 1))
            factors += list(shapes(count)[1:-2])
        controls = jnp.array([*others, *(x * factor for x in sums for factor in factors), 0.0])
        size = setup.flat_theta.size
        return Sample(jnp.zeros((size, 1)), controls[None])

    def cost(self, survey: Survey) -> float:
        return 0.4
