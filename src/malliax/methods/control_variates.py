"""Control variates whose means follow from the laws alone, for `Auto` to blend with any method.

Given the count, the marks are independent, so centred sums of them have mean 0, and so have their
products with any function of the count. The same holds for the times at a constant rate, which are
uniform. For a Poisson count N with mean m, the Stein–Chen identity E[m f(N + 1) − N f(N)] = 0 gives
further controls.

The gain is greatest where a sample is nearly a function of such sums, as that of a projection is
for a jump diffusion. The means hold under the model's own law, so weighted paths get no controls.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from malliax._core.pytree import pytree
from malliax._core.types import Array, Law
from malliax.engine.plan.candidate import Candidate, Outlook, Sample, Share
from malliax.engine.plan.survey import Survey
from malliax.laws.composition import unwrapped
from malliax.laws.joint import Joint
from malliax.laws.unconstrained import to_underlying, underlying
from malliax.paths.basis import Basis
from malliax.paths.path import Path

# Families with every moment, and no draws so rare that a pilot could miss their part in the mean.
_LIGHT = (
    *(dist.Beta, dist.Exponential, dist.Gamma, dist.Gumbel, dist.HalfNormal, dist.Laplace),
    *(dist.Logistic, dist.Normal, dist.Uniform, dist.Weibull),
)


class ControlTuning(NamedTuple):
    #: The centres, in standard deviations, of the bell-shaped functions of the count.
    bumps: tuple[float, ...] = (-2.0, -1.0, 0.0, 1.0, 2.0)
    #: Components of each law that give controls, which keeps them under `MOST_CONTROLS`.
    most_components: int = 2
    #: With fewer expected events, too few paths of a pilot have any to fit the coefficients on.
    fewest_events: float = 0.1


TUNING = ControlTuning()


def _standardised(law: Law, x: Array) -> list[Array]:
    """Return those components of the draws `x` whose family is in `_LIGHT`, as z-scores."""
    base, x = unwrapped(underlying(law)), to_underlying(law, x)
    if isinstance(base, Joint):
        return [z for pair in base.split(x) for z in _standardised(*pair)]
    if type(base) not in _LIGHT or len(law.shape()) > 1:
        return []
    z = (x - base.mean) / jnp.sqrt(base.variance)
    return list(jnp.moveaxis(z, -1, 0)) if law.shape() else [z]


@pytree
class KnownMeans(Candidate):
    """A candidate whose estimate is 0, and whose controls have a known mean of 0.

    The controls are Legendre polynomials of the times, the first two moments of the standardised
    draws, and Stein–Chen terms of the count, with products of the linear sums and bell-shaped
    functions of the count.
    """

    share = Share.NONE
    name = "controls"
    needs_hits = False

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        if survey.problem.facts.expected_events > TUNING.fewest_events and not survey.is_weighted:
            yield [cls()]

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        return Outlook(compiling=0.2, variance=0.0, most_gain=2.5)

    def sample(self, path: Path, basis: Basis) -> Sample:
        setup = path.setup
        events = path.events
        count = path.count
        root = jnp.sqrt(jnp.maximum(count, 1))
        sums: list[Array] = []
        others: list[Array] = []
        factors = [jnp.ones(())]
        for group, law in setup.laws.items():
            # Draws that cannot move may not be independent of the count.
            free = _standardised(law, group.of(events)) if setup.process.can_move(group) else []
            for z in free[: TUNING.most_components]:
                size = root if group.per_event else 1.0
                sums.append(group.total(events, z) / size)
                others.append(group.total(events, z * z - 1) / size)
                if group.per_event:
                    trend = events.sum(z * events.times) / (root * events.horizon)
                    others += [sums[-1] ** 2 - (count > 0), trend]
        if (rate := setup.process.constant_rate) is not None:
            mean = rate * events.horizon
            x = 2 * events.times / events.horizon - 1
            sums.append(events.sum(x) / root)
            others.append(events.sum(3 * x * x - 1) / root)

            def shapes(n: Array) -> Array:
                score = (n - mean) / jnp.sqrt(mean + 1)
                bumps = jnp.exp(-((score - np.array(TUNING.bumps)) ** 2))
                return jnp.append(bumps, jnp.stack([1.0, score]))

            others += list((mean * shapes(count + 1) - count * shapes(count)) / jnp.sqrt(mean + 1))
            factors += list(shapes(count)[1:-2])
        controls = jnp.array([*others, *(x * factor for x in sums for factor in factors), 0.0])
        return Sample(jnp.zeros((setup.flat_theta.size, 1)), controls[None])

    def cost(self, survey: Survey) -> float:
        # Quasi-random paths nearly have these means already, so a modest gain on them is noise.
        return 3.0 if survey.problem.points else 0.4
