"""The general Malliavin weight: any direction, any process, with its boundary terms."""

from functools import partial

import jax
import jax.numpy as jnp

from malliax._types import Array
from malliax.coordinates import Coordinates
from malliax.events import Events
from malliax.laws.support import support
from malliax.methods.malliavin.directions import Field
from malliax.methods.malliavin.faces import Face, event_on
from malliax.methods.malliavin.solver import Solver
from malliax.methods.malliavin.terms import (
    Terms,
    divergence,
    first_order,
    second_order,
    weight,
)
from malliax.paths.path import Path, along
from malliax.paths.stencil import Stencil


def malliavin_stencil(path: Path, field: Field, faces: tuple[Face, ...]) -> Stencil:
    """∂θE[h(F)] = E[h(F) W] + the flux of h(F) V through each face, for F's own share of θ."""
    setup = path.setup
    velocities = partial(field.velocities, setup)
    probe_key = None if field.is_local(setup, path.separable) else path.probe_key()

    def linear_terms(events: Events) -> tuple[Terms, Array]:
        drifts = [along(setup.log_density, events, v)[1] for v in velocities(events)]
        spread = divergence(velocities, events, probe_key) + jnp.stack(drifts)
        return second_order(path.jet, velocities, events), spread

    terms, divergences = path.total(linear_terms)
    terms = terms.stacked()
    solver, d_param = Solver(terms.first[:, 0]), terms.jet[1:]
    path.value, path.d_param = terms.jet[0], d_param
    stencil = Stencil.of(
        *d_param.shape,
        centre=weight(terms, divergences),
        # An atom of F that no direction moves follows θ as a whole, which the pathwise term sees.
        slope=jnp.where(solver.singular, d_param, 0.0),
        stuck=solver.singular & jnp.any(d_param != 0, axis=1) & ~on_atom(path, terms.jet[0]),
        orientation=jnp.sign(solver.determinant),
    )
    if not faces:
        return stencil
    new_events = jax.tree.map(lambda *x: jnp.stack(x), *(event_on(face, path) for face in faces))
    points, weights = jax.vmap(partial(_flux, path, field, terms))(*new_events)
    return stencil._replace(points=points, weights=weights)


def on_atom(path: Path, value: Array) -> Array:
    """Whether F, which is `value` on this path, lies on the atom that the empty path gives it."""
    laws = path.setup.laws
    if any(not group.per_event and support(law).movable for group, law in laws.items()):
        return jnp.asarray(False)
    # With a discrete latent variable, each of its values gives the empty path its own atom.
    empty = path.setup.empty_value()
    # A pulse that has all but underflowed leaves F at the atom, with a slope that is already 0.
    return (path.count == 0) | jnp.all((value == empty) | (jnp.abs(value - empty) < 1e-100))


def _flux(
    path: Path, field: Field, terms: Terms, time: Array, mark: Array, normal: Coordinates
) -> tuple[Array, Array]:
    """F with an event added on a face, and the rate at which V carries such events outward."""
    setup = path.setup
    velocities = partial(field.velocities, setup)
    slopes = partial(first_order, path.jet, velocities)
    (jet, first), events, slot = path.with_event(slopes, (terms.jet, terms.first), time, mark)
    outward = jnp.stack(
        [sum(jnp.sum(normal[x] * v[x][slot]) for x in v if x in normal) for v in velocities(events)]
    )
    intensity = setup.process.papangelou_intensity(path.events, events, time)
    return jet[0], intensity * (Solver(first[:, 0])(jet[1:]) * outward).sum(axis=-1)
