"""Derivatives along a direction, and the weight that they make.

With one direction v_k for each component of F, the field V = Σ_k a_k v_k solves V·∇F = ∂θF, and
the weight is minus its divergence: W = −Σ_k (a_k div v_k + D_k a_k). For one direction this is
equation (25) of the main paper.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from malliax._types import Array, PyTree
from malliax.coordinates import Coordinates, masked
from malliax.events import Events
from malliax.methods.malliavin.solver import Solver
from malliax.paths.path import along

Velocities: TypeAlias = Callable[[Events], list[Coordinates]]

# Up to this many directions are written out, which lets XLA fuse them. More run in a loop, since
# the second derivatives would make a program that grows as their square.
_MOST_UNROLLED = 4


class Terms(NamedTuple):
    """For K directions, with `jet` being F above ∂θF.

    `first[k]` is D_k of the jet, and `second[l, k]` is D_l D_k F.
    """

    jet: Array  # (1 + P, M)
    first: PyTree  # (K, 1 + P, M)
    second: PyTree  # (K, K, M)

    def stacked(self) -> "Terms":
        return Terms(*map(jnp.asarray, self))


def _along_each(
    function: Callable[[Events], PyTree], events: Events, velocities: list[Coordinates]
) -> list[tuple[PyTree, PyTree]]:
    if len(velocities) <= _MOST_UNROLLED:
        return [along(function, events, velocity) for velocity in velocities]
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *velocities)
    pairs = jax.lax.map(lambda velocity: along(function, events, velocity), stacked)
    return [jax.tree.map(lambda x, k=k: x[k], pairs) for k in range(len(velocities))]


def _slopes(
    jet: Callable[[Events], Array], velocities: Velocities, events: Events
) -> tuple[Array, list[Array]]:
    pairs = _along_each(jet, events, velocities(events))
    return pairs[0][0], [change for _, change in pairs]


def first_order(
    jet: Callable[[Events], Array], velocities: Velocities, events: Events
) -> tuple[Array, Array]:
    """The jet, and its derivative along each direction, with shape (K, 1 + P, M)."""
    value, first = _slopes(jet, velocities, events)
    return value, jnp.stack(first)


def second_order(jet: Callable[[Events], Array], velocities: Velocities, events: Events) -> Terms:
    """The terms with lists for their axes of directions. Stacking them now would block fusion."""
    pairs = _along_each(lambda moved: _slopes(jet, velocities, moved), events, velocities(events))
    value, first = pairs[0][0]
    return Terms(value, first, [[x[0] for x in change[1]] for _, change in pairs])


def divergence(velocities: Velocities, events: Events, key: Array | None) -> Array:
    """The divergence of each direction, at a cost linear in the number of events.

    If each event's velocity depends on that event alone (`key` is None), one tangent for each
    component of an event gives the whole diagonal of the Jacobian. Otherwise this is Hutchinson's
    trace estimator: E[εᵀJε] = tr J for a tangent ε of random signs.
    """
    shapes = {group: v.shape for group, v in velocities(events)[0].items()}

    def quadratic_form(probe: Coordinates) -> Array:
        probe = masked(probe, events)
        changes = along(velocities, events, probe)[1]
        return jnp.stack([sum(jnp.sum(probe[n] * change[n]) for n in probe) for change in changes])

    if key is not None:
        keys = jax.random.split(key, len(shapes))
        signs = zip(keys, shapes.items(), strict=True)
        return quadratic_form({n: jax.random.rademacher(k, s, float) for k, (n, s) in signs})
    total = jnp.zeros(())
    for group, shape in shapes.items():
        row = jnp.zeros(shape[1:] if group.per_event else shape)
        basis = jnp.eye(row.size).reshape(-1, *row.shape)
        probes = jax.vmap(jnp.broadcast_to, (0, None))(basis, shape)
        total += jax.vmap(quadratic_form)({group: probes}).sum(axis=0)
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
