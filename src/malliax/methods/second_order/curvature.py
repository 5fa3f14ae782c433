"""Second derivatives of a smooth F, by integrating by parts twice.

The first derivative in a has the sample h(F) A_a, where A is the weight plus the score. Let D_b be
the derivative in b while the events move against the field V_b, so that F stays as it is. The
second derivative then has the sample h(F) (D_b A_a + A_a A_b), as long as no flux passes an end.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from malliax._types import Array
from malliax.coordinates import Coordinates, displaced
from malliax.methods.malliavin.directions import Field
from malliax.methods.malliavin.solver import Solver
from malliax.methods.malliavin.terms import first_order
from malliax.methods.malliavin.weight import malliavin_stencil
from malliax.paths.path import Path
from malliax.paths.setup import Setup


class Curvature(NamedTuple):
    """One path's sample of the second derivatives, before any payoff is chosen."""

    value: Array  # (M,)
    first: Array  # (P,)
    second: Array  # (P, P)
    #: The first and second derivatives of F that no weight stands for.
    slope: Array  # (P, M)
    bend: Array  # (P, P, M)
    #: As in a `Stencil`.
    stuck: Array  # (P,)
    orientation: Array  # ()

    def apply(self, function: Callable[[Array, Array], Array]) -> Array:
        """For payoffs `function(change of θ, F)`, with shape (P, P, payoffs)."""

        def paid(offset: jax.Array) -> Array:
            bent = jnp.tensordot(jnp.outer(offset, offset), self.bend, 2) / 2
            return function(offset, self.value + offset @ self.slope + bent)

        zero = jnp.zeros_like(self.first)
        slopes, bends = (
            jax.jacfwd(paid)(zero).T,
            jnp.moveaxis(jax.jacfwd(jax.jacfwd(paid))(zero), 0, -1),
        )
        mixed = self.first[:, None, None] * slopes
        return self.second[..., None] * paid(zero) + mixed + mixed.swapaxes(0, 1) + bends


def _moved(path: Path, offset: jax.Array, push: Coordinates) -> Path:
    """At another θ, with the events pushed and then carried there."""
    setup: Setup = path.setup.shifted(offset)
    return path.at(setup, path.setup.carried(setup.theta, displaced(path.events, push)))


def _curvature(path: Path, weight: Callable[[Path], Array], flows: Coordinates) -> Curvature:
    """With F's own derivatives left in full. `flows` has a row for each component of θ."""
    zero = jnp.zeros(path.setup.flat_theta.size)

    def along(offset: jax.Array) -> Array:
        push: Coordinates = {group: -jnp.tensordot(offset, x, 1) for group, x in flows.items()}
        return weight(_moved(path, offset, push))

    def value(offset: jax.Array) -> Array:
        return _moved(path, offset, {}).value

    # A weight may hold random numbers of its own, so the two factors must not share them.
    other = weight(path.reseeded())
    changes, own = jax.jacfwd(lambda x: (along(x),) * 2, has_aux=True)(zero)
    second = changes + jnp.outer(own, jnp.asarray(other))
    bend = jnp.moveaxis(jax.jacfwd(jax.jacfwd(value))(zero), 0, -1)
    return Curvature(
        path.value,
        own,
        (second + second.T) / 2,
        jax.jacfwd(value)(zero).T,
        bend,
        zero > 0,
        jnp.zeros(()),
    )


def pathwise_curvature(path: Path) -> Curvature:
    return _curvature(path, lambda x: x.score, {})


def weighted_curvature(path: Path, field: Field) -> Curvature:
    velocities = partial(field.velocities, path.setup)
    jet, first = first_order(path.jet, velocities, path.events)
    solver = Solver(first[:, 0])
    speeds = jax.tree.map(lambda *x: jnp.stack(x), *velocities(path.events))
    flows: Coordinates = {
        group: jnp.tensordot(solver(jet[1:]), x, 1) for group, x in speeds.items()
    }
    found = _curvature(path, lambda x: malliavin_stencil(x, field, ()).centre + x.score, flows)
    stencil = malliavin_stencil(path, field, ())
    return found._replace(
        slope=stencil.slope,
        bend=jnp.where(solver.singular, found.bend, 0.0),
        stuck=stencil.stuck,
        orientation=stencil.orientation,
    )
