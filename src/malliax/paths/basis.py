"""Smooth test payoffs φ that span the range of F."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy import special

from malliax._pytree import pytree
from malliax._types import Array, Floats

# Each step rises over this many gaps between knots, so that neighbours overlap.
_OVERLAP = 3
_PATHS_BEYOND_LAST_KNOT = 8
_STEPS_IN_PRODUCTS = 5


@pytree
class Basis:
    """Steps that rise smoothly from 0 at `start` to 1 at `start + 1 / steepness`.

    Both arrays have shape (steps, M), and a step is the product over F's components. The steps
    are exactly flat beyond their ends, where weights tend to be wild.
    """

    start: Array
    steepness: Array

    def __call__(self, value: Array) -> Array:
        rise = jnp.clip((value - self.start) * self.steepness, 0.0, 1.0)
        rise = jnp.where(self.steepness > 0, rise * rise * (3 - 2 * rise), 1.0)
        return rise.prod(axis=-1)


def fit_basis(values: Floats, steps: int) -> Basis:
    """About `steps` steps at the quantiles of `values`, which has shape (paths, M).

    The basis's shape depends on M and `steps` alone.
    """
    components = values.shape[1]
    count = steps if components == 1 else max(min(steps, 3), steps // components)
    rows = [{m: step} for m in range(components) for step in _steps(values[:, m], count)]
    if components == 2 and steps > _STEPS_IN_PRODUCTS:
        pairs = itertools.product(*(_steps(column, _STEPS_IN_PRODUCTS) for column in values.T))
        rows += [dict(enumerate(pair)) for pair in pairs]
    table = np.array([[row.get(m, (0.0, 0.0)) for m in range(components)] for row in rows])
    return Basis(table[..., 0], table[..., 1])


def _steps(values: Floats, count: int) -> list[tuple[float, float]]:
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < 2:
        distinct = np.array([0.0, 1.0])
    # Evenly spaced normal scores reach into the tails, where thresholds often lie.
    reach = -special.ndtri(min(_PATHS_BEYOND_LAST_KNOT / len(distinct), 0.1))
    knots = np.quantile(distinct, special.ndtr(np.linspace(-reach, reach, count + _OVERLAP)))
    spans = np.maximum(knots[_OVERLAP:] - knots[:-_OVERLAP], 1e-100)
    return list(zip(knots, 1 / spans, strict=False))
