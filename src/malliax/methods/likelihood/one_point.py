"""Candidates for the law's share that add a point to the path, or remove one.

For a Poisson process with the intensity measure Λ_θ on time × marks, the perturbation formula is

    ∂θ E[h] = ∫ E[h(path + an event at x) − h(path)] ∂θΛ(dx).

By Mecke's formula it equals E Σ_i (h(path) − h(path − event i)) ∂θ log Λ(x_i). A latent variable
adds its score in both. Both need events that are independent of each other. The source is Last and
Penrose, "Lectures on the Poisson Process".

`AddedPoint` samples the integral at a random x. Its variance does not grow with the number of
events, as the score's does, and it is valid where the intensity is 0. `RemovedPoint` samples the
sum at a random i. It takes the other's place under importance sampling, since the event that it
removes comes from the proposal, and so has the rare marks that a tail rests on.
"""

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Bools, Floats, Numeric
from malliax.engine.plan.candidate import Candidate, Outlook, Sample, Share
from malliax.engine.plan.survey import Survey
from malliax.methods.likelihood.checks import missed_by_added_event, missed_by_score
from malliax.methods.likelihood.score import Score
from malliax.paths.basis import Basis
from malliax.paths.coordinates import MARKS
from malliax.paths.path import Path
from malliax.paths.setup import Theta, value_and_derivative
from malliax.paths.stencil import Stencil, centred
from malliax.results.concern import Concern


def _mark_log_likelihood(path: Path, theta: Theta, mark: Array, kind: Numeric) -> Array:
    if MARKS not in path.setup.laws:
        return jnp.zeros(())
    return path.setup.draw_log_likelihood(MARKS, theta, mark, kind)


def whole_path_score(path: Path) -> Array:
    """Return the score of the draws that belong to the whole path, such as a latent variable."""
    setup = path.setup
    groups = [group for group in path.setup.laws if not group.per_event]

    def log_likelihood(theta: Theta) -> Array:
        each = (setup.draw_log_likelihood(x, theta, x.of(path.events)) for x in groups)
        return sum(each, jnp.zeros(()))

    return path.score_of(log_likelihood)


def _one_point_stencil(path: Path, weight: Array, other_value: Array) -> Stencil:
    """Return `weight` · (h(`other_value`) − h(F)), plus h(F) times the `whole_path_score`."""
    centre = whole_path_score(path) - weight
    return Stencil.of(
        len(weight), path.value.size, centre=centre, weights=weight[None], points=other_value[None]
    )


def add_one_point_stencil(path: Path, fraction: Array, density: Array) -> Stencil:
    """Return the sample for a new event at `fraction` of the horizon, drawn with this `density`.

    The event's kind is uniform, and its mark comes from the marks' law. Nothing is divided by the
    intensity, so at a rate of 0 this is the one-sided derivative.
    """
    setup = path.setup
    mark = path.new_event()[1]
    kind = path.new_kind()
    fraction, crowding = setup.process.spread_times(fraction, kind)
    density = density * crowding
    rate, growth = value_and_derivative(
        lambda x: setup.event_rates(x, fraction)[kind], setup.theta, setup.reverse
    )
    change = growth + rate * path.score_of(lambda x: _mark_log_likelihood(path, x, mark, kind))
    time = jnp.asarray(path.events.horizon * fraction)
    extended = path.with_event(setup.evaluate, path.value, time, mark)[0]
    return _one_point_stencil(path, setup.process.kind_count * change / density, extended)


def remove_one_point_stencil(path: Path, preference: Array) -> Stencil:
    """Return the sample for one removed event, chosen in proportion to its slot's `preference`."""
    setup = path.setup
    events = path.events
    cumulative = jnp.cumsum(jnp.where(events.mask, preference, 0.0))
    slot = jnp.sum(cumulative < cumulative[-1] * path.new_event()[0])
    fraction = events.times[slot] / events.horizon
    mark = events.marks[slot]
    kind = jnp.asarray(events.kinds)[slot]

    def log_intensity(theta: Theta) -> Array:
        rate = setup.event_rates(theta, fraction)[kind]
        return jnp.log(rate) + _mark_log_likelihood(path, theta, mark, kind)

    change = path.score_of(log_intensity) * cumulative[-1] / preference[slot]
    change = jnp.where(path.count > 0, change, 0.0)
    return _one_point_stencil(path, -change, setup.evaluate(path.without_event(slot)))


#: The points added to each path if θ has many components, since each point tells only of the few
#: that act near its time.
_POINTS_FOR_TABLES = 12


@pytree
class AddedPoint(Candidate):
    """The add-one-point estimator: the effect on the payoff of one more event.

    The event's time has a Cauchy law truncated to the horizon, so that it favours the times that
    influence F and still reaches all others.

    Attributes:
        centre: The mode of that law, as a fraction of the horizon.
        scale: Its scale in the same unit. A large one makes the time uniform.
        controlled: Whether the differences from the score on the test payoffs serve as controls.
    """

    centre: Numeric = np.float64(0.5)
    scale: Numeric = np.float64(1e6)
    controlled: bool = static(default=False)
    #: How many are added in turn, each in its own stratum of the horizon.
    points: int = static(default=1)

    share = Share.LAW
    name = "add one point"
    needs_hits = False
    failed_check = Score.failed_check

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        problem = survey.problem
        # The new point has an ordinary mark, so it would miss the rare marks that a tail rests on.
        if not problem.setup.process.has_independent_events or survey.is_weighted:
            return
        # The controls have mean 0 only if the score is sound.
        scored = missed_by_score(problem) is None
        if not problem.has_many_components:
            centre, spread = survey.influence
            yield [cls(centre, 2 * spread, controlled=scored)]
        elif not scored:
            yield [cls(points=_POINTS_FOR_TABLES)]

    def is_doubtful(self, survey: Survey, estimates: Floats, payoffs: Floats) -> Bools:
        """Doubt it for a θ of many components, which a pilot meets too seldom one by one."""
        return np.full(len(estimates), survey.problem.has_many_components)

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        return Outlook(compiling=0.4, variance=0.1, most_gain=10.0)

    def objection(self, survey: Survey) -> Concern | None:
        return missed_by_added_event(survey.problem)

    def cost(self, survey: Survey) -> float:
        return 0.1 if survey.problem.setup.separable else 0.5

    def sample(self, path: Path, basis: Basis) -> Sample:
        first, last = (jnp.arctan((end - self.centre) / self.scale) for end in (0, 1))

        def added(number: Numeric) -> Stencil:
            place = (number + path.new_event()[0]) / self.points
            z = jnp.tan(first + (last - first) * place)
            density = self.points / (self.scale * (last - first) * (1 + z * z))
            return add_one_point_stencil(
                path, jnp.clip(self.centre + self.scale * z, 0, 1), density
            )

        stencil = added(0)
        if self.points > 1:
            each = jax.vmap(added)(jnp.arange(self.points))
            weights = each.weights[:, 0]
            centre = stencil.centre + stencil.weights[0] - weights.sum(axis=0)
            stencil = stencil._replace(centre=centre, weights=weights, points=each.points[:, 0])
        estimate = stencil.apply(path.setup.pay, path.value)
        if not self.controlled:
            return Sample(estimate)
        tests = centred(basis, path.setup.empty_value())
        score = path.score[:, None]
        controls = stencil.apply(tests, path.value) - score * tests(path.value)
        return Sample(estimate, controls, checks=score)


@pytree
class RemovedPoint(Candidate):
    """The remove-one-point estimator: the effect on the payoff of one event fewer.

    The event is chosen in proportion to a Cauchy bell in time, whose `centre` and `scale` are
    fractions of the horizon. Like the score, it misses a rate that rises from 0.
    """

    centre: Numeric
    scale: Numeric

    share = Share.LAW
    name = "remove one point"

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        problem = survey.problem
        # A sampler that thins the events shows too few of them to take away.
        thins = problem.facts.candidates * (1 - problem.sampler.count_range[0]) > 0.5
        if survey.is_weighted and problem.setup.process.has_independent_events and not thins:
            centre, spread = survey.influence
            yield [cls(centre, 2 * spread)]

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        return Outlook(compiling=0.4, variance=10.0, most_gain=10.0)

    def objection(self, survey: Survey) -> Concern | None:
        return missed_by_score(survey.problem)

    def cost(self, survey: Survey) -> float:
        return 0.3

    def sample(self, path: Path, basis: Basis) -> Sample:
        distance = (path.events.times / path.events.horizon - self.centre) / self.scale
        stencil = remove_one_point_stencil(path, 1 / (1 + distance**2))
        return Sample(stencil.apply(path.setup.pay, path.value))
