"""Smooth test payoffs φ that span the range of F, fitted to a pilot.

Two valid estimators of a derivative agree in mean on every φ. Their differences on this basis have
mean 0, so they serve both as control variates and as checks of an estimator's assumptions.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

from malliax._core.arrays import spread_indices
from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Floats


class BasisTuning(NamedTuple):
    #: Each step rises over this many gaps between knots, so that neighbours overlap.
    overlap: int = 3
    #: Pilot paths beyond the outermost knots, without which a coefficient would fit noise.
    paths_beyond: int = 8
    #: Steps in each factor of the products for an F of two components: 25 in all.
    steps_in_products: int = 5
    #: Components of F that get steps. More would cost time and fit noise.
    most_components: int = 8


TUNING = BasisTuning()


@pytree
class Basis:
    """Cubic steps that rise from 0 at `start` to 1 at `start + 1 / steepness`.

    Both arrays have the shape (payoffs, len(components)). Each payoff is a product of steps in
    those `components` of F, in which a steepness of 0 stands for the factor 1. The steps are
    exactly flat beyond their ends, where weights tend to have heavy tails.
    """

    start: Array
    steepness: Array
    components: tuple[int, ...] = static()

    def __call__(self, value: Array) -> Array:
        chosen = jnp.stack([value[k] for k in self.components])
        rise = jnp.clip((chosen - self.start) * self.steepness, 0.0, 1.0)
        rise = jnp.where(self.steepness > 0, rise * rise * (3 - 2 * rise), 1.0)
        return rise.prod(axis=-1)


def fit_basis(values: Floats, steps: int) -> Basis:
    """Place about `steps` steps at the quantiles of the pilot's `values` of F, of shape (paths, M).

    The shape of the basis depends on M and `steps` alone, so another pilot compiles nothing new.
    """
    chosen = spread_indices(values.shape[1], TUNING.most_components)
    values = values[:, chosen]
    components = len(chosen)
    count = steps if components == 1 else max(min(steps, 3), steps // components)
    rows = [{m: step} for m in range(components) for step in _steps(values[:, m], count)]
    if components == 2 and steps > TUNING.steps_in_products:
        pairs = itertools.product(
            *(_steps(column, TUNING.steps_in_products) for column in values.T)
        )
        rows += [dict(enumerate(pair)) for pair in pairs]
    table = np.array([[row.get(m, (0.0, 0.0)) for m in range(components)] for row in rows])
    return Basis(table[..., 0], table[..., 1], tuple(map(int, chosen)))


def _steps(values: Floats, count: int) -> list[tuple[float, float]]:
    """Return the start and the steepness of `count` overlapping steps for one component of F."""
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < 2:
        distinct = np.array([0.0, 1.0])
    # Evenly spaced normal scores reach into the tails, where thresholds often lie.
    reach = -special.ndtri(min(TUNING.paths_beyond / len(distinct), 0.1))
    knots = np.quantile(distinct, special.ndtr(np.linspace(-reach, reach, count + TUNING.overlap)))
    rises = np.maximum(knots[TUNING.overlap :] - knots[: -TUNING.overlap], 1e-100)
    return list(zip(knots, 1 / rises, strict=False))
