"""From a draw to the events of a model: the one place where paths are made."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from malliax._arguments import is_traced
from malliax._types import Array, Params
from malliax.events import Events, close_gaps
from malliax.laws.density import sample
from malliax.laws.quantiles import from_tails
from malliax.model import Model, laws_at, process_at
from malliax.processes.base import Process
from malliax.processes.draw import Draw

_INTENSITY_FAULT = (
    "The intensity is negative, not finite or above its bound at a sampled time. Keep it within "
    "[0, bound] on the whole horizon, or pass a larger bound=."
)


def refuse(fault: Array) -> None:
    """Raise if the intensity left its bounds on any path, unless that is not known yet."""
    if not is_traced(fault) and np.any(fault):
        raise ValueError(_INTENSITY_FAULT)


def expected_candidates(model: Model, params: Params) -> Array:
    process = process_at(model, params)
    return process.bound * process.horizon


def realise(model: Model, params: Params, draw: Draw, band: Array = None) -> tuple[Events, Array]:
    """The events that `draw` gives at `params`, and whether the intensity left its bounds.

    A `band` of 0 or 1 uses only that half of the candidates. The halves are independent paths.
    """
    process, laws = process_at(model, params), laws_at(model, params)
    width, ceiling = draw.width, draw.ceiling
    horizon = jnp.asarray(process.horizon, float)
    mask = jnp.arange(width, dtype=jnp.int32) < draw.count
    times = horizon * draw.fractions()

    def key(purpose: str) -> Array:
        base = draw.key_for(purpose)
        return base if band is None else jax.random.fold_in(base, band)

    def drawn(name: str, shape: tuple[int, ...]) -> Array:
        if draw.tilted is not None and (tails := getattr(draw.tilted, name)).shape[-1]:
            return from_tails(laws[name], tails)
        return sample(laws[name], key(name), shape)

    marks = drawn("marks", (width,)) if "marks" in laws else jnp.ones(width)
    latent = drawn("latent", ()) if "latent" in laws else None
    if process.is_homogeneous and ceiling is None:
        return Events(times, marks, mask, horizon, latent), jnp.asarray(False)

    if process.is_clocked:
        return _on_clock(process, draw, Events(times, marks, mask, horizon, latent), band)

    intensity = process.intensity_at(times, key("intensity"))
    fault = jnp.any(mask & ~((intensity >= 0) & (intensity <= process.bound * (1 + 1e-12))))
    level = jax.random.uniform(draw.key_for("thinning"), (width,))
    if draw.tilted is not None:
        level = draw.tilted.levels
    if band is not None:
        level = level - band / 2
    top = process.bound * horizon if ceiling is None else ceiling
    kept = mask & (level >= 0) & (level * top < intensity * horizon)
    events = Events(times, marks, kept, horizon, latent)
    return close_gaps(events) if draw.ordered else events, fault


def _on_clock(
    process: Process, draw: Draw, candidates: Events, band: Array
) -> tuple[Events, Array]:
    # Only a draw for tracing has no ceiling.
    end, mask = jnp.asarray(1.0 if draw.ceiling is None else draw.ceiling), candidates.mask
    if band is not None:
        end, mask = (
            end / 2,
            mask & (jax.random.bernoulli(draw.key_for("thinning"), shape=mask.shape) == band),
        )
    times, needed = process.times_on(end * draw.fractions(), mask)
    kept = mask & (times <= candidates.horizon)
    events = replace(candidates, times=jnp.where(kept, times, candidates.horizon), mask=kept)
    # A tilt makes such paths common, but their weight is as small as their chance was.
    fault = (needed > end) & (draw.tilted is None)
    return events if band is None else close_gaps(events), fault
