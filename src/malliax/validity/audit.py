"""Testing an unfamiliar law's density and support against its own draws."""

import jax
import jax.numpy as jnp
import numpy as np

from malliax._tracing.compiler import Compiled
from malliax._types import Array, Floats, Law
from malliax.laws.anatomy import has_independent_components, is_standard, parts
from malliax.laws.density import component_log_prob, sample
from malliax.laws.empirical import Empirical
from malliax.laws.support import support
from malliax.paths.setup import Setup
from malliax.processes.generator import key_from

_DRAWS, _CELL = 1 << 15, 1 << 11
# Standard errors, for a few hundred comparisons.
_LIMIT = 6.0
_BEYOND = 512


def _audited(setup: Setup) -> dict[str, Law]:
    # A vector law that cannot be taken apart is left to the checks of the score and the weights.
    return {
        name: law
        for name, law in setup.laws.items()
        if not is_standard(law)
        and has_independent_components(law)
        and not isinstance(law, Empirical)
    }


@Compiled
def _draws(setup: Setup) -> dict[str, tuple[Array, Array, Array]]:
    key = key_from(np.ones(2, np.uint32))
    return {
        name: (sample(law, key, (_DRAWS,)), support(law).lower, support(law).upper)
        for name, law in _audited(setup).items()
    }


@Compiled
def _densities(setup: Setup, points: dict[str, Array]) -> dict[str, Array]:
    return {name: jnp.exp(component_log_prob(setup.laws[name], x)) for name, x in points.items()}


def misdeclared(setup: Setup) -> tuple[str, ...]:
    """Of "marks" and "latent", those whose law does not describe its draws."""
    laws, setup = _audited(setup), setup.model_only()
    if not laws:
        return ()
    points, wrong = {}, set()
    drawn = jax.tree.map(np.asarray, _draws(setup))
    for name, (draws, lower, upper) in drawn.items():
        kinds = support(laws[name])
        draws = np.sort(draws, axis=0).astype(float)
        if np.any(~kinds.free & ~kinds.atomic) or not np.all((lower <= draws) & (draws <= upper)):
            wrong.add(name)
            continue
        # A law made from data is right by construction, and too rough for the comparison.
        if any(isinstance(part, Empirical) for part in parts(laws[name])):
            continue
        inner = np.where(kinds.free, (draws[1:] + draws[:-1]) / 2, draws[1:])
        outer = [_beyond(draws, end, side) for end, side in ((lower, 0), (upper, -1))]
        outer = [np.where(kinds.free, x, draws[0]) for x in outer]
        points[name] = np.concatenate([outer[0], inner, outer[1]])
    for name, density in _densities(setup, points).items() if points else ():
        free = support(laws[name]).free.ravel()
        columns = (
            np.asarray(x).reshape(-1, len(free)).T
            for x in (np.sort(drawn[name][0], axis=0), points[name], density)
        )
        for is_free, draws, at, values in zip(free, *columns, strict=True):
            if not (_density_fits(draws, at, values) if is_free else _masses_fit(draws, values)):
                wrong.add(name)
    return tuple(sorted(wrong))


def _beyond(draws: Floats, end: Floats, side: int) -> Floats:
    """Points from the outermost draw towards an end of the declared support."""
    extreme = draws[side]
    span = np.minimum(np.abs(end - extreme) * (1 - 1e-9), 1e3 * (draws[-1] - draws[0]))
    return extreme + (1 if side else -1) * np.multiply.outer(np.geomspace(1e-9, 1, _BEYOND), span)


@np.errstate(all="ignore")
def _density_fits(draws: Floats, points: Floats, density: Floats) -> bool:
    gaps = np.diff(draws)
    # The mass between neighbouring draws is exponential, with mean 1 / _DRAWS.
    masses = np.nan_to_num(_DRAWS * gaps * density[_BEYOND:-_BEYOND], nan=0.0)
    cells = np.append(masses, 1.0).reshape(-1, _CELL).mean(axis=1)
    outside = sum(
        abs(float(np.trapezoid(np.nan_to_num(density[part], posinf=0.0), points[part])))
        for part in (slice(_BEYOND), slice(-_BEYOND, None))
    )
    return bool(
        np.abs(cells - 1).max() < _LIMIT / _CELL**0.5
        and abs(cells.mean() - 1) < _LIMIT / _DRAWS**0.5
        and _DRAWS * outside < 50
        and np.sum(gaps == 0) < 2
    )


def _masses_fit(draws: Floats, masses: Floats) -> bool:
    _, first, counts = np.unique(draws[1:], return_index=True, return_counts=True)
    expected = _DRAWS * masses[_BEYOND:-_BEYOND][first]
    return bool(np.all(np.abs(counts - expected) < _LIMIT * (np.sqrt(expected) + 1)))
