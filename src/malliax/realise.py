"""From a draw to the events of a model: the one place where paths are made."""

import jax.numpy as jnp
import numpy as np

from malliax._arguments import is_traced
from malliax._types import Array, Numeric, Params
from malliax.coordinates import placed
from malliax.events import Events
from malliax.model import Model, laws_at, process_at
from malliax.processes.draw import Draw

_INTENSITY_FAULT = (
    "The intensity is negative, not finite or above its bound at a sampled time. Keep it within "
    "[0, bound] on the whole horizon, or pass a larger bound=."
)


def expected_candidates(model: Model, params: Params) -> Numeric:
    """The mean count that a draw for this model needs."""
    process = process_at(model, params)
    return process.bound * process.horizon


def realise(model: Model, params: Params, draw: Draw) -> tuple[Events, Array | None]:
    """The events that `draw` gives at `params`, and whether the process broke its bound."""
    process = process_at(model, params)
    horizon = jnp.asarray(process.horizon, float)
    mask = jnp.arange(draw.width, dtype=jnp.int32) < draw.count
    unmarked = Events(horizon * draw.time_fractions(), jnp.ones(draw.width), mask, horizon)
    variates = {group: draw.variates(group, law) for group, law in laws_at(model, params).items()}
    return process.events_from(placed(unmarked, variates), draw)


def refuse_out_of_bounds(out_of_bounds: Array | None) -> None:
    """Raise if any path broke its process's bound. Traced flags are left to the caller."""
    if out_of_bounds is not None and not is_traced(out_of_bounds) and np.any(out_of_bounds):
        raise ValueError(_INTENSITY_FAULT)
