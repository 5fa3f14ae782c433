"""Inverse transform sampling: a law's draws as a function of independent uniform numbers.

A scalar law is drawn as X = F⁻¹(U), in closed form where there is one and otherwise from a table
(see `quantile_tables`). A vector law is drawn through its stochastic representation in independent
scalars, such as a radius and a direction for Student's law. A mixture spends one number on the
choice of a component, and its components share the others.

A float near 1 cannot resolve a small upper tail, so each uniform number is given as a signed tail:
+v stands for the quantile with the probability v ≤ ½ above it, and −v for the one with v below it.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import special

from malliax._types import Array, Law
from malliax.laws.composition import MIXTURES, components_of, is_inflated
from malliax.laws.joint import Joint
from malliax.laws.quantile_tables import log_odds, pick_cell, tabulated_quantile, upper_tail
from malliax.laws.support import support


def uniforms_in(law: Law) -> int | None:
    """Return how many uniform numbers `from_tails` needs for a draw, or None if it has no way."""
    try:
        return _repeated(_representation(law), law.batch_shape).uniforms
    except NotImplementedError:
        return None


def from_tails(law: Law, tails: Array) -> Array:
    """Map signed tails of shape (..., `uniforms_in(law)`) to draws of shape (..., *law.shape())."""
    return _repeated(_representation(law), law.batch_shape).draw(tails)


class _Representation(NamedTuple):
    """How to draw one member of a law's batch."""

    uniforms: int
    #: Maps tails of shape (..., *batch_shape, uniforms) to draws (..., *batch_shape, *event_shape).
    draw: Callable[[Array], Array]


def _representation(law: Any) -> _Representation:
    """Raises NotImplementedError for a law that has none. Each family has its own attributes."""
    if isinstance(law, dist.ExpandedDistribution):
        return _representation(law.base_dist)
    if isinstance(law, dist.Independent):
        inner = law.base_dist
        return _repeated(_representation(inner), inner.batch_shape[len(law.batch_shape) :])
    if isinstance(law, MIXTURES) or is_inflated(law):
        return _mixture(law)
    # A subclass has its parent's representation only if it has kept its parent's sampler.
    for family, represent in _CONSTRUCTIONS.items():
        if type(law).sample is family.sample:
            return represent(law)
    if law.event_shape or not ((kinds := support(law)).free.all() or kinds.atomic.all()):
        raise NotImplementedError
    quantile = _CLOSED_FORMS.get(type(law), tabulated_quantile)
    return _Representation(1, lambda tails: quantile(law, tails[..., 0]))


def _repeated(one: _Representation, shape: tuple[int, ...]) -> _Representation:
    """Independent draws that fill an array of this shape."""
    return _Representation(
        math.prod(shape) * one.uniforms,
        lambda tails: one.draw(tails.reshape(*tails.shape[:-1], *shape, one.uniforms)),
    )


def _exponential(tail: Array) -> Array:
    rest = upper_tail(tail)
    # The second term restores what rounding has taken from a small lower tail.
    return -jnp.log(rest) + jnp.where(tail > 0, 0.0, rest - 1 - tail)


def _normal(tail: Array) -> Array:
    return -jnp.sign(tail) * special.ndtri(jnp.abs(tail))


def _correlated_normal(factor: Array, tails: Array) -> Array:
    return (factor * _normal(tails)[..., None, :]).sum(axis=-1)


_CLOSED_FORMS: dict[type, Callable[[Any, Array], Array]] = {
    dist.Cauchy: lambda law, x: law.loc + law.scale / jnp.tan(np.pi * x),
    dist.Exponential: lambda law, x: _exponential(x) / law.rate,
    dist.Gumbel: lambda law, x: law.loc - law.scale * jnp.log(_exponential(-x)),
    dist.Laplace: lambda law, x: law.loc - law.scale * jnp.sign(x) * jnp.log(2 * jnp.abs(x)),
    dist.Logistic: lambda law, x: law.loc + law.scale * log_odds(x),
    dist.Normal: lambda law, x: law.loc + law.scale * _normal(x),
    dist.Uniform: lambda law, x: jnp.where(x > 0, law.high, law.low) - (law.high - law.low) * x,
    dist.Weibull: lambda law, x: law.scale * _exponential(x) ** (1 / law.concentration),
}


def _mixture(law: Any) -> _Representation:
    inflated = is_inflated(law)
    laws = [dist.Delta(0.0), law.base_dist] if inflated else components_of(law)
    options = [_representation(x) for x in laws]
    axis = -1 - len(law.event_shape)

    def draw(tails: Array) -> Array:
        shared = tails[..., 1:]
        if isinstance(law, dist.MixtureSameFamily):
            shape = (*shared.shape[:-1], law.mixture_size, shared.shape[-1])
            table = options[0].draw(jnp.broadcast_to(shared[..., None, :], shape))
        else:
            table = jnp.stack([x.draw(shared[..., : x.uniforms]) for x in options], axis)
        weights = (
            jnp.stack([law.gate, 1 - law.gate], -1) if inflated else law.mixing_distribution.probs
        )
        index = jnp.vectorize(pick_cell, signature="(k),()->(),()")(weights, tails[..., 0])[0]
        chosen = jnp.take_along_axis(table, jnp.expand_dims(index, range(axis, 0)), axis)
        return chosen.squeeze(axis).astype(int if law.is_discrete else float)

    return _Representation(1 + max(x.uniforms for x in options), draw)


def _joint(law: Joint) -> _Representation:
    each = [_representation(x) for x in law.components]
    ends = np.cumsum([x.uniforms for x in each])

    def draw(tails: Array) -> Array:
        pairs = zip(each, jnp.split(tails, ends[:-1], axis=-1), strict=True)
        return jnp.stack([x.draw(own).astype(float) for x, own in pairs], axis=-1)

    return _Representation(int(ends[-1]), draw)


def _transformed(law: dist.TransformedDistribution) -> _Representation:
    base = _representation(law.base_dist)
    return _Representation(
        base.uniforms,
        lambda tails: reduce(lambda x, f: f(x), law.transforms, base.draw(tails)).astype(float),
    )


def _gaussian_copula(law: dist.GaussianCopula) -> _Representation:
    marginal = _representation(law.marginal_dist)
    if marginal.uniforms != 1:
        raise NotImplementedError

    def draw(tails: Array) -> Array:
        z = _correlated_normal(law.base_dist.scale_tril, tails)
        return marginal.draw((jnp.where(z > 0, 1, -1) * special.ndtr(-jnp.abs(z)))[..., None])

    return _Representation(law.event_shape[0], draw)


def _student(law: dist.MultivariateStudentT, tails: Array) -> Array:
    """The first number alone sets the radius, so its upper tail always gives a huge draw.

    The squared radius is ν (1 / B − 1) for B ~ Beta(ν / 2, d / 2), and the direction is uniform.
    The usual Z √(ν / χ²) is huge only if Z is large too, which importance sampling finds less well.
    """
    beta = tabulated_quantile(dist.Beta(law.df / 2, law.event_shape[0] / 2), -tails[..., 0])
    square = jnp.sum(_normal(tails[..., 1:]) ** 2, axis=-1) + np.finfo(float).tiny
    stretch = jnp.sqrt(law.df * (1 / beta - 1)) / jnp.sqrt(square)
    return law.loc + stretch[..., None] * _correlated_normal(law.scale_tril, tails[..., 1:])


def _low_rank_normal(law: dist.LowRankMultivariateNormal, tails: Array) -> Array:
    """The common factors come first, and then each component's own noise."""
    factors, own = jnp.split(tails, [law.cov_factor.shape[-1]], axis=-1)
    common = _correlated_normal(law.cov_factor, factors)
    return law.loc + common + jnp.sqrt(law.cov_diag) * _normal(own)


def _dirichlet(law: dist.Dirichlet, tails: Array) -> Array:
    gammas = tabulated_quantile(dist.Gamma(law.concentration), tails)
    # Like NumPyro's own sampler, this keeps off the faces, where the density may be infinite.
    limits = np.finfo(float)
    return jnp.clip(gammas / gammas.sum(axis=-1, keepdims=True), limits.tiny, 1 - limits.eps)


def _matrix_normal(law: dist.MatrixNormal, tails: Array) -> Array:
    z = _normal(tails).reshape(*tails.shape[:-1], *law.event_shape)
    return law.loc + law.scale_tril_row @ z @ jnp.swapaxes(law.scale_tril_column, -2, -1)


def _vector(
    draw: Callable[[Any, Array], Array], extra: Callable[[Any], int] = lambda _: 0
) -> Callable[[Law], _Representation]:
    """For a family that takes one uniform number for each component, and `extra` more."""
    return lambda law: _Representation(math.prod(law.event_shape) + extra(law), partial(draw, law))


_CONSTRUCTIONS: dict[type[Law], Callable[[Any], _Representation]] = {
    Joint: _joint,
    dist.Delta: lambda law: _Representation(
        0, lambda x: jnp.broadcast_to(jnp.asarray(law.v, float), x.shape[:-1] + law.event_shape)
    ),
    dist.Dirichlet: _vector(_dirichlet),
    dist.GaussianCopula: _gaussian_copula,
    dist.GaussianRandomWalk: _vector(
        lambda law, x: jnp.expand_dims(law.scale, -1) * jnp.cumsum(_normal(x), axis=-1)
    ),
    dist.LowRankMultivariateNormal: _vector(_low_rank_normal, lambda law: law.cov_factor.shape[-1]),
    dist.MatrixNormal: _vector(_matrix_normal),
    dist.MultivariateNormal: _vector(
        lambda law, x: law.loc + _correlated_normal(law.scale_tril, x)
    ),
    dist.MultivariateStudentT: _vector(_student, lambda _: 1),
    dist.TransformedDistribution: _transformed,
}
