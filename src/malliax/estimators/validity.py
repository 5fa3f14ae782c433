"""Searches for the discontinuities that would make an estimator silently wrong."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from malliax._compiler import Compiled
from malliax._pytree import pytree, static
from malliax._types import Array, Floats
from malliax.calculus.breaks import breaks_at_ties, direction_breaks, has_break, parameter_breaks
from malliax.calculus.path import Path
from malliax.calculus.roughness import Roughness, roughness
from malliax.calculus.setup import Setup
from malliax.estimators.families import Family, Weights, for_each_member
from malliax.estimators.probes import intensity_grid
from malliax.estimators.problem import Problem
from malliax.estimators.rule import Kernel, Rule
from malliax.laws.density import may_jump
from malliax.payoffs import Exceeds
from malliax.sampling.seeds import Stream

HIDDEN_IN_F = (
    "F depends on the parameter in a way that autodiff cannot see, such as a comparison, a floor, "
    "an index or stop_gradient. Move the parameter into the process or the marks' law, or use "
    "FiniteDifference()."
)
HIDDEN_IN_LAW = (
    "The intensity or a law jumps as the parameter changes, which autodiff cannot see. Smooth the "
    "jump, or use FiniteDifference()."
)
DIRECTION_BREAKS = (
    "F, a density or the ratio ∂θF / (v·∇F) jumps as the events move along the chosen "
    "direction, as happens at a max, a window or a change of order, so the weight is not valid. "
    "Use Auto(), another direction, or FiniteDifference()."
)
STEP_PAYOFF = (
    "The payoff has a step, which pathwise autodiff cannot see. Use Auto() or Malliavin(...), or a "
    "continuous payoff."
)


def _search_paths(problem: Problem) -> int:
    # A rarer jump leaves a smaller bias, which only a longer run would resolve.
    return int(np.clip(problem.paths // 128, 1024, 16384))


@pytree
class _ParameterSearch(Rule):
    largest_batch = 512
    names: tuple[str, ...] = static()

    def __call__(self, path: Path) -> dict[str, Array]:
        return {"raw breaks": jnp.stack([parameter_breaks(path, name) for name in self.names])}


def hidden_dependence(problem: Problem) -> dict[str, list[str]]:
    """The parameters whose effect autodiff misses, each with the reason."""
    suspects = tuple(
        name
        for name in problem.names
        if any(problem.roughness(name, x) == Roughness.JUMP for x in ("value", "arrivals", "laws"))
    )
    if not suspects:
        return {}
    kernel = Kernel(problem.setup, _ParameterSearch(suspects))
    found = problem.pilot(kernel, True, 2 * _search_paths(problem), Stream.CHECKS)["breaks"].any(0)
    return {
        name: [HIDDEN_IN_LAW if in_law else HIDDEN_IN_F]
        for name, (in_value, in_law) in zip(suspects, found, strict=True)
        if in_value or in_law
    }


@pytree
class _DirectionSearch(Rule):
    largest_batch = 512
    family: Weights
    along: bool = static()
    ties: bool = static()

    def __call__(self, path: Path) -> dict[str, Array]:
        def search(knobs: Array) -> Array:
            field, broken = self.family.field(knobs), jnp.zeros(path.setup.flat_theta.size, bool)
            broken |= direction_breaks(path, field) if self.along else False
            return broken | breaks_at_ties(path, field) if self.ties else broken

        return {"raw breaks": for_each_member(search, self.family.knobs, None)}


def broken_directions(problem: Problem, family: Family, rough_field: bool = False) -> Array:
    """Which members of a family are invalid for which components of θ, with shape (P, members)."""
    clear = np.zeros((len(problem.owners), len(family.knobs)), bool)
    if not isinstance(family, Weights):
        return clear
    field, setup = family.field(family.knobs[0]), problem.setup
    moved = field.coordinates(setup)
    along = rough_field or any(
        problem.roughness(name, "value", parameter=False) >= Roughness.KINK
        or (problem.roughness(name, "arrivals", parameter=False) == Roughness.JUMP)
        or (name in setup.laws and may_jump(setup.laws[name]))
        for name in moved
    )
    ties = "times" in moved and not field.is_local(setup, problem.separable)
    if not along and not ties:
        return clear
    kernel = Kernel(setup, _DirectionSearch(family, along, ties))
    return problem.pilot(kernel, True, _search_paths(problem), Stream.CHECKS)["breaks"].any(0).T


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

    def pay(inputs: dict[str, Any]) -> dict[str, Any]:
        return {"payoff": setup.pay(inputs["value"])}

    if roughness(pay, {"value": values[0]})["value"]["payoff"] < Roughness.JUMP:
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
    for name in problem.affecting("arrivals"):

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
