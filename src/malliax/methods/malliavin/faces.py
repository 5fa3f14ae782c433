"""The faces of the region that events live in, through which a direction can push them out.

Where the density times V does not vanish at an end of the horizon or of the marks' support,
integration by parts leaves a boundary term. By the Georgii–Nguyen–Zessin formula it is the mean of
h(F) V·n over paths with one more event on that face, times the intensity there.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from malliax._tracing.compiler import Compiled
from malliax._types import Array, Floats, Law, Numeric
from malliax.coordinates import MARKS, TIMES, Coordinates, Group
from malliax.laws.composition import has_independent_components
from malliax.laws.density import component_log_prob
from malliax.laws.support import support
from malliax.laws.transport import location_scale
from malliax.paths.path import Path
from malliax.paths.setup import Setup

# Faces lie this far inside. A velocity that vanishes at the end can still have a flux there, as
# the limit of 0/0 on a path that has no other event to move.
_INSET = 1e-11
#: A density that falls by a smaller power of the distance than this has a finite limit.
LEVEL_EXPONENT = 1e-3


class Face(NamedTuple):
    """An end of the horizon (`component` is None), or of one component of the marks."""

    component: int | None
    upper: bool


TIME_FACES = (Face(None, False), Face(None, True))


def end_of(law: Law, upper: bool, inset: Numeric) -> Array:
    """For each component, the point that lies `inset` units inside an end of the support."""
    bounds, unit = support(law), location_scale(law)[1]
    return bounds.upper - inset * unit if upper else bounds.lower + inset * unit


@Compiled
def _exponents(setup: Setup) -> dict[Group, Array]:
    def slope(log_density: Callable[[bool, float], Array], upper: bool) -> Array:
        near, nearer = (log_density(upper, inset) for inset in (1e3 * _INSET, _INSET))
        return jnp.ravel(jnp.nan_to_num((near - nearer) / np.log(1e3), nan=jnp.inf))

    def of_times(upper: bool, inset: float) -> Array:
        return jnp.log(setup.event_rate({}, jnp.asarray(1 - inset if upper else inset)))

    def of_law(law: Law, upper: bool, inset: float) -> Array:
        end, (origin, unit) = end_of(law, upper, inset), location_scale(law)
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
    """The β for which a density falls as distance^β, by end and component; huge without an end."""
    if group == TIMES and setup.process.constant_rate is not None:
        return np.zeros((2, 1))
    return np.asarray(_exponents(setup.model_only())[group])


def mark_faces(setup: Setup) -> tuple[Face, ...]:
    """The ends of the marks' support where the density has a finite, positive limit."""
    if MARKS not in setup.laws:
        return ()
    level = np.abs(exponents(setup, MARKS)) < LEVEL_EXPONENT
    return tuple(Face(int(component), bool(upper)) for upper, component in np.argwhere(level))


def event_on(face: Face, path: Path) -> tuple[Array, Array, Coordinates]:
    """A new event's time and mark on the face, and the outward normal times the face's measure."""
    horizon, sign = path.events.horizon, 1.0 if face.upper else -1.0
    fraction, mark = path.new_event()
    if face.component is None:
        time = jnp.asarray(horizon) * (1 - _INSET if face.upper else _INSET)
        return time, mark, {TIMES: jnp.asarray(sign), MARKS: jnp.zeros(mark.shape)}
    law = path.setup.laws[MARKS]
    on_face = (np.arange(mark.size) == face.component).reshape(mark.shape)
    mark = jnp.where(on_face, end_of(law, face.upper, _INSET), mark)
    normal = jnp.where(on_face, sign * horizon * jnp.exp(component_log_prob(law, mark)), 0.0)
    return horizon * fraction, mark, {TIMES: jnp.zeros(()), MARKS: normal}
