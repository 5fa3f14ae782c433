"""A law's draws as functions of uniform numbers, accurate far into both tails.

Each uniform number is given as a signed tail: +v is the quantile with the chance v ≤ ½ above it,
and −v the one with the chance v below it.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import special

from malliax._types import Array, Law
from malliax.laws.anatomy import (
    MIXTURES,
    components_of,
    has_independent_components,
    is_inflated,
    unwrapped,
)
from malliax.laws.density import component_log_prob
from malliax.laws.empirical import Empirical
from malliax.laws.joint import Joint
from malliax.laws.support import support
from malliax.laws.transport import frame

# A table holds the quantiles at these log-odds.
_ODDS = np.linspace(-40.0, 40.0, 4097)
_REFINEMENTS = 5
# Every whole number near the mean of a discrete law, and then gaps that grow by 2%.
_OUTWARD = np.append(np.arange(1024), 1023 + np.cumsum(np.round(1.02 ** np.arange(1024))))


def _above(tail: Array) -> Array:
    return jnp.where(tail > 0, tail, 1 + tail)


def _exponential(tail: Array) -> Array:
    rest = _above(tail)
    # The second term restores what rounding has taken from a small lower tail.
    return -jnp.log(rest) + jnp.where(tail > 0, 0.0, rest - 1 - tail)


def _normal(tail: Array) -> Array:
    return -jnp.sign(tail) * special.ndtri(jnp.abs(tail))


def _log_odds(tail: Array) -> Array:
    return jnp.sign(tail) * jnp.log(1 / jnp.abs(tail) - 1)


_CLOSED_FORMS: dict[type, Callable[[Law, Array], Array]] = {
    dist.Cauchy: lambda law, x: law.loc + law.scale / jnp.tan(np.pi * x),
    dist.Exponential: lambda law, x: _exponential(x) / law.rate,
    dist.Gumbel: lambda law, x: law.loc - law.scale * jnp.log(_exponential(-x)),
    dist.Laplace: lambda law, x: law.loc - law.scale * jnp.sign(x) * jnp.log(2 * jnp.abs(x)),
    dist.Logistic: lambda law, x: law.loc + law.scale * _log_odds(x),
    dist.Normal: lambda law, x: law.loc + law.scale * _normal(x),
    dist.Uniform: lambda law, x: jnp.where(x > 0, law.high, law.low) - (law.high - law.low) * x,
    dist.Weibull: lambda law, x: law.scale * _exponential(x) ** (1 / law.concentration),
    dist.MultivariateNormal: lambda law, x: (
        law.loc + (law.scale_tril * _normal(x)[..., None, :]).sum(axis=-1)
    ),
}


def _is_transformed(law: Law) -> bool:
    return type(law).sample is dist.TransformedDistribution.sample


def _inner(law: Law, outer: Law) -> Law:
    """A wrapper's base, with the shape that `outer` gives to the wrapper."""
    base = law.base_dist
    extra = outer.shape()[: len(outer.shape()) - len(law.shape())]
    return base.expand(extra + base.batch_shape) if extra else base


def uniforms_in(law: Law) -> int | None:
    """How many uniform numbers `from_tails` needs for a draw. None if it cannot make one."""
    base, size = unwrapped(law), math.prod(law.shape())
    if isinstance(base, dist.Delta):
        return 0
    if type(base) in _CLOSED_FORMS:
        return size
    if _is_transformed(base):
        return uniforms_in(_inner(base, law))
    if isinstance(base, Joint) or (size == 1 and (isinstance(base, MIXTURES) or is_inflated(base))):
        each = [uniforms_in(x) for x in _alternatives(base)]
        if None in each or law.shape() != base.shape():
            return None
        known = [x or 0 for x in each]
        return sum(known) if isinstance(base, Joint) else 1 + max(known)
    kinds = support(law)
    is_pure = kinds.free.all() or kinds.atomic.all()
    return size if has_independent_components(law) and is_pure else None


def _alternatives(law: Law) -> list[Law]:
    if isinstance(law, Joint):
        return list(law.components)
    if is_inflated(law):
        return [dist.Delta(0.0), law.base_dist]
    return components_of(law)


def from_tails(law: Law, tails: Array) -> Array:
    """Draws of the law, from independent signed tails along the last axis."""
    base, draws = unwrapped(law), tails.shape[:-1]
    if isinstance(base, dist.Delta):
        return jnp.broadcast_to(jnp.asarray(base.v, float), draws + law.shape())
    if _is_transformed(base):
        start = from_tails(_inner(base, law), tails)
        return reduce(lambda x, transform: transform(x), base.transforms, start).astype(float)
    if isinstance(base, Joint):
        ends = np.cumsum([uniforms_in(x) or 0 for x in base.components])
        pairs = zip(base.components, jnp.split(tails, ends[:-1], axis=-1), strict=True)
        return jnp.stack([from_tails(*pair).astype(float) for pair in pairs], axis=-1)
    if isinstance(base, MIXTURES) or is_inflated(base):
        return _mixed(base, tails) if not law.shape() else _tabulated(law, tails)
    if type(base) in _CLOSED_FORMS:
        return _CLOSED_FORMS[type(base)](base, tails.reshape(draws + law.shape()))
    return _tabulated(law, tails)


def _mixed(law: Law, tails: Array) -> Array:
    """The first tail picks a component, and all components share the others."""
    options = [from_tails(x, tails[..., 1 : 1 + (uniforms_in(x) or 0)]) for x in _alternatives(law)]
    inflated = is_inflated(law)
    chances = jnp.stack([law.gate, 1 - law.gate]) if inflated else law.mixing_distribution.probs
    table = options[0] if isinstance(law, dist.MixtureSameFamily) else jnp.stack(options, -1)
    chosen = jnp.take_along_axis(table, _pick(chances, tails[..., 0])[0][..., None], -1)[..., 0]
    return chosen.astype(int) if law.is_discrete else chosen


def _pick(masses: Array, tail: Array) -> tuple[Array, Array]:
    """The cell that holds each quantile, and how far into it the quantile lies."""
    masses = jnp.asarray(masses)
    beyond = jnp.cumsum(masses[::-1])
    wanted = _above(tail) * beyond[-1]
    method = "compare_all" if len(masses) <= 32 else "scan_unrolled"
    back = jnp.minimum(jnp.searchsorted(beyond, wanted, method=method), len(masses) - 1)
    cell = len(masses) - 1 - back
    return cell, (beyond[back] - wanted) / masses[cell]


def _tabulated(law: Law, tails: Array) -> Array:
    """From the density alone, with one table for each distinct component."""
    base = unwrapped(law)
    tails = tails.reshape(tails.shape[:-1] + law.shape())
    if isinstance(base, Empirical):
        cell, place = _pick(base.masses, tails)
        points = jnp.asarray(base.points)
        return points[cell] + (place * (points[cell + 1] - points[cell]) if base.smooth else 0.0)
    if base.shape() and base.shape() != law.shape():
        base = law
    tables: Any
    read: Any
    tables, read = (_of_masses, _read_masses) if base.is_discrete else (_of_density, _read_density)
    if not base.shape():
        return read(*tables(base), tails)
    columns = (x.reshape(len(x), -1) for x in tables(base))
    flat = tails.reshape(*tails.shape[: tails.ndim - len(law.shape())], -1)
    return jax.vmap(read, -1, -1)(*columns, flat).reshape(tails.shape)


def _column(values: Array, law: Law) -> Array:
    return jnp.broadcast_to(
        values.reshape(-1, *(1,) * len(law.shape())), (len(values), *law.shape())
    )


def _of_masses(law: Law) -> tuple[Array, Array]:
    """The edges of cells of whole numbers, and the cells' masses."""
    bounds = support(law)
    try:
        centre = jnp.floor(jnp.nan_to_num(law.mean, nan=0.0, posinf=0.0))
    except NotImplementedError:
        centre = jnp.zeros(())
    edges = _column(np.append(-_OUTWARD[:0:-1], _OUTWARD), law) + centre
    edges = jnp.clip(edges, bounds.lower, bounds.upper + 1)
    middles = jnp.minimum(jnp.floor((edges[1:] + edges[:-1]) / 2), bounds.upper)
    return edges, jnp.diff(edges, axis=0) * jnp.nan_to_num(
        jnp.exp(component_log_prob(law, middles))
    )


def _read_masses(edges: Array, masses: Array, tails: Array) -> Array:
    cell, place = _pick(masses, tails)
    width = edges[cell + 1] - edges[cell]
    return (edges[cell] + jnp.clip(jnp.floor(place * width), 0, width - 1)).astype(int)


def _of_density(law: Law) -> tuple[Array]:
    """The quantiles at `_ODDS`. Each round moves its nodes to the quantiles of the round before."""
    bounds, (origin, unit) = support(law), frame(law)
    below, above = jnp.isfinite(bounds.lower), jnp.isfinite(bounds.upper)

    def point(z: Array) -> Array:
        one_sided = jnp.where(below, jnp.exp(z), -jnp.exp(-z))
        free = jnp.where(below | above, one_sided, jnp.sinh(z))
        return origin + unit * jnp.where(below & above, jax.nn.sigmoid(z), free)

    def refine(_: Array, z: Array) -> Array:
        middle, slope = jax.jvp(point, ((z[1:] + z[:-1]) / 2,), (jnp.diff(z, axis=0),))
        logs = component_log_prob(law, middle) + jnp.log(slope)
        logs = jnp.where(jnp.isfinite(logs), logs, -jnp.inf)
        masses = jnp.exp(logs - logs.max(axis=0)) + 1e-300
        nothing = jnp.full_like(masses[:1], 1e-300)
        before = jnp.cumsum(jnp.concatenate([nothing, masses]), axis=0)
        after = jnp.cumsum(jnp.concatenate([nothing, masses[::-1]]), axis=0)[::-1]
        columns = (x.reshape(len(z), -1) for x in (jnp.log(before) - jnp.log(after), z))
        return jax.vmap(jnp.interp, (None, 1, 1), 1)(_ODDS, *columns).reshape(z.shape)

    first = _column(1e-3 * np.sinh(np.linspace(-14.0, 14.0, len(_ODDS))), law)
    return (point(jax.lax.fori_loop(0, _REFINEMENTS, refine, first)),)


def _read_density(quantiles: Array, tails: Array) -> Array:
    place = jnp.clip((_log_odds(tails) - _ODDS[0]) / (_ODDS[1] - _ODDS[0]), 0, len(_ODDS) - 1.001)
    cell = place.astype(jnp.int32)
    return quantiles[cell] + (place - cell) * (quantiles[cell + 1] - quantiles[cell])
