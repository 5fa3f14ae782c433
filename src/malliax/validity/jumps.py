"""Searches for the discontinuities that would make an estimator silently wrong."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from malliax._compiler import Compiled
from malliax._pytree import pytree, static
from malliax._types import Array, Floats
from malliax.calculus.batch import Batch
from malliax.calculus.directions import Field
from malliax.calculus.path import Path
from malliax.calculus.setup import Setup
from malliax.laws.density import may_jump
from malliax.payoffs import Exceeds
from malliax.request.probes import intensity_grid
from malliax.request.problem import Problem
from malliax.sampling.seeds import Stream
from malliax.validity.breaks import breaks_at_ties, direction_breaks, has_break, parameter_breaks
from malliax.validity.concern import Concern
from malliax.validity.roughness import Roughness, roughness
from malliax.validity.structure import affecting, structure

HIDDEN_IN_F = Concern(
    "F depends on the parameter in a way that autodiff cannot see, such as a comparison, a floor, "
    "an index or stop_gradient.",
    ("move the parameter into the process or the marks' law", "use FiniteDifference()"),
)
HIDDEN_IN_LAW = Concern(
    "The intensity or a law jumps as the parameter changes, which autodiff cannot see.",
    ("smooth the jump", "use FiniteDifference()"),
)


@Compiled
def _on_each_path(setup: Setup, search: Callable[[Path], Array], batch: Batch) -> Array:
    return batch.map(setup, search)


def _found(problem: Problem, search: Callable[[Path], Array], effort: int = 1) -> Array:
    # A rarer jump leaves a smaller bias, which only a longer run would resolve.
    paths = effort * int(np.clip(problem.paths // 128, 1024, 16384))
    source = problem.source(Stream.CHECKS, ordered=True)
    return problem.observe(lambda x: _on_each_path(problem.setup, search, x), paths, source).any(-1)


@pytree
class _ParameterSearch:
    names: tuple[str, ...] = static()

    def __call__(self, path: Path) -> Array:
        return jnp.stack([parameter_breaks(path, name) for name in self.names])


def hidden_dependence(problem: Problem) -> dict[str, Concern]:
    """The parameters whose effect autodiff misses, each with the reason."""
    effects = structure(problem).parameters
    suspects = tuple(name for name in problem.names if Roughness.JUMP in effects[name][:3])
    found = _found(problem, _ParameterSearch(suspects), 2) if suspects else ()
    return {
        name: HIDDEN_IN_LAW if in_law else HIDDEN_IN_F
        for name, (in_value, in_law) in zip(suspects, found, strict=True)
        if in_value or in_law
    }


@pytree
class _DirectionSearch:
    #: A pytree whose `field` is the direction.
    owner: Any
    along: bool = static()
    ties: bool = static()

    def __call__(self, path: Path) -> Array:
        field, broken = self.owner.field, jnp.zeros(path.setup.flat_theta.size, bool)
        broken |= direction_breaks(path, field) if self.along else False
        return broken | breaks_at_ties(path, field) if self.ties else broken


def broken_direction(problem: Problem, owner: Any, rough_field: bool) -> Array:
    """For which components of θ a weight along `owner.field` is invalid."""
    setup, effects = problem.setup, structure(problem).coordinates
    field: Field = owner.field
    moved = field.coordinates(setup)
    along = rough_field or any(
        effects[name].value >= Roughness.KINK
        or effects[name].arrivals == Roughness.JUMP
        or (name in setup.laws and may_jump(setup.laws[name]))
        for name in moved
    )
    ties = "times" in moved and not field.is_local(setup, setup.separable)
    if not along and not ties:
        return np.zeros(len(problem.owners), bool)
    return _found(problem, _DirectionSearch(owner, along, ties))


@Compiled
def _payoff_breaks(setup: Setup, starts: Array, ends: Array) -> Array:
    def search(start: Array, end: Array) -> Array:
        return has_break(lambda s: setup.pay(start + s * (end - start)))

    return jax.vmap(search)(starts, ends).any()


def payoff_has_step(problem: Problem, values: Floats) -> bool:
    """Whether the payoff jumps among the sampled `values` of F, or far out beyond them."""
    setup = problem.setup
    if isinstance(setup.payoff, Exceeds):
        return True

    values = values.T
    if roughness(lambda x: [setup.pay(x["F"])], [{"F": values[0]}])[0]["F"][0] < Roughness.JUMP:
        return False
    values = values[np.isfinite(values).all(axis=1)]
    if not len(values):
        return True
    generator, centre = np.random.default_rng(0), np.median(values, axis=0)
    stretch = generator.choice([1.0, 1.0, 4.0, 32.0], (4096, 1))
    starts, ends = centre + stretch * (generator.choice(values, (2, 4096)) - centre)
    return bool(_payoff_breaks(setup, starts, ends))


def check_score_exists(problem: Problem) -> None:
    """Refuse a parameter that would create events where now there are none."""
    setup = problem.setup
    for name in affecting(problem, "arrivals"):

        def intensities(value: Array, name: str = name) -> Array:
            return intensity_grid(setup.model, {**setup.params, name: value})[1]

        start = setup.params[name]
        silent = np.asarray(intensities(start)) == 0
        if silent.any():
            change = np.asarray(jax.jvp(intensities, (start,), (np.ones_like(start),))[1])
            # An isolated zero of the intensity, as at a trough, has no width.
            if np.mean(silent & (change != 0)) > 0.002:
                raise ValueError(
                    f"The intensity is 0 at times where it depends on {name!r}, so only a one-"
                    "sided derivative exists. Use FiniteDifference(scheme='forward')."
                )
