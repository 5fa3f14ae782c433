"""From a NumPyro law to the numerical laws of its components."""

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
from malliax.laws.anatomy import has_independent_components, is_mapped, unwrapped, widened
from malliax.laws.density import log_prob, sample
from malliax.laws.empirical import Empirical
from malliax.laws.joint import Joint
from malliax.laws.support import support
from malliax.numerics.accuracy import check_accuracy
from malliax.numerics.scalar_law import ScalarLaw

_CHUNK = 8192
_MOST_ATOMS = 1 << 20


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
    """One member of a batch of scalar laws."""
    if isinstance(law, dist.Delta):
        return ScalarLaw.constant(float(law.v))
    if isinstance(law, Empirical) and not law.smooth:
        return ScalarLaw(law.points, law.masses)
    if is_mapped(law) and support(law).atomic.all() and not law.shape():
        base = _scalar(unwrapped(law.base_dist))
        atoms = np.asarray(
            reduce(lambda x, transform: transform(x), law.transforms, base.atoms), float
        )
        return ScalarLaw(np.sort(atoms), base.masses[np.argsort(atoms)])

    def own(x: Array) -> float:
        return float(np.broadcast_to(x, law.shape())[index])

    def density(x: Floats) -> Floats:
        spread = np.broadcast_to(x.reshape(-1, *(1,) * len(index)), (len(x), *law.shape()))
        return in_chunks(partial(_member_densities, law), spread)[:, *index]

    lower, upper = map(own, bounds(law))
    typical = draws(law)[:, *index]
    if law.is_discrete:
        atoms = np.arange(
            max(lower, -_MOST_ATOMS), min(upper, 64 * (typical.max() + 1), _MOST_ATOMS) + 1
        )
        masses = density(atoms.astype(int))
        found = ScalarLaw(atoms[masses > 1e-20], masses[masses > 1e-20])
    else:
        found = ScalarLaw.from_density(density, lower, upper, typical)
    if abs(found.mass - 1) > 1e-3:
        raise ValueError(
            f"The density of the law {type(law).__name__} integrates to {found.mass:.4g}. Exact "
            "results need a law that is continuous, integer-valued or Delta; simulate instead."
        )
    check_accuracy(f"The integral of the law {type(law).__name__}", abs(found.mass - 1), 1e-7)
    if isinstance(law, dist.Gamma | dist.Exponential):
        return replace(found, gamma=(own(getattr(law, "concentration", 1.0)), own(law.rate)))
    return found


@Compiled
def _member_densities(law: Law, x: Array) -> Array:
    return jnp.exp(law.log_prob(x))


def cloud(law: Law | None, count: int, seed: int) -> tuple[Floats, Array]:
    """`count` evenly spread pairs of a uniform number and an independent draw of the law.

    Sobol points if the law's components are independent, and plain random draws otherwise.
    """
    parts = [] if law is None else components(law)
    points = qmc.Sobol(1 + len(parts or ()), seed=seed).random(count)
    if law is None:
        return points[:, 0], np.ones(count)
    if parts is None:
        return points[:, 0], draws(law, count, seed)[:count]
    marks = np.stack([part.quantile(p) for part, p in zip(parts, points.T[1:], strict=True)], -1)
    is_integer = not isinstance(unwrapped(law), Joint | dist.Delta) and law.is_discrete
    return points[:, 0], marks.reshape(count, *law.shape()).astype(int if is_integer else float)
