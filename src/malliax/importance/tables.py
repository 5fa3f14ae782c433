"""The cross-entropy update of one component's tables, shrunk so that it does not fit noise.

The plain update of a cell's factor is the elite's weighted mean count there, over the model's own.
Most cells hold too few events for that. So blocks of cells are corrected from the coarsest to the
finest, each by a positive-part shrinkage estimate: a block whose count is off by g, with the
variance v, moves by

    g · (1 − c · v / g²)⁺,

where c is `TUNING.evidence`. A cell without evidence thus inherits the factor of its surroundings.

`recut` chooses the cells of time beforehand, finely where the elite's events change most.
`Mixture.refit` calls it once in an iteration that raises a level, and `fit_component` once for each
cluster of the elite. Throughout, `counts` are the model's mean numbers of events in the cells of
time.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from malliax._core.types import Bools, Floats, Ints
from malliax.importance.elite import Elite
from malliax.importance.proposal import CELLS, EMPTY_MASS, Component, Grid, areas
from malliax.importance.weights import effective_size


class UpdateTuning(NamedTuple):
    #: A block is changed only if it is off by the root of this, in standard errors.
    evidence: float = 3.5
    #: The events that each cell of a uniform number keeps, over all times, if the model has them.
    #: A cell that is thinned further is not seen again, and so never recovers.
    least_events: float = 0.03
    #: The share of a raised cell's excess that its inner neighbour gets, being only a little rarer.
    inward: float = 0.05
    #: The most events that are added beyond the raised cells, and their fall from cell to cell.
    #: Without them, a path with one large draw from a light tail would have a wild weight.
    outliers: float = 0.25
    fading: float = 0.85
    #: The ratios tried for the added events of a vector mark, over the fewest that explain its
    #: marginals. At 1 they are unusual in all numbers at once.
    dilutions: tuple[float, ...] = (1.0, 2.0, 4.0)
    #: Steps of expectation–maximisation that then tell those events from the background.
    steps: int = 3
    #: The share of each cell's events that is not left to the background, so that no factor is 0.
    least_added: float = 0.02
    #: Cells of time. Sampling passes over all of them for each event, and more would fit noise.
    cells: int = 16
    #: Each old cell may be cut at this many places, so a cell can shrink 16 times an iteration.
    parts: int = 16
    #: The normal scores that part the marks into sizes, finely in the upper tail.
    sizes: tuple[float, ...] = (-2.5, -1.2, 0.0, 1.2, 2.0, 3.0, 4.5)
    #: The deviance that halving the horizon is credited with, so that noise leaves the cells even.
    evenness: float = 128.0
    #: The fewest events that a cell should expect. A shorter one would resolve nothing.
    fewest_events: float = 0.02
    #: A shorter cell is allowed if an elite path has this many events in it, as in a narrow window.
    elite_events: float = 0.25


TUNING = UpdateTuning()
# The upper and the lower half of the cells, each from the centre outward.
_HALVES = slice(CELLS // 2, None), slice(CELLS // 2 - 1, None, -1)


def _block_sizes(size: int) -> list[int]:
    """The powers of 2 from `size` down to 1."""
    return [1 << k for k in reversed(range(size.bit_length()))]


@np.errstate(all="ignore")
def _shrunk(own: Floats, cells: Ints, weights: Floats, size: float) -> Floats:
    """The factors on a table of mean counts `own`, fitted to weighted draws by shrinkage.

    The table's sides are powers of 2. `cells` holds each draw's index in the flattened table, and
    `size` is the effective number of paths that the draws come from.
    """
    rows, columns = own.shape
    fitted = own.copy()
    sums = np.array([np.bincount(cells, x, own.size) for x in (weights, weights**2)], float)
    for height in _block_sizes(rows):
        bands = sums.reshape(2, -1, height, columns).sum(axis=-2)
        table = fitted.reshape(-1, height, columns)
        before = table.sum(axis=-2)
        band = before.copy()
        for width in _block_sizes(columns):
            starts = np.arange(0, columns, width)
            observed, noise = np.add.reduceat(bands, starts, axis=-1)
            expected = np.add.reduceat(band, starts, axis=-1)
            gap = observed - expected
            trust = 1 - TUNING.evidence * (noise + expected / size) / (2 * gap * gap)
            band *= np.repeat(np.where(trust > 0, 1 + trust * gap / expected, 1.0), width, axis=-1)
        table *= (band / before)[..., None, :]
    return np.maximum(fitted / own, np.minimum(TUNING.least_events / (rows * own), 1.0))


def _widened(factors: Floats, own: Floats) -> Floats:
    """The factors with mass added beside and beyond the raised cells, where the elite is sparse."""
    excess = np.maximum(factors - 1, 0.0)
    halving = 2.0 ** np.arange(CELLS // 2)
    for half in (excess[..., x] for x in _HALVES):
        half[..., :-1] = np.maximum(half[..., :-1], TUNING.inward * half[..., 1:])
        half[...] = np.maximum.accumulate(half * halving, axis=-1) / halving
    factors = np.maximum(factors, np.where(excess > 0, 1 + excess, 0.0))
    steps = np.arange(CELLS // 2) - np.arange(CELLS // 2)[:, None]
    fading = np.where(steps > 0, (1 - TUNING.fading) * TUNING.fading ** (steps - 1.0), 0.0)
    for side in _HALVES:
        events = np.maximum(factors[..., side] - 1, 0.0) * own[:, side]
        events /= np.maximum(events.sum(), 1.0)
        factors[..., side] += TUNING.outliers * events @ fading / own[:, side]
    return factors


def mark_factors(
    grid: Grid, counts: Floats, times: Ints, marks: Ints, weights: Floats, size: float
) -> Floats:
    """The factors, with shape (D, T, CELLS), that fit some weighted events.

    `times` (events,) and `marks` (events, D) are the events' cells, and `size` is the effective
    number of their paths. The factors are not normalised, so their means are those on the rate.
    """
    tables = []
    for masses, by_value, cells in zip(grid.masses, grid.by_value, marks.T, strict=True):
        own = np.outer(counts, masses)
        factors = _shrunk(own, times * CELLS + cells, weights, size)
        tables.append(factors if by_value else _widened(factors, own))
    return np.array(tables)


def _latent_factors(grid: Grid, elite: Elite, size: float) -> Floats:
    """The normalised factors on the latent variable's numbers, with shape (E, CELLS)."""
    if not (numbers := len(grid.masses)):
        return grid.masses
    # The numbers are fitted as one table, so that those without evidence follow the others.
    spare = (1 << (numbers - 1).bit_length()) - numbers
    own = np.pad(grid.masses, ((0, spare), (0, 0)), constant_values=EMPTY_MASS)
    cells = (np.arange(numbers) * CELLS + elite.latent).ravel()
    factors = _shrunk(own, cells, np.repeat(elite.weights, numbers), size)[:numbers]
    return grid.normalised(
        np.where(grid.by_value[:, None], factors, _widened(factors, grid.masses))
    )


def fit_component(elite: Elite, own: Component, counts: Floats) -> Component:
    """Fit one component to the elite, starting from the model's `own` law.

    For a vector mark, the product of the marginal tables competes with a superposition on ordinary
    events, which is fitted by expectation–maximisation.
    """
    size = effective_size(elite.weights)
    counts = np.maximum(counts, 1e-12 * counts.sum())
    weights = elite.weights[elite.paths]
    own = own._replace(latent=_latent_factors(own.uniforms.latent, elite, size))
    if not len(own.marks):
        return own._replace(rates=_shrunk(counts[:, None], elite.times, weights, size)[:, 0])

    def superposed(ordinary: Floats, shares: Floats | float) -> Component:
        events = elite.times, elite.marks, shares * weights
        return own.superposed(ordinary, mark_factors(own.uniforms.marks, counts, *events, size))

    def likelihood(component: Component) -> float:
        return float(elite.weights @ elite.log_ratios(component, counts))

    independent = superposed(0 * counts, 1.0)
    if len(own.marks) == 1:
        return independent
    # The marginals alone cannot say which numbers of a vector mark are unusual together.
    best = max(_with_backgrounds(independent), key=likelihood)
    for _ in range(TUNING.steps):
        ordinary, added = elite.factors(best)
        best = superposed(best.rates * best.background, added / (ordinary + added))
    return max(best, independent, key=likelihood)


def _with_backgrounds(independent: Component) -> Iterator[Component]:
    """Yield components with about the same marginals, and more or less dependence in a mark."""
    rates = independent.rates
    factors = independent.rates[:, None] * independent.marks
    # A thinned cell in a far tail holds too few events to limit the background.
    most = factors.min(
        axis=(0, 2), where=independent.uniforms.marks.masses[:, None] > 0.01, initial=1.0
    )
    for dilution in TUNING.dilutions:
        ordinary = np.maximum(rates - dilution * np.maximum(rates - most, 1e-6), 0.0)
        added = np.maximum(factors - ordinary[:, None], TUNING.least_added * factors)
        yield independent.superposed(ordinary, added)


def held_out_gain(elite: Elite, own: Component, counts: Floats) -> float:
    """The elite's mean log-likelihood ratio under a table, by twofold cross-validation.

    Each half of the paths is judged under the component that was fitted to the other half.
    """
    odd = np.arange(len(elite.weights)) % 2 == 1
    first, second = (
        elite.log_ratios(fit_component(elite.part(x), own, counts), counts) for x in (odd, ~odd)
    )
    return float(elite.weights @ np.where(odd, second, first))


TIME_CELLS = TUNING.cells


def recut(
    elite: Elite, grid: Grid, edges: Floats, mean: float, region: Floats | None
) -> tuple[Elite, Floats]:
    """Choose new cells of time by binary segmentation. Returns the elite in them, and their edges.

    Each cut is the one that most raises the Poisson likelihood of the elite's events, counted by
    the size of their marks. `edges` are the present cells, `mean` is the model's mean number of
    candidates, and `region` is as in a `Proposal`.
    """
    each = TUNING.parts
    total = TUNING.parts * TIME_CELLS
    parts = np.interp(np.arange(total + 1) / each, np.arange(len(edges)), edges)
    within = (elite.fractions - edges[elite.times]) / np.diff(edges)[elite.times]
    part = each * elite.times + np.clip((each * within).astype(int), 0, each - 1)
    size = len(TUNING.sizes) + 1
    per_path = effective_size(elite.weights)
    weights = elite.weights[elite.paths] * per_path
    sizes = list(np.digitize(elite.mark_scores(grid), TUNING.sizes)) or [0 * part]
    counts = np.hstack(
        [np.bincount(part * size + x, weights, size * total).reshape(-1, size) for x in sizes]
    )
    seen = np.vstack([0 * counts[0], np.cumsum(counts, axis=0)])
    exposure = np.append(0.0, np.cumsum(areas(parts, region) + 1e-9 * np.diff(parts)))
    exposure /= exposure[-1]

    def likelihood(start: Ints, stop: Ints) -> Floats:
        inside = np.maximum(seen[stop] - seen[start], 0.0)
        length = np.maximum(exposure[stop] - exposure[start], 1e-300)
        fit = special.xlogy(inside, inside / length[:, None]).sum(axis=1)
        return 2 * fit - 2 * TUNING.evenness * length**2

    def is_too_short(start: Ints, stop: Ints) -> Bools:
        held = (seen[stop] - seen[start]).sum(axis=1) / (per_path * len(sizes))
        expected = (exposure[stop] - exposure[start]) * (mean + 10)
        return np.asarray((expected < TUNING.fewest_events) & (held < TUNING.elite_events))

    cuts = np.array([0, total])
    places = np.arange(1, total)
    while len(cuts) <= TIME_CELLS:
        after = np.searchsorted(cuts, places, "right")
        start, stop = cuts[after - 1], cuts[after]
        gains = likelihood(start, places) + likelihood(places, stop)
        gains -= likelihood(cuts[:-1], cuts[1:])[after - 1]
        too_short = is_too_short(start, places) | is_too_short(places, stop)
        gains = np.where(too_short, np.minimum(gains, 0.0) - 1, gains)
        cuts = np.union1d(cuts, places[np.argmax(np.where(start == places, -np.inf, gains))])
    cell_of_part = np.searchsorted(cuts, np.arange(total), "right") - 1
    return elite._replace(times=cell_of_part[part]), parts[cuts]
