"""The bridge from a NumPyro law to the host: the `ScalarLaw` of each of its components.

Mixtures, zero-inflated laws and maps of discrete laws are taken apart first, so that no rare piece
of a law is missed. What remains is read through its log density, by quadrature or as a series. The
other functions evaluate a law on NumPy arrays of any length, through programs that compile once.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform

from malliax._core.compiling.compiler import Compiled
from malliax._core.precision import in_float64
from malliax._core.types import Array, Floats, Law
from malliax.laws.composition import (
    MIXTURES,
    components_of,
    has_independent_components,
    is_inflated,
    unwrapped,
    widened,
)
from malliax.laws.density import log_factors, mapped, sample
from malliax.laws.empirical import Empirical
from malliax.laws.joint import Joint
from malliax.laws.mass_table import TabulatedCounts
from malliax.laws.quantile_tables import TUNING as TABLES
from malliax.laws.quantile_tables import is_tested, table_error
from malliax.laws.quantiles import from_tails, tabulated_laws, uniforms_in
from malliax.laws.support import support
from malliax.laws.transforms import QuantileMap
from malliax.models.numerics.accuracy import QUADRATURE_ACCURACY, check_accuracy
from malliax.models.numerics.piecewise import Piecewise
from malliax.models.numerics.scalar_law import ScalarLaw
from malliax.models.numerics.tails import LogFunction, tail_sum


class ComponentTuning(NamedTuple):
    """The sizes and thresholds with which a law is read on the host."""

    #: Rows in one call of a compiled function, and the draws that locate a law's bulk.
    chunk: int = 8192
    #: The most whole numbers that a discrete law lists, which take 32 MB an array.
    most_atoms: int = 1 << 22
    #: Masses below this change no probability. Means that they do change come from `tail_sum`.
    least_mass: float = 1e-30
    #: A law whose total mass is this far from 1 has lost a whole part, and is refused.
    refused: float = 1e-3


TUNING = ComponentTuning()


@in_float64
def in_chunks(function: Callable[..., Array], *arrays: Floats) -> Floats:
    """Call a compiled function of rows on a fixed number at a time, so that it compiles once."""
    count = len(arrays[0])
    padded = [np.resize(x, (-(-count // TUNING.chunk), TUNING.chunk, *x.shape[1:])) for x in arrays]
    results = [np.asarray(function(*chunk)) for chunk in zip(*padded, strict=True)]
    return np.concatenate(results)[:count]


_log_densities, _from_tails, _mapped = map(Compiled, (log_factors, from_tails, mapped))
_table_error = Compiled(table_error)


@in_float64
def log_densities(law: Law, x: Floats) -> Floats:
    """Return the log density of each row of `x`, by component if the components are independent."""
    return in_chunks(partial(_log_densities, widened(law)), x)


@Compiled
def _draws(law: Law, seed: jax.Array) -> Array:
    return sample(law, jax.random.key(seed), (TUNING.chunk,))


@in_float64
def draws(law: Law, count: int = TUNING.chunk, seed: int = 0) -> Floats:
    """Return `count` random draws, which are the same at every call."""
    law = widened(law)
    chunks = -(-count // TUNING.chunk)
    return np.concatenate([_draws(law, seed * chunks + k) for k in range(chunks)])[:count]


@in_float64
def accurate_uniforms(law: Law) -> int | None:
    """Return `uniforms_in(law)`, or None if `quantile_draws` would read an inaccurate table."""
    doubtful = (x for x in tabulated_laws(widened(law)) if not is_tested(x))
    return uniforms_in(law) if all(_table_error(x) < TABLES.accuracy for x in doubtful) else None


@in_float64
def quantile_draws(law: Law, tails: Floats) -> Floats:
    """Return the draw that `from_tails` gives for each row of signed tails, on the host."""
    return in_chunks(partial(_from_tails, widened(law)), tails)


@in_float64
def bounds(law: Law) -> tuple[Floats, Floats]:
    """Return the lower and upper ends of each component's support."""
    found = support(widened(law))
    return np.asarray(found.lower), np.asarray(found.upper)


@in_float64
def components(law: Law) -> list[ScalarLaw] | None:
    """Return the law of each component, or None unless they are known to be independent."""
    if not has_independent_components(law):
        return None
    base = unwrapped(widened(law))
    shape = law.shape()
    if isinstance(base, Joint):
        return [x for component in base.components for x in components(component) or ()]
    if base.shape() == ():
        return [_scalar(base)] * int(np.prod(shape))
    return [_scalar(base, index) for index in np.ndindex(shape)]


def _scalar(law: Law, index: tuple[int, ...] = ()) -> ScalarLaw:
    """Return the scalar law at one `index` of a batch."""
    # A copy, since the result refers to it, and the law is the weak key under which that is kept.
    law = copy.copy(unwrapped(law))
    if type(law) in (dist.InverseGamma, dist.LogNormal, dist.Pareto):
        # NumPyro may have rounded the law inside to float32, which a barely finite moment shows.
        given: Any = {x: np.asarray(getattr(law, x), float) for x in law.arg_constraints}
        law = type(law)(**given)
    shape = law.shape()
    # A piece of a law may have fewer axes than the whole, or axes of length 1.
    index = tuple(i % n for i, n in zip(index[len(index) - len(shape) :], shape, strict=True))

    def entry(parameter: object, *more_axes: int) -> Floats:
        return np.broadcast_to(np.asarray(parameter, float), shape + more_axes)[index]

    def at_index(function: Callable[[Law, Array], Array], x: Floats) -> Floats:
        batch = np.broadcast_to(x.reshape(-1, *(1,) * len(shape)), (len(x), *shape))
        return in_chunks(partial(function, law), batch).T[index[::-1]]

    if isinstance(law, dist.Delta):
        return ScalarLaw.constant(float(entry(law.v)))
    if isinstance(law, Empirical):
        masses = np.asarray(law.masses)
        if law.smooth:
            return ScalarLaw(density=Piecewise.steps(law.points, masses / np.diff(law.points)))
        return ScalarLaw(law.points, masses)
    if isinstance(law, MIXTURES):
        weights = entry(law.mixing_distribution.probs, law.mixture_size)
        if isinstance(law, dist.MixtureSameFamily):
            parts = [_scalar(law.component_distribution, (*index, k)) for k in range(len(weights))]
        else:
            parts = [_scalar(x, index) for x in components_of(law)]
        return ScalarLaw.mixture(parts, weights)
    if is_inflated(law):
        parts = [ScalarLaw.constant(0.0), _scalar(law.base_dist, index)]
        return ScalarLaw.mixture(parts, np.array([entry(law.gate), 1 - entry(law.gate)]))
    if isinstance(law, dist.TransformedDistribution) and support(law).atomic.all():
        base = _scalar(law.base_dist, index)
        image = partial(at_index, _mapped)
        return replace(
            ScalarLaw.from_atoms(image(base.atoms), base.masses),
            untruncated=base.untruncated and (lambda g: base.mean_of(lambda n: g(image(n)))),
        )
    build = _from_masses if law.is_discrete else ScalarLaw.from_density
    lower, upper = (float(entry(x)) for x in bounds(law))
    log_density: LogFunction = partial(at_index, _log_densities)
    log_density, lower, upper = _untabulated(law) or (log_density, lower, upper)
    found = build(log_density, lower, upper, draws(law).T[index[::-1]])
    name = type(law).__name__
    missing = 1 - found.mass
    if abs(missing) > TUNING.refused:
        raise ValueError(
            f"The law {name} has a density whose integral is {found.mass:.4g}, or spreads over too "
            "many whole numbers. Give it as a mixture or as Empirical, or simulate instead."
        )
    cause = "its density is too singular, or its tail too long, to cover"
    check_accuracy(f"The integral of the law {name}", abs(missing), QUADRATURE_ACCURACY, cause)
    if isinstance(law, dist.Gamma | dist.Exponential):
        gamma = float(entry(getattr(law, "concentration", 1.0))), float(entry(law.rate))
        return replace(found, gamma=gamma)
    if law.is_discrete and len(found.atoms) >= TUNING.most_atoms:
        # The mass of a tail that is too long to list goes on the last atom.
        return replace(
            found, masses=np.append(found.masses[:-1], found.masses[-1] + max(missing, 0))
        )
    return replace(found, masses=found.masses / found.mass)


def _untabulated(law: Law) -> tuple[LogFunction, float, float] | None:
    """Return the log density and the ends of the SciPy law behind a table, or None for any other.

    A table ends somewhere in the tail, whereas a moment may depend on all of it.
    """
    if isinstance(law, TabulatedCounts):
        return law.law.log_density, law.law.lower, law.law.upper
    table, *moves = vars(law).get("transforms") or [None]
    if not isinstance(table, QuantileMap) or [*map(type, moves)] not in ([], [AffineTransform]):
        return None
    loc, scale = (float(moves[0].loc), float(moves[0].scale)) if moves else (0.0, 1.0)
    lower, upper = sorted(loc + scale * end for end in (table.law.lower, table.law.upper))
    return lambda x: table.law.log_density((x - loc) / scale) - np.log(abs(scale)), lower, upper


def _from_masses(log_mass: LogFunction, lower: float, upper: float, typical: Floats) -> ScalarLaw:
    """Return a discrete law as a list of atoms.

    The list grows outward from the range of the `typical` draws until it holds all the mass, or
    until it has `TUNING.most_atoms` entries.
    """
    least = typical.min()
    most = typical.max()
    centre = np.floor(np.median(typical))
    reach = 8.0 * (most - least + 8)
    while True:
        first = max(lower, least - min(reach, TUNING.most_atoms))
        atoms = np.arange(first, min(upper, most + reach, first + TUNING.most_atoms) + 1, 1.0)
        masses = np.nan_to_num(np.exp(log_mass(atoms)))
        is_whole = atoms[-1] == upper or (masses.sum() > 1 - 1e-9 and masses[-1] < 1e-22)
        if is_whole or reach > TUNING.most_atoms:
            break
        reach *= 8
    # Rounding in the log masses of large counts shifts them all alike.
    total = masses.sum() if is_whole else 1.0

    def untruncated(log_g: LogFunction) -> float:
        above = tail_sum(log_mass, log_g, centre + 1, upper) if centre < upper else 0.0
        return (tail_sum(log_mass, log_g, centre, lower) + above) / total

    listed = ScalarLaw.from_atoms(atoms, masses * (masses > TUNING.least_mass))
    return replace(listed, untruncated=untruncated)
