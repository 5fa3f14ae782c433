"""Difference quotients on coupled paths."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree, static
from malliax._tracing.compiler import Compiled
from malliax._types import Array, Bools, Floats
from malliax.diagnostics.concern import Concern
from malliax.events import Events
from malliax.methods.differences.review import review_bias
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.planning.candidate import Candidate, Sample, Share
from malliax.planning.survey import Survey
from malliax.request.problem import Problem
from malliax.results.moments import Moments
from malliax.validity.structure import affecting


@pytree
class Scheme:
    """A rule for a step of 1, on the payoff at θ and at Q other points."""

    multiples: Array  # (Q,)
    #: The derivative, its bias, and half of any gap between its two one-sided values.
    rules: Floats  # (3, 1 + Q)
    #: 1 for a point whose path is independent of the others'.
    bands: Array  # (Q,)
    name: str = static()


@pytree
class Differences(Candidate):
    """Differences in C components of θ; the other rows of its sample are 0.

    Attributes:
        directions: Shape (C, P), with a 1 for each component.
        steps: Shape (C,); negative for a backward difference.
        halved: Whether the draw is split into two independent bands.
        remade: Whether the points differ in their laws, so that each makes its own path.
        thinned: Whether they differ in their arrivals, and so are thinned from a ceiling.
    """

    directions: Array
    steps: Array
    scheme: Scheme
    halved: bool = static()
    remade: bool = static()
    thinned: bool = static()

    share = Share.WHOLE
    name = "finite differences"
    unbiased = False
    #: The most by which a step may multiply the events that are drawn.
    most_growth: ClassVar[float] = 3.0
    all_zero = Concern(
        "No path's payoff changed within the step. The mean is flat here, or moves in steps as it "
        "does for a lattice-valued F times the parameter, or the change is too rare for this run.",
        ("use more paths", "plot expectation over a range of the parameter"),
    )

    @classmethod
    def of(
        cls, problem: Problem, components: Array, steps: Array, scheme: Scheme, halved: bool = False
    ) -> "Differences":
        names = set(problem.component_names[components])
        in_law = bool(names & set(affecting(problem, "arrivals", "laws")))
        timed = bool(names & set(affecting(problem, "arrivals")))
        directions = np.eye(problem.dimension)[components]
        return cls(directions, np.asarray(steps, float), scheme, halved, in_law or halved, timed)

    @property
    def rows(self) -> Array:
        return self.directions.any(axis=0)

    def offsets(self) -> Array:
        """Shape (C, Q, P)."""
        return (self.steps[:, None] * self.scheme.multiples)[..., None] * self.directions[:, None]

    def ceiling(self, setup: Setup) -> Array:
        if not (self.thinned or self.halved):
            return None
        return (1 + self.halved) * _most_candidates(replace(setup, payoff=None), self.offsets())

    def read(self, path: Path, setup: Setup, events: Events) -> tuple[Array, Array]:
        """F at one point, and what is differenced."""
        value = setup.evaluate(events)
        return value, setup.pay(value)

    def ends(self, path: Path) -> tuple[Array, Array, Array]:
        """F and h(F) at each of the `offsets`, and whether the model left its range there."""

        def at(offset: Array, band: Array) -> tuple[Array, Array, Array]:
            setup, fault = path.setup.shifted(offset), jnp.asarray(False)
            events = path.events
            if self.remade:
                events, fault = path.resimulated(setup, band if self.halved else None)
            return *self.read(path, setup, events), fault

        def points(offsets: Array) -> tuple[Array, Array, Array]:
            if self.remade:
                return jax.lax.map(lambda x: at(*x), (offsets, self.scheme.bands))
            return jax.vmap(at)(offsets, self.scheme.bands)

        return jax.lax.map(points, self.offsets())

    def with_centre(self) -> Self:
        """With θ itself as a last point."""
        multiples, bands = (jnp.append(x, 0) for x in (self.scheme.multiples, self.scheme.bands))
        return replace(self, scheme=replace(self.scheme, multiples=multiples, bands=bands))

    def quotients(self, centre: Array, paid: Array) -> Array:
        """The three rules, with shape (3, P, outputs), from those at θ and at the `offsets`."""
        # Measured from one of its points, a payoff that does not change gives exactly 0.
        changes = jnp.concatenate([centre - paid[:, :1], paid - paid[:, :1]], 1)
        rules = self.scheme.rules[:, None, :, None]
        quotients = jnp.where(rules == 0, 0.0, rules * changes).sum(axis=2) / self.steps[:, None]
        return jnp.where(self.rows[:, None], quotients[:, jnp.argmax(self.directions, axis=0)], 0.0)

    def sample(self, path: Path, basis: Basis) -> Sample:
        # The payoff at θ itself comes from the same pass over the events, unless paths are remade.
        values, paid, faults = (self if self.remade else self.with_centre()).ends(path)
        if not self.remade:
            path.value, paid = values[0, -1], paid[:, :-1]
        estimate, bias, kink = self.quotients(path.setup.pay(path.value), paid)
        return Sample(estimate, bias=jnp.stack([bias, kink], 1), out_of_bounds=faults.any())

    def review(self, values: Moments, bias: Moments | None) -> Iterator[Concern]:
        assert bias is not None
        return review_bias(values, bias)

    def describe(self, survey: Survey, rows: Bools) -> str:
        draws = "independent draws" if self.halved else "common random numbers"
        steps = ", ".join(
            f"{step:.3g}" for step in self.steps[self.directions[:, rows].any(axis=1)][:4]
        )
        return f"{self.scheme.name} {self.name}, {draws}, step {steps}"


@Compiled
def _most_candidates(setup: Setup, offsets: Array) -> Array:
    def mean(offset: Array) -> Array:
        return setup.shifted(offset).expected_candidates

    return jnp.maximum(jax.vmap(jax.vmap(mean))(offsets).max(), mean(0 * offsets[0, 0]))
