"""Families of stencils that estimate the same thing and differ in a few numbers."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from malliax._frozen import Frozen
from malliax._pytree import pytree, static
from malliax._types import Array
from malliax.calculus.directions import Field
from malliax.calculus.faces import Face
from malliax.calculus.path import Path
from malliax.calculus.score import add_one_point_stencil, score
from malliax.calculus.stencil import Stencil, plain_stencil
from malliax.calculus.weight import malliavin_stencil

#: The knobs of a family with one member.
ALONE = np.zeros((1, 0))


class Family:
    """One member for each row of `knobs`, all served by the same compiled code.

    A derivative has two shares: what θ does to F on a fixed path, and what it does to the path's
    law. A family estimates one of them.
    """

    knobs: Array
    of_law: ClassVar[bool] = False

    def stencil(self, path: Path, knobs: Array) -> Stencil:
        raise NotImplementedError


def for_each_member(function: Callable[[Array], Any], knobs: Array, active: Array) -> Any:
    """Stack `function` over the rows of `knobs`. Inactive rows give zeros and cost nothing."""
    if active is None and len(knobs) == 1:
        return jax.tree.map(lambda x: x[None], function(knobs[0]))
    if active is None:
        return jax.lax.map(function, knobs)
    # Both the shapes and the branch come from one trace, which `jit` caches.
    traced = jax.jit(function)
    zeros = jax.tree.map(jnp.zeros_like, traced.eval_shape(knobs[0]))
    return jax.lax.map(
        lambda row: jax.lax.cond(row[1], traced, lambda _: zeros, row[0]), (knobs, active)
    )


class Weights(Family):
    """Malliavin weights."""

    faces: tuple[Face, ...]

    def field(self, knobs: Array) -> Field:
        raise NotImplementedError

    def stencil(self, path: Path, knobs: Array) -> Stencil:
        return malliavin_stencil(path, self.field(knobs), self.faces)


@pytree
class GivenWeight(Weights):
    direction: Frozen[Field]
    faces: tuple[Face, ...] = static()
    knobs = ALONE

    def field(self, knobs: Array) -> Field:
        return self.direction.value


@pytree
class PathwiseSlope(Family):
    knobs = ALONE

    def stencil(self, path: Path, knobs: Array) -> Stencil:
        return plain_stencil(*path.d_param.shape, slope=path.d_param)


@pytree
class Score(Family):
    knobs = ALONE
    of_law: ClassVar[bool] = True

    def stencil(self, path: Path, knobs: Array) -> Stencil:
        return plain_stencil(*path.d_param.shape, centre=score(path))


@pytree
class AddedPoint(Family):
    """The knobs are the centre and scale, as fractions of the horizon, of the point's Cauchy law.

    Its tails reach the whole horizon, and a large scale makes it uniform.
    """

    knobs: Array
    of_law: ClassVar[bool] = True

    def stencil(self, path: Path, knobs: Array) -> Stencil:
        centre, scale = knobs
        first, last = jnp.arctan(-centre / scale), jnp.arctan((1 - centre) / scale)
        z = jnp.tan(first + (last - first) * path.new_event()[0])
        density = 1 / (scale * (last - first) * (1 + z * z))
        return add_one_point_stencil(path, jnp.clip(centre + scale * z, 0.0, 1.0), density)
