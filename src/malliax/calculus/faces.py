"""The faces of the region that events live in, through which a direction can push them out."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from malliax._types import Array, Law
from malliax.calculus.path import Path
from malliax.laws.density import component_log_prob, has_independent_components
from malliax.laws.support import frame, support

# Faces lie this far inside. A velocity that vanishes at the end can still have a flux there, as
# the limit of 0/0 on a path that has no other event to move.
_INSET = 1e-11


class Face(NamedTuple):
    """An end of the horizon (`component` is None), or of one component of the marks."""

    component: int | None
    upper: bool


TIME_FACES = (Face(None, False), Face(None, True))


def _end(law: Law, upper: bool, inset: float) -> Array:
    bounds, unit = support(law), frame(law)[1]
    return bounds.upper - inset * unit if upper else bounds.lower + inset * unit


def mark_faces(law: Law | None) -> tuple[Face, ...]:
    """The ends of the support where the density has a finite, positive limit."""
    if law is None or not has_independent_components(law) or not np.any(support(law).free):
        return ()
    faces = []
    inside = frame(law)[0] + frame(law)[1] / 2
    for upper in (False, True):
        bounded = np.isfinite(_end(law, upper, 0.0)) & support(law).free
        near, nearer = (
            np.asarray(component_log_prob(law, jnp.where(bounded, _end(law, upper, gap), inside)))
            for gap in (1e3 * _INSET, _INSET)
        )
        with np.errstate(invalid="ignore"):
            level = bounded & (np.abs(near - nearer) < 1e-3)
        faces += [Face(int(component), upper) for component in np.flatnonzero(level)]
    return tuple(faces)


def event_on(face: Face, path: Path) -> tuple[Array, Array, dict[str, Array]]:
    """A new event's time and mark on the face, and the outward normal times the face's measure."""
    horizon, sign = path.events.horizon, 1.0 if face.upper else -1.0
    fraction, mark = path.new_event()
    if face.component is None:
        time = horizon * (1 - _INSET if face.upper else _INSET)
        return time, mark, {"times": jnp.asarray(sign), "marks": jnp.zeros(mark.shape)}
    law = path.setup.laws["marks"]
    on_face = (np.arange(mark.size) == face.component).reshape(mark.shape)
    mark = jnp.where(on_face, _end(law, face.upper, _INSET), mark)
    normal = jnp.where(on_face, sign * horizon * jnp.exp(component_log_prob(law, mark)), 0.0)
    return horizon * fraction, mark, {"times": jnp.zeros(()), "marks": normal}
