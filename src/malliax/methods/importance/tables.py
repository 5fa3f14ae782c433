"""Fitting a tilt's tables to weighted paths, without fitting their noise."""

from typing import NamedTuple

import numpy as np
from scipy import special

from malliax._types import Array, Floats
from malliax.methods.importance.proposal import (
    CELL_MASSES,
    CELLS,
    INNER_ENDS,
    OUTER_ENDS,
    Component,
    areas,
)

TIME_CELLS = 16
# The places at which the next round may cut the horizon.
_PARTS = 256
_MIDDLES = (INNER_ENDS + OUTER_ENDS) / 2
#: The normal score of each cell.
SCORES = -np.sign(_MIDDLES) * special.ndtri(np.abs(_MIDDLES))
# Both run from the centre outward.
_HALVES = slice(CELLS // 2, None), slice(CELLS // 2 - 1, None, -1)
_GROUPS = np.digitize(SCORES, [-2.5, -1.2, 0.0, 1.2, 2.0, 3.0, 4.5])
# A block of a table is changed only if it is off by the root of this, in standard errors.
_EVIDENCE = 3.5
# What halving the whole horizon is worth without any evidence, as a deviance.
_EVEN_CELLS = 128.0
# The most events that a table adds beyond its raised cells, and their fall from cell to cell.
_OUTLIERS, _FADING = 0.25, 0.85
# The events that each cell of a uniform number keeps, over all times, if the model has as many.
_LEAST_MASS = 0.03


class Elite(NamedTuple):
    """Paths to imitate, with one row for each of their events."""

    weights: Floats  # (paths,)
    latent: Array  # (paths, E)
    owners: Array  # (events,)
    times: Array  # (events,)
    marks: Array  # (events, D)
    fractions: Floats  # (events,)

    def joined(self, other: "Elite") -> "Elite":
        """Each counts as much as the paths that its weights are worth."""
        first, second = (
            x._replace(weights=x.weights * effective_size(x.weights)) for x in (self, other)
        )
        second = second._replace(owners=second.owners + len(first.weights))
        weights, *rest = map(np.concatenate, zip(first, second, strict=True))
        return Elite(weights / weights.sum(), *rest)


def effective_size(weights: Floats) -> float:
    scaled = weights / max(weights.max(initial=0.0), 1e-300)
    return float(scaled.sum() ** 2 / max((scaled * scaled).sum(), 1e-300))


def recut(elite: Elite, edges: Floats, mean: float, region: Array) -> tuple[Elite, Floats]:
    """New cells of time, cut from the parts of the old ones where the elite's events change most.

    So each round can resolve a shorter stretch than the last.
    """
    each = _PARTS // (len(edges) - 1)
    parts = np.interp(np.arange(_PARTS + 1) / each, np.arange(len(edges)), edges)
    within = (elite.fractions - edges[elite.times]) / np.diff(edges)[elite.times]
    part = each * elite.times + np.clip((each * within).astype(int), 0, each - 1)
    size, weights = _GROUPS.max() + 1, elite.weights[elite.owners] * effective_size(elite.weights)
    groups = _GROUPS[elite.marks.T] if elite.marks.shape[1] else [0]
    counts = np.hstack(
        [np.bincount(part * size + x, weights, size * _PARTS).reshape(-1, size) for x in groups]
    )
    seen = np.vstack([0 * counts[0], np.cumsum(counts, axis=0)])
    room = np.append(0.0, np.cumsum(areas(parts, region) + 1e-9 * np.diff(parts)))
    room /= room[-1]

    def likelihood(start: Array, stop: Array) -> Floats:
        inside = np.maximum(seen[stop] - seen[start], 0.0)
        span = np.maximum(room[stop] - room[start], 1e-300)
        fit = special.xlogy(inside, inside / span[:, None]).sum(axis=1)
        return 2 * fit - 2 * _EVEN_CELLS * span**2

    cuts, places = np.array([0, _PARTS]), np.arange(1, _PARTS)
    while len(cuts) <= TIME_CELLS:
        after = np.searchsorted(cuts, places, "right")
        start, stop = cuts[after - 1], cuts[after]
        gains = likelihood(start, places) + likelihood(places, stop)
        gains -= likelihood(cuts[:-1], cuts[1:])[after - 1]
        # No cell need be far shorter than the gaps between events.
        least = np.minimum(room[places] - room[start], room[stop] - room[places])
        gains = np.where(least * (mean + 10) < 0.02, np.minimum(gains, 0.0) - 1, gains)
        cuts = np.union1d(cuts, places[np.argmax(np.where(start == places, -np.inf, gains))])
    cell_of_part = np.searchsorted(cuts, np.arange(_PARTS), "right") - 1
    return elite._replace(times=cell_of_part[part]), parts[cuts]


def _blocks(size: int) -> list[int]:
    return [1 << k for k in reversed(range(size.bit_length()))]


@np.errstate(all="ignore")
def _shrunk(own: Floats, seen: Array, squares: Array, sizes: Floats) -> Floats:
    """Tables of masses that start as `own`, and follow `seen` where there is evidence.

    Blocks are corrected from the coarsest to the finest, so a cell with few events inherits the
    factor of its surroundings. The last two axes have lengths that are powers of 2.
    """
    *lead, rows, columns = seen.shape
    fitted = np.array(np.broadcast_to(own, seen.shape))
    for height in _blocks(rows):
        bands = np.stack([seen, squares]).reshape(2, *lead, -1, height, columns).sum(axis=-2)
        table = fitted.reshape(*lead, -1, height, columns)
        before = table.sum(axis=-2)
        band = before.copy()
        for width in _blocks(columns):
            starts = np.arange(0, columns, width)
            observed, noise = np.add.reduceat(bands, starts, axis=-1)
            expected = np.add.reduceat(band, starts, axis=-1)
            gap = observed - expected
            trust = 1 - _EVIDENCE * (noise + expected / sizes) / (2 * gap * gap)
            band *= np.repeat(np.where(trust > 0, 1 + trust * gap / expected, 1.0), width, axis=-1)
        table *= (band / before)[..., None, :]
    return fitted


def _widened(ratios: Floats) -> Floats:
    """With each raised cell's neighbours raised too, since their events are only a little rarer."""
    excess = np.maximum(ratios - 1, 0.0)
    for half in (excess[..., x] for x in _HALVES):
        half[..., :-1] = np.maximum(half[..., :-1], 0.05 * half[..., 1:])
        halving = 2.0 ** np.arange(CELLS // 2)
        half[...] = np.maximum.accumulate(half * halving, axis=-1) / halving
    return np.maximum(ratios, np.where(excess > 0, 1 + excess, 0.0))


def _with_outliers(ratios: Floats, own: Floats) -> Floats:
    """With a little mass in the cells beyond the raised ones, of which the elite shows too few.

    Under a light tail the best factor keeps growing outward, and a path with one large draw would
    otherwise have a wild weight.
    """
    ratios, steps = _widened(ratios), np.arange(CELLS // 2) - np.arange(CELLS // 2)[:, None]
    fading = np.where(steps > 0, (1 - _FADING) * _FADING ** (steps - 1.0), 0.0)
    for half in _HALVES:
        excess = np.maximum(ratios[..., half] - 1, 0.0) * own[:, half]
        excess /= np.maximum(excess.sum(axis=(1, 2), keepdims=True), 1.0)
        ratios[..., half] += _OUTLIERS * excess @ fading / own[:, half]
    return ratios


def normalised(ratios: Floats) -> Floats:
    return ratios / (ratios @ CELL_MASSES)[..., None]


def fitted_factors(own: Floats, seen: Array, squares: Array, sizes: Array) -> Floats:
    """Tables of factors on the masses `own`, from weighted counts and their squared weights."""
    # A cell that is thinned too far is not seen again, and so never recovers.
    least = np.minimum(_LEAST_MASS / (len(own) * own), 1.0)
    factors = np.maximum(_shrunk(own, seen, squares, sizes) / own, least)
    return _with_outliers(factors, own) if own.shape[1] == CELLS else factors


def fit_members(elite: Elite, labels: Array, counts: Floats) -> Component:
    """A member for each label of the paths. `counts` are the model's own means, by cell of time."""
    number = labels.max() + 1
    weights = elite.weights / np.bincount(labels, elite.weights)[labels]
    sizes = 1 / np.bincount(labels, weights * weights)[:, None, None]
    counts = np.maximum(counts, 1e-12 * counts.sum())

    def fitted(own: Floats, owners: Array, cells: Array) -> Floats:
        index, each = labels[owners] * own.size + cells, weights[owners]
        seen, squares = (
            np.bincount(index, x, number * own.size).reshape(number, *own.shape)
            for x in (each, each * each)
        )
        return fitted_factors(own, seen, squares, sizes)

    own = np.outer(counts, CELL_MASSES)
    tables = [fitted(own, elite.owners, elite.times * CELLS + x) for x in elite.marks.T]
    marks = np.stack(tables, 1) if tables else np.ones((number, 0, TIME_CELLS, CELLS))
    if tables:
        rates = (marks @ CELL_MASSES).max(axis=1)
    else:
        rates = fitted(counts[:, None], elite.owners, elite.times)[..., 0]
    paths, size = elite.latent.shape
    latent = np.ones((number, 0, CELLS))
    if size:
        own = np.outer(
            np.where(np.arange(1 << (size - 1).bit_length()) < size, 1, 1e-30), CELL_MASSES
        )
        cells = (np.arange(size) * CELLS + elite.latent).ravel()
        latent = fitted(own, np.repeat(np.arange(paths), size), cells)[:, :size]
    return Component(rates, normalised(marks), normalised(latent))


def held_out_gain(elite: Elite, counts: Floats) -> float:
    """The paths' mean log-likelihood under a table fitted to the other half, over the model's."""
    halves = np.arange(len(elite.weights)) % 2
    rates, marks, latent = fit_members(elite, halves, counts)
    other = 1 - halves[elite.owners]
    each = np.log(rates)[other, elite.times]
    for number, cells in enumerate(elite.marks.T):
        each += np.log(marks)[other, number, elite.times, cells]
    logs = np.bincount(elite.owners, each, len(halves)) - ((rates - 1) @ counts)[1 - halves]
    logs += np.log(latent)[1 - halves[:, None], np.arange(latent.shape[1]), elite.latent].sum(
        axis=1
    )
    return float(elite.weights @ logs)
