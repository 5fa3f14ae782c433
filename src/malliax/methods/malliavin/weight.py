"""The Malliavin weight and its boundary terms, for any direction and any process.

Take one direction v_k for each of the K = M components of F, and write D_k for the derivative along
v_k. The field V = Σ_k a_k v_k satisfies V·∇F = ∂θF if the a_k solve a K × K linear system. With div
the divergence under the density p of the path, div v = ∇·v + v·∇ log p, the weight is

    W = −div V = −Σ_k (a_k div v_k + D_k a_k).

For one direction in time this is equation (25) of Roumelioti and Zazanis. Every derivative in it
comes from autodiff.

A face is an end of the horizon or of the marks' support. Where p V does not vanish on a face,
integration by parts leaves a boundary term. By the Georgii–Nguyen–Zessin formula that term is the
mean of h(F) V·n, for the outward normal n, over paths with one more event on the face, times the
Papangelou intensity there.

`malliavin_stencil` puts these parts together for one path.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.compiling.compiler import Compiled
from malliax._core.types import Array, Floats, Law, Numeric, PyTree
from malliax.laws.composition import has_independent_components
from malliax.laws.density import component_log_prob
from malliax.laws.support import support
from malliax.laws.transport import location_scale
from malliax.methods.malliavin.directions import Field
from malliax.paths.coordinates import MARKS, TIMES, Coordinates, Group, masked
from malliax.paths.events import Events
from malliax.paths.path import Path, along
from malliax.paths.setup import Setup
from malliax.paths.stencil import Stencil

#: A determinant below this share of its natural size is rounding error.
_ROUNDING = 1e-13


class Solver:
    """Solves Σ_k a_k D_k F = b for a, on one path, given `slopes[k]` = D_k F of shape (K, M).

    The solution is exact, with no regularisation. Where the system is `singular` to within
    rounding, the solution is taken as 0, and the caller must account for that path.
    """

    def __init__(self, slopes: Array) -> None:
        if slopes.shape == (1, 1):
            self.determinant, self.singular = slopes[0, 0], slopes[0, 0] == 0
            self._scale = slopes[0]
            self._inverse = jnp.ones((1, 1))
            return
        self._scale = jnp.abs(slopes).max(axis=1)
        unit_rows = slopes / jnp.where(self._scale > 0, self._scale, 1.0)[:, None]
        self.determinant, self._inverse = _invert(unit_rows)
        rounding = _ROUNDING * jnp.prod(jnp.abs(unit_rows).max(axis=0))
        self.singular = jnp.abs(self.determinant) <= rounding

    def __call__(self, b: Array) -> Array:
        """Return a, of shape (P, K), for right-hand sides of shape (P, M)."""
        a = (b[:, :, None] * self._inverse).sum(axis=1) / self._scale
        return jnp.where(self.singular, 0.0, a)


def _invert(matrix: Array) -> tuple[jax.Array, jax.Array]:
    """Return the determinant and the inverse, by Gauss–Jordan elimination with partial pivoting.

    These steps vectorise across paths. LAPACK would make one call for each path, and keep batches
    from running side by side.
    """
    size = len(matrix)
    table = jnp.hstack([matrix, jnp.eye(size)])
    determinant = jnp.ones(())
    rows = jnp.arange(size)[:, None]
    for k in range(size):
        best = k + jnp.argmax(jnp.abs(table[k:, k]))
        pivot_row = jnp.where(rows == best, table, 0.0).sum(axis=0)
        # The row that gives way changes its sign, which keeps the determinant's.
        table = jnp.where(rows == best, -table[k], table)
        pivot = pivot_row[k]
        determinant *= pivot
        unit = pivot_row / jnp.where(pivot == 0, 1.0, pivot)
        table = jnp.where(rows == k, unit, table - table[:, k : k + 1] * unit)
    return determinant, table[:, size:]


#: Faces lie this far inside. A velocity that vanishes at the end can still have a flux there, as
#: the limit of 0/0 on a path that has no other event to move.
_INSET = 1e-11
#: A density that falls by a smaller power of the distance than this has a finite limit.
LEVEL_EXPONENT = 1e-3


class Face(NamedTuple):
    """An end of the horizon (`component` is None), or of one component of the marks."""

    component: int | None
    upper: bool


TIME_FACES = (Face(None, False), Face(None, True))


def end_of(law: Law, upper: bool, inset: Numeric) -> Array:
    """Return, for each component, the point `inset` scale units inside an end of the support."""
    bounds = support(law)
    unit = location_scale(law)[1]
    return bounds.upper - inset * unit if upper else bounds.lower + inset * unit


@Compiled
def _exponents(setup: Setup) -> dict[Group, Array]:
    """Estimate each β of `exponents` from the log-density at two points very near the end."""

    def slope(log_density: Callable[[bool, float], Array], upper: bool) -> Array:
        near, nearer = (log_density(upper, inset) for inset in (1e3 * _INSET, _INSET))
        return jnp.ravel(jnp.nan_to_num((near - nearer) / np.log(1e3), nan=jnp.inf))

    def of_times(upper: bool, inset: float) -> Array:
        return jnp.log(setup.event_rate({}, jnp.asarray(1 - inset if upper else inset)))

    def of_law(law: Law, upper: bool, inset: float) -> Array:
        end = end_of(law, upper, inset)
        origin, unit = location_scale(law)
        bounded = jnp.isfinite(end) & support(law).free
        # A density that cannot be taken apart is assumed to have the worst kind of end.
        if not has_independent_components(law):
            return jnp.where(bounded, np.log(inset) / 2, jnp.nan)
        return jnp.where(
            bounded, component_log_prob(law, jnp.where(bounded, end, origin + unit / 2)), jnp.nan
        )

    densities: dict[Group, Callable[[bool, float], Array]] = {
        TIMES: of_times,
        **{group: partial(of_law, law) for group, law in setup.laws.items()},
    }
    return {group: jnp.stack([slope(x, False), slope(x, True)]) for group, x in densities.items()}


def exponents(setup: Setup, group: Group) -> Floats:
    """Return the β for which a group's density falls as distance^β towards each end.

    The shape is (2, components), with the lower end first. A component without that end has a huge
    β.
    """
    if group == TIMES and setup.process.constant_rate is not None:
        return np.zeros((2, 1))
    return np.asarray(_exponents(setup.model_only())[group])


def mark_faces(setup: Setup) -> tuple[Face, ...]:
    """Return the ends of the marks' support where the density has a finite, positive limit."""
    if MARKS not in setup.laws:
        return ()
    level = np.abs(exponents(setup, MARKS)) < LEVEL_EXPONENT
    return tuple(Face(int(component), bool(upper)) for upper, component in np.argwhere(level))


def event_on(face: Face, path: Path) -> tuple[Array, Array, Coordinates]:
    """Draw a new event on the face.

    Returns:
        Its time, its mark, and the outward normal times the measure of the face.
    """
    horizon = path.events.horizon
    sign = 1.0 if face.upper else -1.0
    fraction, mark = path.new_event()
    if face.component is None:
        time = jnp.asarray(horizon) * (1 - _INSET if face.upper else _INSET)
        return time, mark, {TIMES: jnp.asarray(sign), MARKS: jnp.zeros(mark.shape)}
    law = path.setup.laws[MARKS]
    on_face = (np.arange(mark.size) == face.component).reshape(mark.shape)
    mark = jnp.where(on_face, end_of(law, face.upper, _INSET), mark)
    normal = jnp.where(on_face, sign * horizon * jnp.exp(component_log_prob(law, mark)), 0.0)
    return horizon * fraction, mark, {TIMES: jnp.zeros(()), MARKS: normal}


Velocities: TypeAlias = Callable[[Events], list[Coordinates]]

#: Up to this many directions are written out, which lets XLA fuse them. More run in a loop, since
#: the second derivatives would make a program that grows as their square.
_MOST_UNROLLED = 4


class DirectionalTerms(NamedTuple):
    """F, ∂θF and their derivatives along K directions.

    `jet` has F in its first row and ∂θF in the others. `first[k]` is D_k of the jet, and `second[l,
    k]` is D_l D_k F.
    """

    jet: Array  # (1 + P, M)
    first: PyTree  # (K, 1 + P, M)
    second: PyTree  # (K, K, M)

    def stacked(self) -> "DirectionalTerms":
        """Return these terms with their lists over directions turned into arrays."""
        return DirectionalTerms(*map(jnp.asarray, self))


def _along_each(
    function: Callable[[Events], PyTree], events: Events, velocities: list[Coordinates]
) -> list[tuple[PyTree, PyTree]]:
    """Return the function's value and its directional derivative, for each velocity."""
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
    """Return the jet, and its derivative along each direction with shape (K, 1 + P, M)."""
    value, first = _slopes(jet, velocities, events)
    return value, jnp.stack(first)


def second_order(
    jet: Callable[[Events], Array], velocities: Velocities, events: Events
) -> DirectionalTerms:
    """Return the jet with its first derivatives, and F's second derivatives, along the directions.

    The axes of directions are lists, since stacking them inside a sum over events would block
    fusion.
    """
    pairs = _along_each(lambda moved: _slopes(jet, velocities, moved), events, velocities(events))
    value, first = pairs[0][0]
    return DirectionalTerms(value, first, [[x[0] for x in change[1]] for _, change in pairs])


def divergence(velocities: Velocities, events: Events, key: Array | None) -> Array:
    """Return the Euclidean divergence ∇·v of each direction, at a cost linear in the events.

    If each event's velocity depends on that event alone (`key` is None), one tangent for each
    component of an event gives the whole diagonal of the Jacobian J. Otherwise this is Hutchinson's
    unbiased trace estimator: E[εᵀJε] = tr J for a tangent ε of random signs.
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


def weight(terms: DirectionalTerms, divergences: Array) -> Array:
    """Return W, of shape (P,), given div v_k for each direction.

    W is 0 where the directions cannot move F.
    """
    solve = Solver(terms.first[:, 0])
    a = solve(terms.jet[1:])
    total = (a * divergences).sum(axis=-1)
    for k in range(len(divergences)):
        # Differentiating Σ_j a_j D_j F = ∂θF along v_k gives a system for D_k a.
        total += solve(terms.first[k, 1:] - (a[..., None] * terms.second[k]).sum(axis=1))[:, k]
    return -total


def malliavin_stencil(path: Path, field: Field, faces: tuple[Face, ...]) -> Stencil:
    """Return one path's sample of F's share: h(F) W, plus the flux of h(F) V through `faces`.

    Where no direction moves F, the sample is the pathwise derivative. That is right only on an atom
    of F, so any other such path on which F depends on θ is marked `stuck`. F and ∂θF are stored on
    the path for other candidates to reuse.
    """
    setup = path.setup
    velocities = partial(field.velocities, setup)
    probe_key = None if field.is_local(setup, path.separable) else path.probe_key()

    def linear_terms(events: Events) -> tuple[DirectionalTerms, Array]:
        drifts = [along(setup.log_density, events, v)[1] for v in velocities(events)]
        spread = divergence(velocities, events, probe_key) + jnp.stack(drifts)
        return second_order(path.jet, velocities, events), spread

    terms, divergences = path.total(linear_terms)
    terms = terms.stacked()
    solver = Solver(terms.first[:, 0])
    d_param = terms.jet[1:]
    path.value = terms.jet[0]
    path.d_param = d_param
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
    path: Path, field: Field, terms: DirectionalTerms, time: Array, mark: Array, normal: Coordinates
) -> tuple[Array, Array]:
    """Return F with an event added on a face, and the rate at which V carries such events out."""
    setup = path.setup
    velocities = partial(field.velocities, setup)
    slopes = partial(first_order, path.jet, velocities)
    (jet, first), events, slot = path.with_event(slopes, (terms.jet, terms.first), time, mark)
    outward = jnp.stack(
        [sum(jnp.sum(normal[x] * v[x][slot]) for x in v if x in normal) for v in velocities(events)]
    )
    intensity = setup.process.papangelou_intensity(path.events, events, time)
    return jet[0], intensity * (Solver(first[:, 0])(jet[1:]) * outward).sum(axis=-1)
