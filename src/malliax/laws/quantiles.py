"""Inverse transform sampling: a law's draws as a function of independent uniform numbers.

Quasi-random and importance sampling supply the uniform numbers, and `from_tails` makes the draws.

A scalar law is drawn as X = F⁻¹(U), in closed form where there is one and otherwise from a table
(see `quantile_tables`). A vector law is drawn through its stochastic representation in independent
scalars, such as a radius and a direction for Student's law. A mixture spends one number on the
choice of a component, and its components share the others. Any other law is drawn by its own
sampler, with these numbers in place of its random ones (see `traced_sampler`).

A float near 1 cannot resolve a small upper tail, so each uniform number is given as a signed tail:
+v stands for the quantile with the probability v ≤ ½ above it, and −v for the one with v below it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import special
from jax.typing import ArrayLike

from malliax._core.arrays import array_module
from malliax._core.types import Array, Law
from malliax.laws.composition import MIXTURES, components_of, is_inflated
from malliax.laws.density import mapped
from malliax.laws.empirical import Empirical
from malliax.laws.joint import Joint
from malliax.laws.mass_table import TabulatedCounts
from malliax.laws.quantile_tables import (
    log_odds,
    normal_quantile,
    pick_cell,
    tabulated_quantile,
    upper_tail,
)
from malliax.laws.support import support
from malliax.laws.traced_sampler import traced_sampler
from malliax.laws.truncated import Truncated


def uniforms_in(law: Law) -> int | None:
    """Return how many uniform numbers `from_tails` needs for a draw, or None if unsupported."""
    try:
        return _of_batch(law).uniforms
    except NotImplementedError:
        return None


def from_tails(law: Law, tails: Array) -> jax.Array:
    """Map signed tails of shape (..., `uniforms_in(law)`) to draws of shape (..., *law.shape())."""
    return _of_batch(law).draw(jnp.asarray(tails))


def tabulated_laws(law: Law) -> tuple[Law, ...]:
    """Return the parts of the law that `from_tails` inverts by `quantile_tables`."""
    return _of_batch(law).tabulated if uniforms_in(law) else ()


def signed_tails(probabilities: Array) -> Any:
    """Return the signed tails of the quantiles with these probabilities below them."""
    return array_module(probabilities).where(probabilities > 0.5, 1 - probabilities, -probabilities)


class _Representation(NamedTuple):
    """A stochastic representation: how to draw one law of a batch from signed tails."""

    uniforms: int
    #: Maps tails of shape (..., *batch_shape, uniforms) to draws (..., *batch_shape, *event_shape).
    draw: Callable[[jax.Array], jax.Array]
    #: The laws whose tables `draw` reads, which may need a check of their accuracy.
    tabulated: tuple[Law, ...] = ()


def _of_batch(law: Law) -> _Representation:
    """Return the representation of a whole batch of laws, or else that of its own sampler."""
    try:
        return _repeated(_representation(law), law.batch_shape)
    except NotImplementedError:
        return _Representation(*traced_sampler(law))


def _representation(law: Any) -> _Representation:
    """Return the representation of each law of a batch.

    Raises:
        NotImplementedError: The law has none.
    """
    if isinstance(law, dist.ExpandedDistribution | dist.MaskedDistribution):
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
    if not law.event_shape and ((kinds := support(law)).free.all() or kinds.atomic.all()):
        quantile = _CLOSED_FORMS.get(type(law), tabulated_quantile)
        tabulated = () if type(law) in _CLOSED_FORMS else (law,)
        return _Representation(1, lambda tails: quantile(law, tails[..., 0]), tabulated)
    if law.batch_shape:
        # A sampler does not say which of its random numbers belong to which law of a batch.
        raise NotImplementedError
    return _Representation(*traced_sampler(law))


def _repeated(one: _Representation, shape: tuple[int, ...]) -> _Representation:
    """Return the representation of an array of this shape of independent draws."""
    return _Representation(
        math.prod(shape) * one.uniforms,
        lambda tails: one.draw(tails.reshape(*tails.shape[:-1], *shape, one.uniforms)),
        one.tabulated,
    )


def _exponential(tail: jax.Array) -> jax.Array:
    """Return the standard exponential quantile at a signed tail."""
    rest = upper_tail(tail)
    # The second term restores what rounding has taken from a small lower tail.
    return -jnp.log(rest) + jnp.where(tail > 0, 0.0, rest - 1 - tail)


def _half_normal(tail: jax.Array) -> jax.Array:
    # Below 1e-8 the distribution function is linear, and 1 − tail would lose its digits.
    near = -tail * np.sqrt(np.pi / 2)
    return jnp.where((tail < 0) & (tail > -1e-8), near, normal_quantile(upper_tail(tail) / 2))


def _correlated_normal(factor: ArrayLike, tails: jax.Array) -> jax.Array:
    return (normal_quantile(tails)[..., None, :] * factor).sum(axis=-1)


def _category(probabilities: Array, tail: jax.Array) -> jax.Array:
    return jnp.vectorize(pick_cell, signature="(k),()->(),()")(probabilities, tail)[0].astype(int)


#: Quantile functions, each of a law and of signed tails.
_CLOSED_FORMS: dict[type, Callable[[Any, jax.Array], jax.Array]] = {
    **dict.fromkeys(
        (dist.BernoulliLogits, dist.BernoulliProbs),
        lambda law, x: (upper_tail(x) <= law.probs).astype(int),
    ),
    **dict.fromkeys(
        (dist.CategoricalLogits, dist.CategoricalProbs, dist.OrderedLogistic),
        lambda law, x: _category(law.probs, x),
    ),
    **dict.fromkeys(
        (dist.GeometricLogits, dist.GeometricProbs),
        lambda law, x: jnp.floor(_exponential(x) / -jnp.log1p(-law.probs)),
    ),
    Truncated: Truncated.quantile,
    dist.DiscreteUniform: lambda law, x: jnp.maximum(
        law.high - (upper_tail(x) * (law.high - law.low + 1)).astype(int), law.low
    ),
    dist.HalfCauchy: lambda law, x: law.scale * jnp.tan(np.pi * jnp.abs(x) / 2) ** -jnp.sign(x),
    dist.HalfNormal: lambda law, x: law.scale * _half_normal(x),
    dist.Cauchy: lambda law, x: law.loc + law.scale / jnp.tan(np.pi * x),
    dist.Exponential: lambda law, x: _exponential(x) / law.rate,
    dist.Gumbel: lambda law, x: law.loc - law.scale * jnp.log(_exponential(-x)),
    dist.Laplace: lambda law, x: law.loc - law.scale * jnp.sign(x) * jnp.log(2 * jnp.abs(x)),
    dist.Logistic: lambda law, x: law.loc + law.scale * log_odds(x),
    dist.Normal: lambda law, x: law.loc + law.scale * normal_quantile(x),
    dist.Uniform: lambda law, x: jnp.where(x > 0, law.high, law.low) - (law.high - law.low) * x,
    dist.Weibull: lambda law, x: law.scale * _exponential(x) ** (1 / law.concentration),
}


def _mixture(law: Any) -> _Representation:
    """Represent a mixture by one number that picks a component, and others that all share."""
    inflated = is_inflated(law)
    laws = [dist.Delta(0.0), law.base_dist] if inflated else components_of(law)
    options = [_representation(x) for x in laws]
    axis = -1 - len(law.event_shape)

    def draw(tails: jax.Array) -> jax.Array:
        shared = tails[..., 1:]
        if isinstance(law, dist.MixtureSameFamily):
            shape = (*shared.shape[:-1], law.mixture_size, shared.shape[-1])
            table = options[0].draw(jnp.broadcast_to(shared[..., None, :], shape))
        else:
            table = jnp.stack([x.draw(shared[..., : x.uniforms]) for x in options], axis)
        weights = (
            jnp.stack([law.gate, 1 - law.gate], -1) if inflated else law.mixing_distribution.probs
        )
        index = _category(weights, tails[..., 0])
        chosen = jnp.take_along_axis(table, jnp.expand_dims(index, range(axis, 0)), axis)
        return chosen.squeeze(axis).astype(int if law.is_discrete else float)

    tabulated = sum((x.tabulated for x in options), ())
    return _Representation(1 + max(x.uniforms for x in options), draw, tabulated)


def _joint(law: Joint) -> _Representation:
    each = [_of_batch(x) for x in law.components]
    ends = np.cumsum([x.uniforms for x in each])

    def draw(tails: jax.Array) -> jax.Array:
        pairs = zip(each, jnp.split(tails, ends[:-1], axis=-1), strict=True)
        return law.join(x.draw(own).astype(float) for x, own in pairs)

    return _Representation(int(ends[-1]), draw, sum((x.tabulated for x in each), ()))


def _transformed(law: dist.TransformedDistribution) -> _Representation:
    base = _representation(law.base_dist)
    return base._replace(draw=lambda x: mapped(law, base.draw(x)).astype(float))


def _gaussian_copula(law: dist.GaussianCopula) -> _Representation:
    """Represent a copula by correlated normals, whose tails are passed to the marginal law."""
    marginal = _representation(law.marginal_dist)
    if marginal.uniforms != 1:
        raise NotImplementedError

    def draw(tails: jax.Array) -> jax.Array:
        z = _correlated_normal(law.base_dist.scale_tril, tails)
        return marginal.draw((jnp.where(z > 0, 1, -1) * special.ndtr(-jnp.abs(z)))[..., None])

    return _Representation(law.event_shape[0], draw, marginal.tabulated)


def _student(law: dist.MultivariateStudentT) -> _Representation:
    """Represent a multivariate Student law by a radius and a uniform direction.

    The squared radius is ν (1 / B − 1) for B ~ Beta(ν / 2, d / 2). The first number alone sets it,
    so that number's upper tail always gives a huge draw. The usual Z √(ν / χ²) is huge only if Z is
    large too, which importance sampling finds less well.
    """

    def draw(tails: jax.Array) -> jax.Array:
        beta = tabulated_quantile(dist.Beta(law.df / 2, law.event_shape[0] / 2), -tails[..., 0])
        square = jnp.sum(normal_quantile(tails[..., 1:]) ** 2, axis=-1) + np.finfo(float).tiny
        stretch = jnp.sqrt((1 / beta - 1) * law.df) / jnp.sqrt(square)
        return stretch[..., None] * _correlated_normal(law.scale_tril, tails[..., 1:]) + law.loc

    return _Representation(law.event_shape[0] + 1, draw)


#: Families that are built from other laws, or from several uniform numbers.
_CONSTRUCTIONS: dict[type[Law], Callable[[Any], _Representation]] = {
    Empirical: lambda law: _Representation(1, lambda x: law.at(*pick_cell(law.masses, x[..., 0]))),
    Joint: _joint,
    TabulatedCounts: lambda law: _Representation(
        1, lambda x: law.whole_part(from_tails(law.histogram, x))
    ),
    dist.Delta: lambda law: _Representation(
        0, lambda x: jnp.broadcast_to(jnp.asarray(law.v, float), x.shape[:-1] + law.event_shape)
    ),
    dist.GaussianCopula: _gaussian_copula,
    dist.MultivariateNormal: lambda law: _Representation(
        law.event_shape[0], lambda x: law.loc + _correlated_normal(law.scale_tril, x)
    ),
    dist.MultivariateStudentT: _student,
    dist.TransformedDistribution: _transformed,
}
