"""From a NumPyro law to the numerical laws of its components."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.stats import qmc

from malliax._precision import in_float64
from malliax._tracing.compiler import Compiled
from malliax._types import Array, Floats, Law
from malliax.laws.composition import (
    MIXTURES,
    components_of,
    has_independent_components,
    is_inflated,
    unwrapped,
    widened,
)
from malliax.laws.density import component_log_prob, log_prob, sample
from malliax.laws.empirical import Empirical
from malliax.laws.joint import Joint
from malliax.laws.support import support
from malliax.numerics.accuracy import check_accuracy
from malliax.numerics.moments import moments_of
from malliax.numerics.piecewise import Piecewise
from malliax.numerics.scalar_law import HEAVY_TAIL, ScalarLaw

_CHUNK = 8192
_MOST_ATOMS = 1 << 22


@in_float64
def in_chunks(function: Callable[..., Array], *arrays: Array) -> Array:
    """A compiled function of rows, fed a fixed number of them so that it compiles once."""
    count = len(arrays[0])
    padded = [np.resize(x, (-(-count // _CHUNK), _CHUNK, *x.shape[1:])) for x in arrays]
    return np.concatenate([np.asarray(function(*chunk)) for chunk in zip(*padded, strict=True)])[
        :count
    ]


@Compiled
def _density(law: Law, x: Array) -> Array:
    return jnp.exp(log_prob(law, x))


@in_float64
def density_of(law: Law) -> Callable[[Floats], Floats]:
    return partial(in_chunks, partial(_density, widened(law)))


@Compiled
def _draws(law: Law, seed: Array) -> Array:
    return sample(law, jax.random.key(seed), (_CHUNK,))


@in_float64
def draws(law: Law, count: int = _CHUNK, seed: int = 0) -> Array:
    law, chunks = widened(law), -(-count // _CHUNK)
    return np.concatenate([np.asarray(_draws(law, seed * chunks + k)) for k in range(chunks)])


@in_float64
def bounds(law: Law) -> tuple[Floats, Floats]:
    found = support(widened(law))
    return np.asarray(found.lower), np.asarray(found.upper)


@in_float64
def components(law: Law) -> list[ScalarLaw] | None:
    """The law of each component, or None if they depend on each other."""
    if not has_independent_components(law):
        return None
    base, shape = unwrapped(widened(law)), law.shape()
    if isinstance(base, Joint):
        return [_scalar(component) for component in base.components]
    if isinstance(base, dist.Delta):
        return [ScalarLaw.constant(v) for v in np.broadcast_to(base.v, shape).ravel()]
    if base.shape() == ():
        return [_scalar(base)] * int(np.prod(shape))
    return [_scalar(base, index) for index in np.ndindex(base.shape())]


def _scalar(law: Law, index: tuple[int, ...] = ()) -> ScalarLaw:
    """One member of a batch of scalar laws, taken apart so that no rare piece of it is missed."""
    law = unwrapped(law)
    shape = law.shape()
    # A piece of a law may have fewer axes than the whole, or axes of length 1.
    index = tuple(i % n for i, n in zip(index[len(index) - len(shape) :], shape, strict=True))

    def own(x: Array, *more: int) -> Array:
        return np.broadcast_to(x, shape + more)[index]

    if isinstance(law, dist.Delta):
        return ScalarLaw.constant(float(own(law.v)))
    if isinstance(law, Empirical):
        if not law.smooth:
            return ScalarLaw(law.points, law.masses)
        heights = np.broadcast_to(
            (law.masses / np.diff(law.points))[:, None], (len(law.masses), 16)
        )
        return ScalarLaw(
            density=Piecewise(law.points, heights),
            moments=partial(copy.copy(law).moment_about, 0.0),
        )
    if isinstance(law, MIXTURES):
        chances = own(law.mixing_distribution.probs, law.mixture_size)
        if isinstance(law, dist.MixtureSameFamily):
            parts = [_scalar(law.component_distribution, (*index, k)) for k in range(len(chances))]
        else:
            parts = [_scalar(x, index) for x in components_of(law)]
        return ScalarLaw.mixture(parts, chances)
    if is_inflated(law):
        gate = float(own(law.gate))
        parts = [ScalarLaw.constant(0.0), _scalar(law.base_dist, index)]
        return ScalarLaw.mixture(parts, np.array([gate, 1 - gate]))
    if isinstance(law, dist.TransformedDistribution) and support(law).atomic.all():
        base = _scalar(law.base_dist, index)
        atoms: Array = reduce(lambda x, map_: map_(x), law.transforms, _spread(base.atoms, law))
        return ScalarLaw.from_atoms(np.asarray(atoms[:, *index], float), base.masses)
    # A copy, since the law itself is the weak key under which the result is remembered.
    twin = copy.copy(law)

    def log_density(x: Floats) -> Floats:
        return in_chunks(partial(_member_logs, twin), _spread(x, twin))[:, *index]

    (lower, upper), typical = map(own, bounds(law)), draws(law)[:, *index]
    if law.is_discrete:
        found = _whole_numbers(log_density, lower, upper, typical)
    else:
        found = ScalarLaw.from_density(lambda x: np.exp(log_density(x)), lower, upper, typical)
    name = type(law).__name__
    if abs(found.mass - 1) > 1e-3:
        raise ValueError(
            f"The law {name} has a density whose integral is {found.mass:.4g}, or spreads over too "
            "many whole numbers. Give it as a mixture or as Empirical, or simulate instead."
        )
    cause = "its density is too singular, or its tail too long, to cover"
    check_accuracy(f"The integral of the law {name}", abs(found.mass - 1), 1e-7, cause)
    if law.is_discrete:
        return replace(found, masses=found.masses / found.mass)
    moments = moments_of(twin, own, found, log_density, (lower, upper))
    if isinstance(law, dist.Gamma | dist.Exponential):
        found = replace(found, gamma=(own(getattr(law, "concentration", 1.0)), own(law.rate)))
    return replace(found, moments=moments)


def _spread(x: Array, law: Law) -> Array:
    return np.broadcast_to(x.reshape(-1, *(1,) * len(law.shape())), (len(x), *law.shape()))


@Compiled
def _member_logs(law: Law, x: Array) -> Array:
    return component_log_prob(law, x)


def _whole_numbers(
    log_density: Callable[[Floats], Floats], lower: float, upper: float, typical: Array
) -> ScalarLaw:
    """From the range of the `typical` draws outward, until all the mass is found."""
    least, most = int(typical.min()), int(typical.max())
    reach = 8 * (most - least + 8)
    while True:
        first = max(lower, least - min(reach, _MOST_ATOMS))
        atoms = np.arange(first, min(upper, most + reach, first + _MOST_ATOMS) + 1).astype(int)
        masses = np.nan_to_num(np.exp(log_density(atoms)))
        is_whole = atoms[-1] == upper or (masses.sum() > 1 - 1e-9 and masses[-1] < 1e-22)
        if is_whole or reach > _MOST_ATOMS:
            found = ScalarLaw.from_atoms(atoms, masses * (masses > 1e-30))
            return found if is_whole else replace(found, moments=partial(_cut_moment, found))
        reach *= 8


def _cut_moment(law: ScalarLaw, power: int) -> float:
    terms = law.masses * law.atoms**power
    outer = terms[len(terms) // 2 :].sum() / terms.sum()
    check_accuracy("A moment, relatively,", abs(outer), 1e-8, HEAVY_TAIL)
    return float(terms.sum())


def cloud(law: Law, count: int, seed: int) -> Array:
    """`count` draws: Sobol points if the law's components are independent, and else random ones."""
    if (parts := components(law)) is None:
        return draws(law, count, seed)[:count]
    points = qmc.Sobol(len(parts), seed=seed).random(count)
    return np.stack([part.quantile(p) for part, p in zip(parts, points.T, strict=True)], -1)
