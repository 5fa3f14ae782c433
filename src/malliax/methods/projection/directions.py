"""Directions for projection, fitted to the laws and to how strongly F feels each component."""

from dataclasses import replace

import jax
import numpy as np

from malliax._pytree import pytree, static
from malliax._tracing.compiler import Compiled
from malliax._types import Array
from malliax.coordinates import Group
from malliax.laws.density import sample
from malliax.laws.unconstrained import (
    SupportKind,
    Unconstrained,
    support_kinds,
    to_underlying,
    underlying,
)
from malliax.methods.projection.checks import SlopeProbe
from malliax.methods.projection.line import GroupDirection, LineDirection
from malliax.paths.setup import Setup
from malliax.planning.survey import Survey
from malliax.processes.generator import key_from
from malliax.validity.probing import probe

_DRAWS = 1 << 15
# In spreads, for a coordinate with light tails and for any other.
_NEAR, _FAR = 40.0, 1e5
_LIGHT_KURTOSIS = 12


@pytree
class _SupportKinds:
    by_group: tuple[tuple[Group, tuple[SupportKind, ...]], ...] = static()


@Compiled
def _coordinates(setup: Setup, kinds: _SupportKinds) -> dict[Group, Array]:
    def draw(law: Array, own: tuple[SupportKind, ...]) -> Array:
        draws = sample(law, key_from(np.ones(2, np.uint32)), (_DRAWS,))
        return Unconstrained(underlying(law), own).coordinate(to_underlying(law, draws))

    return {group: draw(setup.laws[group], own) for group, own in kinds.by_group}


def line_directions(survey: Survey) -> list[LineDirection]:
    """One that moves everything, and if there are both, one each for the marks and latent."""
    setup = survey.problem.setup
    laws = {group: law for group, law in setup.laws.items() if group in survey.active_coordinates}
    kinds = {
        group: own for group, law in laws.items() if any(own := support_kinds(underlying(law)))
    }
    if not kinds:
        return []
    axes, heavy = {}, False
    for group, z in jax.tree.map(
        np.asarray, _coordinates(setup.model_only(), _SupportKinds(tuple(kinds.items())))
    ).items():
        free, mean = np.reshape(kinds[group], z.shape[1:]) != SupportKind.FIXED, z.mean(axis=0)
        squares = np.square(z - mean)
        variance = np.where(free, squares.mean(axis=0), 1.0)
        heavy |= bool(np.any(np.square(squares).mean(axis=0) > _LIGHT_KURTOSIS * variance**2))
        axes[group] = GroupDirection(1.0 * free, mean, np.sqrt(variance), kinds[group])
    # F is often close to linear in a positive mark, and so exponential in its logarithm.
    scaled = all(
        set(support_kinds(laws[group])) <= {SupportKind.FIXED, SupportKind.ABOVE} for group in kinds
    )
    direction = LineDirection(axes, None, np.float64(_FAR if heavy else _NEAR), np.float64(scaled))
    if sum(axis.speed.sum() for axis in axes.values()) == 1:
        return [direction]
    speeds = _by_influence(survey, direction)
    options = [speeds, *({group: speeds[group]} for group in speeds if len(speeds) > 1)]
    return [_with_speeds(direction, x) for x in options if any(map(np.any, x.values()))]


def _with_speeds(direction: LineDirection, speeds: dict[Group, Array]) -> LineDirection:
    fastest = max(np.abs(x).max() for x in speeds.values())
    axes = {
        n: replace(x, speed=speeds.get(n, 0 * x.speed) / fastest) for n, x in direction.axes.items()
    }
    aligned = all(np.all(axis.speed >= 0) for axis in axes.values())
    return replace(direction, axes=axes, growth=direction.growth * aligned)


def _by_influence(survey: Survey, direction: LineDirection) -> dict[Group, Array]:
    """F's typical slope in each coordinate times its variance, which is best for a linear F."""
    speeds = {group: np.zeros(np.shape(axis.speed)) for group, axis in direction.axes.items()}
    for group, axis in direction.axes.items():
        for index in map(tuple, np.argwhere(axis.speed)):
            unit = np.zeros(np.shape(axis.speed))
            unit[index] = 1.0
            found = probe(survey.problem, SlopeProbe(_with_speeds(direction, {group: unit})), 1)
            slopes = found.along_line / (np.maximum(found.count, 1) if group.per_event else 1)
            if len(slopes := slopes[np.isfinite(slopes) & (slopes != 0)]):
                speeds[group][index] = np.median(slopes) * axis.deviation[index] ** 2
    return speeds
