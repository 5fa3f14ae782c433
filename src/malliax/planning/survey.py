"""What a model is like, found out as candidates ask."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree, static
from malliax._tracing.compiler import Compiled
from malliax._types import Array, Floats
from malliax.laws.transport import taper
from malliax.methods.importance.targets import UNCOMMON
from malliax.methods.malliavin.directions import gradients, movable_laws
from malliax.paths.batch import Batch
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.request.problem import Problem
from malliax.sampling.seeds import Stream
from malliax.validity.jumps import payoff_has_step
from malliax.validity.steps import Steps, find_steps
from malliax.validity.structure import structure


@dataclass(frozen=True)
class Survey:
    """`paths` is how many values of F to look at."""

    problem: Problem
    paths: int = 1024

    @cached_property
    def _seen(self) -> tuple[Floats, Array]:
        source = self.problem.source(Stream.CHECKS)
        return self.problem.observe(lambda batch: (batch.values, batch.ratio), self.paths, source)

    @property
    def values(self) -> Floats:
        """F on paths that neither the pilot nor the estimate uses, with shape (M, paths)."""
        return self._seen[0]

    @property
    def weights(self) -> Floats:
        """Of those paths."""
        return self._seen[1] if self.problem.tilt else np.ones(self.values.shape[1])

    @cached_property
    def has_atom(self) -> bool:
        """Whether F takes its value on the empty path with a chance that could matter."""
        if self.problem.expected_events < 20:
            return True
        empty = np.asarray(_empty_value(self.problem.setup.model_only()))
        return bool((empty[:, None] == self.values).all(axis=0).any())

    @cached_property
    def has_step(self) -> bool:
        return payoff_has_step(self.problem, self.values)

    @cached_property
    def steps(self) -> Steps | None:
        steps = find_steps(self.problem, self.values) if self.has_step else None
        if steps is None or not self.problem.tilt:
            return steps
        above = (self.values > steps.levels[:, None]) @ self.weights / self.weights.sum()
        return steps._replace(sides=1.0 * (above < UNCOMMON) - (1 - above < UNCOMMON))

    @cached_property
    def active_coordinates(self) -> tuple[str, ...]:
        """Which of "times", "marks" and "latent" can move, and move F."""
        effects = structure(self.problem).coordinates
        return tuple(n for n in ("times", *movable_laws(self.problem.setup)) if effects[n].value)

    @cached_property
    def has_gradient(self) -> bool:
        """False for a functional with a `while_loop`, which only forward mode can follow."""
        problem = self.problem
        try:
            jax.eval_shape(
                lambda: gradients(
                    problem.setup, problem.setup.example_events(), self.active_coordinates
                )
            )
        except ValueError:
            return False
        return bool(self.active_coordinates)

    @cached_property
    def focus(self) -> tuple[float, float]:
        """Where F's gradient is concentrated, and how widely, as fractions of the horizon."""
        problem, names = (
            self.problem,
            tuple(name for name in self.active_coordinates if name != "latent"),
        )
        if not names or not self.has_gradient:
            return 0.5, 1.0
        times, weights = problem.observe(
            lambda batch: _influence(problem.setup.model_only(), _Names(names), batch),
            int(np.clip(100_000 / (problem.expected_events + 1), 4, 1024)),
            problem.source(Stream.CHECKS),
        )
        if not (felt := weights > 0).any():
            return 0.5, 1.0
        times, weights = times[felt], weights[felt]
        centre = np.quantile(times, 0.5, weights=weights, method="inverted_cdf")
        return float(centre), max(float(np.average(np.abs(times - centre), weights=weights)), 1e-12)


_empty_value = Compiled(Setup.empty_value)


@pytree
class _Names:
    names: tuple[str, ...] = static()


@Compiled
def _influence(setup: Setup, coordinates: _Names, batch: Batch) -> tuple[Array, Array]:
    def one(path: Path) -> tuple[Array, Array]:
        events = path.events
        influence = jnp.zeros(events.times.shape)
        for gradient in gradients(setup, events, coordinates.names):
            for name, slope in gradient.items():
                if name == "marks":
                    slope = taper(setup.laws[name], events.marks, slope)
                size = jnp.abs(slope).reshape(len(influence), -1).sum(axis=1)
                influence += jnp.nan_to_num(size / size.sum())
        return events.times / events.horizon, influence

    return batch.map(setup, one)
