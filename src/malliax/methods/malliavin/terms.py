"""Derivatives along a direction, and the weight that they make.

With one direction v_k for each component of F, the field V = Σ_k a_k v_k solves V·∇F = ∂θF, and
the weight is minus its divergence: W = −Σ_k (a_k div v_k + D_k a_k). For one direction this is
equation (25) of the main paper.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from malliax._types import Array
from malliax.events import Events
from malliax.methods.malliavin.directions import Velocity, masked
from malliax.methods.malliavin.solver import Solver

Velocities: TypeAlias = Callable[[Events], list[Velocity]]


def along(function: Callable[[Events], Any], events: Events, velocity: Velocity) -> tuple[Any, Any]:
    """`function(events)`, and its rate of change when the events move at `velocity`."""
    start = {name: getattr(events, name) for name in velocity}
    return jax.jvp(lambda moved: function(replace(events, **moved)), (start,), (velocity,))


class Terms(NamedTuple):
    """For K directions, with `jet` being F above ∂θF.

    `first[k]` is D_k of the jet, and `second[l, k]` is D_l D_k F.
    """

    jet: Array  # (1 + P, M)
    first: Array  # (K, 1 + P, M)
    second: Array  # (K, K, M)

    def stacked(self) -> "Terms":
        return Terms(*map(jnp.asarray, self))


def _slopes(
    jet: Callable[[Events], Array], velocities: Velocities, events: Events
) -> tuple[Array, list[Array]]:
    pairs = [along(jet, events, velocity) for velocity in velocities(events)]
    return pairs[0][0], [change for _, change in pairs]


def first_order(
    jet: Callable[[Events], Array], velocities: Velocities, events: Events
) -> tuple[Array, Array]:
    value, first = _slopes(jet, velocities, events)
    return value, jnp.stack(first)


def second_order(jet: Callable[[Events], Array], velocities: Velocities, events: Events) -> Terms:
    """The terms with lists for their axes of directions. Stacking them now would block fusion."""
    pairs = [
        along(lambda moved: _slopes(jet, velocities, moved), events, velocity)
        for velocity in velocities(events)
    ]
    value, first = pairs[0][0]
    return Terms(value, first, [[x[0] for x in change[1]] for _, change in pairs])


def divergence(velocities: Velocities, events: Events, key: Array | None) -> Array:
    """The divergence of each direction, at a cost linear in the number of events.

    If each event's velocity depends on that event alone (`key` is None), one tangent for each
    component of an event gives the whole diagonal of the Jacobian. Otherwise one tangent of
    random signs gives an unbiased estimate of its trace.
    """
    shapes = {name: v.shape for name, v in velocities(events)[0].items()}

    def quadratic_form(probe: Velocity) -> Array:
        probe = masked(probe, events)
        changes = along(velocities, events, probe)[1]
        return jnp.stack([sum(jnp.sum(probe[n] * change[n]) for n in probe) for change in changes])

    if key is not None:
        keys = jax.random.split(key, len(shapes))
        signs = zip(keys, shapes.items(), strict=True)
        return quadratic_form({n: jax.random.rademacher(k, s, float) for k, (n, s) in signs})
    total = jnp.zeros(())
    for name, shape in shapes.items():
        row = jnp.zeros(shape if name == "latent" else shape[1:])
        basis = jnp.eye(row.size).reshape(-1, *row.shape)
        probes = jax.vmap(jnp.broadcast_to, (0, None))(basis, shape)
        total += jax.vmap(quadratic_form)({name: probes}).sum(axis=0)
    return total


def weight(terms: Terms, divergences: Array) -> Array:
    """W, with shape (P,). It is 0 where the directions cannot move F."""
    solve = Solver(terms.first[:, 0])
    a = solve(terms.jet[1:])
    total = (a * divergences).sum(axis=-1)
    for k in range(len(divergences)):
        # Differentiating Σ_j a_j D_j F = ∂θF along v_k gives a system for D_k a.
        total += solve(terms.first[k, 1:] - (a[..., None] * terms.second[k]).sum(axis=1))[:, k]
    return -total
