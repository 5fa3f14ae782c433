"""Narrow peaks and dips in the laws of a path's draws, which a step of a difference may straddle.

A weak spectral line can add much to the slope at a threshold and little to any difference, so that
no step shows it above the noise of the other draws. But the density is known. Let r(x) be the share
of the density at x that belongs to a narrow feature, and K the sum of r over a path's draws. By
Mecke's formula, the covariance of K with a change of the payoff is the features' own part of that
change. It rests on the few draws in a feature alone, so a pilot measures it sharply.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.types import Array, Law
from malliax.engine.run.batch import Batch
from malliax.laws.composition import has_independent_components, is_standard, parts
from malliax.laws.density import component_log_prob
from malliax.laws.empirical import Empirical
from malliax.paths.coordinates import TIMES, Group
from malliax.paths.path import Path
from malliax.paths.setup import Setup


class FeatureTuning(NamedTuple):
    #: A feature is narrow below these shares of a law's interquartile range and of the horizon.
    #: Wider ones hold enough draws for the payoff's own differences to show them.
    of_law: float = 0.1
    of_horizon: float = 1 / 32
    #: The values from which that range is taken.
    sample_size: int = 256
    #: A stream with less than this share of the events is a feature as a whole, since its law may
    #: be narrow beside those of the others.
    weak_stream: float = 0.1


TUNING = FeatureTuning()
_FRACTIONS = (np.arange(64) + 0.5) / 64


def feature_counts(setup: Setup, batch: Batch) -> Array | None:
    """Return K for each path, or None if no law, intensity or stream can have a narrow feature."""
    process = setup.process
    densities: dict[Group, Callable[[Array], Array]] = {}
    widths = {}
    for group, law in setup.movable_laws.items():
        # The density between the points of a data set is rough by chance, and no feature of it.
        is_data = any(isinstance(part, Empirical) for part in parts(law))
        if not (is_standard(law) or is_data) and has_independent_components(law):
            values = group.of(batch.events).reshape(-1, *law.shape())[: TUNING.sample_size]
            low, high = jnp.quantile(1.0 * values, np.array([0.25, 0.75]), axis=0)
            densities[group] = partial(_density, law)
            widths[group] = TUNING.of_law * (high - low)
    if process.has_independent_events and process.constant_rate is None:
        densities[TIMES] = lambda x: process.mean_intensity(jnp.clip(x, 0.0, process.horizon))
        widths[TIMES] = TUNING.of_horizon * jnp.asarray(process.horizon)

    has_streams = process.has_independent_events and process.kind_count > 1

    def count_on(path: Path) -> Array:
        events = path.events
        shares = [
            x.total(events, _narrow_share(y, x.of(events), widths[x])) for x, y in densities.items()
        ]
        if has_streams:
            rates = jnp.asarray(setup.event_rates({}, _FRACTIONS)).mean(axis=0)
            is_weak = rates < TUNING.weak_stream * rates.sum()
            shares.append(TIMES.total(events, 1.0 * is_weak[events.kinds]))
        return jnp.stack(shares).sum()

    return batch.map(setup, count_on) if densities or has_streams else None


def _density(law: Law, x: Array) -> Array:
    return jnp.exp(component_log_prob(law, x))


def _narrow_share(density: Callable[[Array], Array], x: Array, width: Array) -> jax.Array:
    """Return r(x), which is 0 where the density is monotone or cubic at the scale of `width`."""
    far_left, left, own, right, far_right = jnp.nan_to_num(
        jax.vmap(lambda k: density(x + k * width))(np.arange(-2.0, 3.0))
    )
    beyond_neighbours = own - jnp.clip(own, jnp.minimum(left, right), jnp.maximum(left, right))
    beyond_cubic = own - (4 * (left + right) - far_left - far_right) / 6
    excess = jnp.clip(
        beyond_cubic, jnp.minimum(beyond_neighbours, 0.0), jnp.maximum(beyond_neighbours, 0.0)
    )
    return jnp.clip(jnp.nan_to_num(excess / own), -1.0, 1.0)
