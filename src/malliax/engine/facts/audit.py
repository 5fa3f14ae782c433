"""A goodness-of-fit test of an unfamiliar law's density and support against its own draws.

Scores and weights trust `log_prob`, and a user's class or a mixture with an atom may not match its
sampler. If the density is right, the mass between two neighbours among n sorted draws is nearly
exponential with mean 1/n. Those masses are averaged over cells, and the mass beyond the extreme
draws is integrated. For a discrete law, the count of each value is compared with its mass.

Admission runs the test. A parameter in a law that fails it gets neither a score nor a weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.compiling.compiler import Compiled
from malliax._core.cpu.generator import key_from
from malliax._core.types import Array, Floats, Law
from malliax.laws.composition import has_independent_components, is_standard, parts
from malliax.laws.density import component_log_prob, sample
from malliax.laws.empirical import Empirical
from malliax.laws.quantile_tables import TUNING as TABLES
from malliax.laws.quantile_tables import is_tested, table_error
from malliax.laws.quantiles import tabulated_laws, uniforms_in
from malliax.laws.support import support
from malliax.paths.coordinates import Group
from malliax.paths.setup import Setup


class AuditTuning(NamedTuple):
    #: These show an error of 3% in the total mass, in a few milliseconds.
    draws: int = 1 << 15
    #: Draws in a cell, whose mass is then known to 2%.
    cell: int = 1 << 11
    #: Standard errors, which keeps false alarms negligible over a few hundred comparisons.
    limit: float = 6.0
    #: Points at which the density is integrated beyond each extreme draw.
    beyond: int = 512
    #: The draws that the density may expect there. A right one expects about 2.
    most_expected_beyond: float = 50.0


TUNING = AuditTuning()


def _audited(setup: Setup) -> dict[Group, Law]:
    """Return the laws to test, by their group of coordinates."""
    # A vector law that cannot be taken apart is left to the checks of the score and the weights.
    return {
        group: law
        for group, law in setup.laws.items()
        if not is_standard(law)
        and has_independent_components(law)
        and not isinstance(law, Empirical)
    }


@Compiled
def _draws(setup: Setup) -> dict[Group, tuple[Array, Array, Array]]:
    key = key_from(np.ones(2, np.uint32))
    return {
        group: (sample(law, key, (TUNING.draws,)), support(law).lower, support(law).upper)
        for group, law in _audited(setup).items()
    }


@Compiled
def _densities(setup: Setup, points: dict[Group, Array]) -> dict[Group, Array]:
    return {group: jnp.exp(component_log_prob(setup.laws[group], x)) for group, x in points.items()}


def misdeclared(setup: Setup) -> tuple[Group, ...]:
    """Return the coordinate groups whose declared density or support misdescribes their draws."""
    laws = _audited(setup)
    setup = setup.model_only()
    if not laws:
        return ()
    points = {}
    wrong = set()
    drawn = jax.tree.map(np.asarray, _draws(setup))
    for group, (draws, lower, upper) in drawn.items():
        kinds = support(laws[group])
        draws = np.sort(draws, axis=0).astype(float)
        if np.any(~kinds.free & ~kinds.atomic) or not np.all((lower <= draws) & (draws <= upper)):
            wrong.add(group)
            continue
        # A law made from data is right by construction, and too rough for the comparison.
        if any(isinstance(part, Empirical) for part in parts(laws[group])):
            continue
        inner = np.where(kinds.free, (draws[1:] + draws[:-1]) / 2, draws[1:])
        outer = [_points_beyond(draws, end, side) for end, side in ((lower, 0), (upper, -1))]
        outer = [np.where(kinds.free, x, draws[0]) for x in outer]
        points[group] = np.concatenate([outer[0], inner, outer[1]])
    for group, density in _densities(setup, points).items() if points else ():
        free = support(laws[group]).free.ravel()
        columns = (
            np.asarray(x).reshape(-1, len(free)).T
            for x in (np.sort(drawn[group][0], axis=0), points[group], density)
        )
        for is_free, draws, at, values in zip(free, *columns, strict=True):
            if not (_density_fits(draws, at, values) if is_free else _masses_fit(draws, values)):
                wrong.add(group)
    return tuple(sorted(wrong))


def _points_beyond(draws: Floats, end: Floats, side: int) -> Floats:
    """Return points from the outermost sorted draw, at `side`, towards the support's `end`."""
    extreme = draws[side]
    span = np.minimum(np.abs(end - extreme) * (1 - 1e-9), 1e3 * (draws[-1] - draws[0]))
    return extreme + (1 if side else -1) * np.multiply.outer(
        np.geomspace(1e-9, 1, TUNING.beyond), span
    )


@np.errstate(all="ignore")
def _density_fits(draws: Floats, points: Floats, density: Floats) -> bool:
    """Whether a density fits the sorted `draws` of one continuous component.

    The `points` at which it was evaluated are those below the draws, their midpoints, and those
    above.
    """
    gaps = np.diff(draws)
    # The mass between neighbouring draws is exponential, with mean 1 / draws.
    masses = np.nan_to_num(TUNING.draws * gaps * density[TUNING.beyond : -TUNING.beyond], nan=0.0)
    cells = np.append(masses, 1.0).reshape(-1, TUNING.cell).mean(axis=1)
    outside = sum(
        abs(float(np.trapezoid(np.nan_to_num(density[part], posinf=0.0), points[part])))
        for part in (slice(TUNING.beyond), slice(-TUNING.beyond, None))
    )
    return bool(
        np.abs(cells - 1).max() < TUNING.limit / TUNING.cell**0.5
        and abs(cells.mean() - 1) < TUNING.limit / TUNING.draws**0.5
        and TUNING.draws * outside < TUNING.most_expected_beyond
        and np.sum(gaps == 0) < 2
    )


def _masses_fit(draws: Floats, masses: Floats) -> bool:
    """Whether each value of one discrete component was drawn about as often as its mass says."""
    _, first, counts = np.unique(draws[1:], return_index=True, return_counts=True)
    expected = TUNING.draws * masses[TUNING.beyond : -TUNING.beyond][first]
    return bool(np.all(np.abs(counts - expected) < TUNING.limit * (np.sqrt(expected) + 1)))


def suppliable_uniforms(setup: Setup) -> dict[Group, int]:
    """Return how many uniform numbers make one draw, for each group that a sampler may supply.

    Quasi-random and importance samplers supply draws through the law's quantile function.
    """
    # A quantile function that is made from a wrong density would change the law.
    wrong = setup.misdeclared if setup.wrt else misdeclared(setup)
    wrong += _mistabulated(setup)
    laws = ((group, law) for group, law in setup.drawn_laws.items() if group not in wrong)
    return {group: size for group, law in laws if (size := uniforms_in(law))}


def _mistabulated(setup: Setup) -> tuple[Group, ...]:
    """Return the groups for which a table of quantiles misses its accuracy."""
    if all(is_tested(x) for law in setup.laws.values() for x in tabulated_laws(law)):
        return ()
    errors = _table_errors(setup.model_only()).items()
    return tuple(group for group, each in errors if not np.all(np.less(each, TABLES.accuracy)))


@Compiled
def _table_errors(setup: Setup) -> dict[Group, list[Array]]:
    return {group: [*map(table_error, tabulated_laws(law))] for group, law in setup.laws.items()}
