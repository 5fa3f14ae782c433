"""Which payoffs are rare, and where F must go for them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from malliax._types import Array, Floats
from malliax.paths.batch import payoffs_at
from malliax.paths.setup import Setup
from malliax.payoffs import Exceeds

#: Once there is a tilt, it serves every event with a chance below this.
UNCOMMON = 0.02
_CHUNK = 2048
_RADII = np.geomspace(1e-3, 1e15, _CHUNK // 2)
_OBLIQUE_RAYS, _MOST_RAYS, _MOST_WAYS = 16, 8, 3


class Goals(NamedTuple):
    """G sets of paths to reach, each of which lies along one of R rays in the space of F."""

    origin: Floats  # (M,)
    #: Scaled so that a product with F − origin is the distance covered, in spreads of F.
    rays: Floats  # (R, M)
    ray: Array  # (G,)
    distance: Floats  # (G,)
    #: From values of F and the paths' weights to how much each path matters, with shape (G, paths).
    worth: Callable[[Floats, Floats], Floats]


def paid(setup: Setup, values: Floats) -> Floats:
    """h at any number of values of F, through a program of one size."""
    if isinstance(setup.payoff, Exceeds):
        above = values > np.reshape(setup.payoff.levels, (-1, 1, 1))
        return above.reshape(-1, values.shape[1]).astype(float)
    padded = np.pad(values, ((0, 0), (0, -values.shape[1] % _CHUNK)), "edge")
    chunks = np.split(padded, padded.shape[1] // _CHUNK, axis=1)
    return np.hstack([payoffs_at(setup, x) for x in chunks])[:, : values.shape[1]]


def centre_and_spread(values: Floats) -> tuple[Floats, Floats]:
    values = np.where(np.isfinite(values), values, 0.0)
    centre = np.median(values, axis=1)
    spread = np.abs(values - centre[:, None]).mean(axis=1)
    return centre, np.where(spread > 0, spread, np.abs(centre) + (centre == 0))


def _directions(size: int) -> Floats:
    axes = np.vstack([np.eye(size), -np.eye(size)])
    if size == 1:
        return axes
    oblique = np.vstack(
        [np.ones(size), np.random.default_rng(0).normal(size=(_OBLIQUE_RAYS, size))]
    )
    oblique /= np.linalg.norm(oblique, axis=1, keepdims=True)
    return np.vstack([axes, oblique, -oblique])


def _distances(setup: Setup, start: Floats, step: Floats, usual: Floats) -> Floats:
    """How many steps from the start each payoff first leaves its usual value."""
    points = start[:, None] + step[:, None] * _RADII
    # A payoff such as F == 30 is met only at a whole number.
    found = paid(setup, np.hstack([points, np.round(points)])).reshape(len(usual), 2, -1)
    differs = np.any((found != usual[:, None, None]) & ~np.isnan(found), axis=1)
    return np.where(differs.any(axis=1), _RADII[differs.argmax(axis=1)], np.inf)


def payoff_goals(setup: Setup, values: Floats, usual: Floats, outputs: Array) -> Goals | None:
    """For each of these outputs, the nearest places where it changes, on different sides."""
    origin, spread = centre_and_spread(values)
    directions = _directions(len(origin))
    distances = np.stack([_distances(setup, origin, spread * x, usual) for x in directions])
    found: list[tuple[int, int, float]] = []
    for output in outputs:
        left = distances[:, output].copy()
        for _ in range(_MOST_WAYS):
            if np.isfinite(left[ray := int(left.argmin())]):
                found.append((output, ray, left[ray]))
                left[directions @ directions[ray] > 1e-9] = np.inf
    used = list(dict.fromkeys(ray for _, ray, _ in found))[:_MOST_RAYS]
    if not used:
        return None
    owners, rays, distance = map(np.array, zip(*(x for x in found if x[1] in used), strict=True))
    scaled = directions[rays] / spread
    rivals = owners[:, None] == owners

    @np.errstate(all="ignore")
    def worth(values: Floats, weights: Floats) -> Floats:
        sizes = np.nan_to_num(np.abs(paid(setup, values) - usual[:, None]), posinf=0.0)[owners]
        progress = scaled @ (values - origin[:, None]) / distance[:, None]
        # A path counts for the place that it is nearest to, among those of one output.
        for goal in np.flatnonzero(rivals.sum(axis=1) > 1):
            sizes[goal] *= progress[goal] >= progress[rivals[goal]].max(axis=0)
        return sizes

    places = np.array([used.index(ray) for ray in rays])
    return Goals(origin, directions[used] / spread, places, distance, worth)
