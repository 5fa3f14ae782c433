"""Second derivatives in the intensity of a Poisson process, from the effect of two added events.

With Dₓ the change of h(F) when an event is added at x, and Λ the intensity measure, the
perturbation formula of `likelihood.one_point`, applied twice, gives

    ∂a∂b E[h] = ∫∫ E[Dₓ D_y h] ∂aΛ(dx) ∂bΛ(dy) + ∫ E[Dₓ h] ∂a∂bΛ(dx).

It assumes independent events, and parameters that act only on an intensity that is smooth in them.
Nothing is divided by the intensity. The second-order score rests on the paths with two events, and
so fails where the rate is small.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Bools, Floats
from malliax.engine.facts.audit import suppliable_uniforms
from malliax.engine.facts.structure import affecting, structure
from malliax.engine.plan.candidate import Candidate, Sample, Share
from malliax.engine.plan.survey import Survey
from malliax.laws.quantiles import from_tails
from malliax.paths.basis import Basis
from malliax.paths.coordinates import MARKS
from malliax.paths.events import Events, insert_event, taken
from malliax.paths.path import Path
from malliax.results.concern import Concern
from malliax.results.moments import Moments
from malliax.results.review import THRESHOLDS

#: The logarithm of the rarest tail that a new mark reaches, relative to the median.
_DEPTH = 30.0
#: Each uniform number of a mark that is drawn towards its tails may double the variance.
_MOST_UNIFORMS = 4
#: Few pairs of such marks land near a threshold, so each path tries this many.
_FAR_PAIRS = 32


def _far_tails(key: Array, size: int) -> tuple[jax.Array, jax.Array]:
    """Draw signed tail probabilities for a mark, and return their density over the uniform one.

    Each is uniform or, with equal chance, uniform in its logarithm.
    """
    side, choice, place = jax.random.uniform(key, (3, size))
    tails = jnp.where(choice < 0.5, 1 - place, jnp.exp(-_DEPTH * place)) / 2
    density = (1 + 1 / (2 * tails * _DEPTH)) / 2
    return jnp.where(side < 0.5, -tails, tails), density.prod()


class _AddedEvent(NamedTuple):
    """A new event, and the derivatives of the intensity there over the density of its draw."""

    time: Array
    mark: Array
    kind: Array | int
    slope: Array  # (P,)
    bend: Array  # (P, P)

    @classmethod
    def of(cls, path: Path, tail_uniforms: int, number: Array) -> Self:
        """Draw the event. `number` tells apart the pairs of one path."""
        setup = path.setup
        kind = path.new_kind()
        chance, mark = path.new_event()
        fraction, density = setup.process.spread_times(chance, kind)
        if tail_uniforms:
            tails, crowding = _far_tails(
                jax.random.fold_in(path.probe_key(), number), tail_uniforms
            )
            mark = from_tails(setup.laws[MARKS], tails)
            density *= crowding

        def rate(offset: jax.Array) -> Array:
            rates = setup.shifted(offset).event_rates({}, fraction)
            return rates[kind] * setup.process.kind_count / density

        zero = jnp.zeros(setup.flat_theta.size)
        slope = jax.jacfwd(rate)
        return cls(path.events.horizon * fraction, mark, kind, slope(zero), jax.jacfwd(slope)(zero))

    def added_to(self, events: Events) -> Events:
        return insert_event(events, self.time, self.mark, self.kind)[0]


@pytree
class TwoAddedPoints(Candidate):
    """The sample of both integrals from one pair of added events, or from several for far marks.

    The new marks do not come from the importance sampler. So on weighted paths (`is_checked`), the
    effect of one added event is checked against the score, which does see the rare marks.
    """

    is_checked: bool = static()
    #: The uniform numbers of a mark if it is drawn towards the tails of its law, and else 0.
    tail_uniforms: int = static(default=0)

    share = Share.WHOLE
    name = "add two points"
    needs_hits = False
    failed_check = Concern(
        "The effect of an added event is {z} standard errors from what the score gives, so marks "
        "too rare for this run carry it.",
        ("use more paths",),
    )

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        problem = survey.problem
        can_add = problem.setup.process.has_independent_events and not problem.facts.unsampled_peaks
        is_smooth = not any(x.arrivals.may_bend for x in structure(problem).parameters.values())
        if not can_add or not is_smooth or affecting(problem, "value", "laws", "payoff"):
            return
        yield [cls(survey.is_weighted)]
        if 0 < (size := suppliable_uniforms(problem.setup).get(MARKS, 0)) <= _MOST_UNIFORMS:
            yield [cls(survey.is_weighted, size)]

    def sample(self, path: Path, basis: Basis) -> Sample:
        numbers = jnp.arange(_FAR_PAIRS if self.tail_uniforms else 1)
        samples = jax.vmap(partial(self._one_pair, path))(numbers)
        return jax.tree.map(lambda x: x.mean(axis=0), samples)

    def _one_pair(self, path: Path, number: Array) -> Sample:
        setup = path.setup.single()
        width = len(path.events.mask)
        first, second = (
            _AddedEvent.of(x, self.tail_uniforms, number) for x in (path, path.reseeded())
        )
        # A path has room for only one more event.
        events = taken(path.events, np.minimum(np.arange(width + 1), width - 1))
        paths = first.added_to(events), second.added_to(events)
        plain = setup.pay(path.value)
        one, other, both = (
            setup.pay(setup.evaluate(x)) - plain for x in (*paths, second.added_to(paths[0]))
        )
        # For a linear payoff, rounding alone would be left.
        joint = jnp.where(jnp.isclose(both, one + other, 1e-12, 0.0), 0.0, both - one - other)
        pairs = first.slope[:, None] * second.slope
        estimate = (pairs + pairs.T)[..., None] * joint
        estimate += first.bend[..., None] * one + second.bend[..., None] * other
        gaps = first.slope[:, None] * one - path.score[:, None] * plain
        return Sample(
            estimate.reshape(len(pairs), -1) / 2, checks=gaps if self.is_checked else None
        )

    def is_doubtful(self, survey: Survey, estimates: Floats, payoffs: Floats) -> Bools:
        """Doubt samples that vary but rest on few paths, and those that are all 0."""
        samples = Moments.of(estimates)
        is_seen = samples.effective_count >= THRESHOLDS.enough_hits
        is_constant = samples.m2 == 0
        return ~np.all(is_seen | is_constant, axis=1) | ~np.any(estimates, axis=(1, 2))

    def cost(self, survey: Survey) -> float:
        return 1.5 * (_FAR_PAIRS if self.tail_uniforms else 1)
