"""Goals for a payoff, or a derivative, that changes on too few paths.

The payoff is evaluated along rays in the space of F, out from the median of the sampled values, to
where it first leaves its usual value. The distance that a path's F has covered along such a ray is
the score of a goal, and the size of the payoff's change is its worth. This needs no paths, and
assumes only that some ray meets the set on which the payoff changes. For a parameter that moves F
on some paths only, the goal counts only those paths.

`rarity` calls these functions. Throughout, `values` are those of F with shape (M, N), and `payoffs`
have the shape (H, N).
"""

from typing import NamedTuple

import numpy as np

from malliax._core.arrays import spread_indices
from malliax._core.types import Bools, Floats, Ints
from malliax.importance.cross_entropy import Goal
from malliax.importance.observations import Observations, paid
from malliax.importance.weights import effective_sizes
from malliax.paths.payoffs import Exceeds
from malliax.paths.setup import Setup
from malliax.results.review import THRESHOLDS


class RayTuning(NamedTuple):
    #: The nearest and the farthest point of a ray, in spreads of F.
    reach: tuple[float, float] = (1e-3, 1e15)
    #: Points on a ray, which lie 4% apart; and the least, for an F of many components.
    points: tuple[int, int] = (1024, 64)
    #: The components of F × the points on a ray, which bounds the time for a large F.
    numbers: int = 1 << 15
    #: Rays along F's axes, and in random directions, for a payoff that needs several to move.
    most_axes: int = 256
    oblique: int = 16
    #: An output keeps its nearest few rays, and any other within this factor of the nearest.
    ways: tuple[int, float] = (3, 3.0)
    #: Goals, each of which gets its own component. Beyond this, neighbouring rays share one.
    most_goals: int = 16
    #: A payoff that goes no further from its middle than this many times as far as on the sampled
    #: paths has no large part that they could miss.
    bounded: float = 3.0


TUNING = RayTuning()


def _centre_and_spread(values: Floats) -> tuple[Floats, Floats]:
    """The median of each component of F, and its mean deviation from that, made positive."""
    values = np.where(np.isfinite(values), values, 0.0)
    centre = np.median(values, axis=1)
    spread = np.abs(values - centre[:, None]).mean(axis=1)
    return centre, np.where(spread > 0, spread, np.abs(centre) + (centre == 0))


def usual_payoffs(payoffs: Floats) -> Floats:
    """Each output's median on a few paths, which is its usual value if nearly all share one."""
    few = np.sort(payoffs[:, :9], axis=1)
    return few[:, few.shape[1] // 2]


def _directions(size: int) -> Floats:
    """Unit vectors for the rays of an F of this `size`: along axes, the diagonal, and at random."""
    axes = np.eye(size)[spread_indices(size, TUNING.most_axes)]
    if size == 1:
        return np.vstack([axes, -axes])
    random = np.random.default_rng(0).normal(size=(TUNING.oblique, size))
    oblique = np.vstack([np.ones(size), random])
    oblique /= np.linalg.norm(oblique, axis=1, keepdims=True)
    return np.vstack([axes, -axes, oblique, -oblique])


@np.errstate(all="ignore")
def unbounded_outputs(setup: Setup, values: Floats, payoffs: Floats) -> Bools:
    """Which outputs lie far beyond their sampled `payoffs` somewhere along the rays."""
    if isinstance(setup.payoff, Exceeds):
        return np.zeros(len(payoffs), bool)
    origin, spread = _centre_and_spread(values)
    directions = _directions(len(values))
    radii = np.geomspace(1.0, TUNING.reach[1], TUNING.points[0])
    steps = np.resize(directions, (len(radii), len(origin))) * spread * radii[:, None]
    middle = usual_payoffs(payoffs)[:, None]
    far, near = (np.abs(x - middle) for x in (paid(setup, (origin + steps).T), payoffs))
    return np.fmax.reduce(far, axis=1) > TUNING.bounded * np.fmax.reduce(near, axis=1)


def _distances(setup: Setup, start: Floats, step: Floats, usual: Floats) -> Floats:
    """How many steps from the `start` each output first leaves its `usual` value, or else ∞."""
    count = np.clip(TUNING.numbers // len(start), *TUNING.points[::-1])
    radii = np.geomspace(*TUNING.reach, count)
    points = start[:, None] + step[:, None] * radii
    # A payoff such as F == 30 is met only at a whole number.
    found = paid(setup, np.hstack([points, np.round(points)])).reshape(len(usual), 2, -1)
    differs = np.any((found != usual[:, None, None]) & ~np.isnan(found), axis=1)
    return np.where(differs.any(axis=1), radii[differs.argmax(axis=1)], np.inf)


def _nearest_rays(directions: Floats, distances: Floats) -> Floats:
    """One output's `distances` along the rays that are kept for it, and ∞ along the others.

    The rays are taken from the nearest, and each rules out all at an acute angle to it.
    """
    left = distances.copy()
    kept = np.full(len(distances), np.inf)
    while np.isfinite(left[ray := int(left.argmin())]):
        if np.isfinite(kept).sum() >= TUNING.ways[0] and left[ray] > TUNING.ways[1] * kept.min():
            break
        kept[ray] = left[ray]
        left[directions @ directions[ray] > 1e-9] = np.inf
    return kept


def payoff_goals(
    setup: Setup, values: Floats, usual: Floats, outputs: Ints, nudge: int | None = None
) -> list[Goal]:
    """The goals for the places nearest to the `values` where the `outputs` are not `usual`.

    Each ray that is kept gives one goal, or shares one if there are many. With the number of a
    `nudge`, only the paths on which it moves F count.
    """
    origin, spread = _centre_and_spread(values)
    directions = _directions(len(values))
    found = np.stack([_distances(setup, origin, spread * x, usual)[outputs] for x in directions])
    distances = np.stack([_nearest_rays(directions, x) for x in found.T], axis=1)
    used = np.isfinite(distances).any(axis=1)
    rays = directions[used] / spread
    distances = distances[used]

    def progress(seen: Observations) -> Floats:
        covered = rays @ (seen.values - origin[:, None])
        return covered if nudge is None else np.where(seen.moved[nudge], covered, -np.inf)

    def goal(own: Ints) -> Goal:
        served = np.flatnonzero(np.isfinite(distances[own]).any(axis=0))
        nearest = distances[own].min(axis=1, keepdims=True)
        rows = outputs[served]

        def worth(seen: Observations) -> Floats:
            sizes = np.nan_to_num(np.abs(seen.payoffs[rows] - usual[rows, None]), posinf=0.0)
            covered = progress(seen)
            # A path counts for the ray along which it has come nearest.
            for size, ends in zip(sizes, distances.T[served], strict=True):
                shares = np.where(np.isfinite(ends)[:, None], covered / ends[:, None], -np.inf)
                size *= np.isin(shares.argmax(axis=0), own) & (covered[0] > -np.inf)
            return sizes

        levels = (distances[own] / nearest).min(axis=0)[served]
        return Goal(worth, lambda seen: (progress(seen)[own] / nearest).max(axis=0), levels)

    groups = np.array_split(np.arange(len(rays)), TUNING.most_goals)
    return [goal(own) for own in groups if len(own)]


@np.errstate(all="ignore")
def derivative_goals(seen: Observations) -> list[Goal]:
    """The goals for each nudge whose effect these paths show far less well than the payoff."""
    setup = seen.observer.problem.setup
    goals = []

    def support(among: Bools) -> tuple[Floats, Floats]:
        # The heaviest paths are those of the model's own law.
        typical = np.argsort(-seen.weights * among, kind="stable")[: among.sum() or None]
        usual = usual_payoffs(seen.payoffs[:, typical])
        hits = (seen.payoffs != usual[:, None]) * among * seen.weights
        return usual, effective_sizes(hits)

    for nudge, moved in seen.moved.items():
        if moved.all():
            continue
        usual, own = support(moved)
        overall = support(np.ones_like(moved))[1]
        fewest = THRESHOLDS.enough_hits if seen.cells[0] else THRESHOLDS.fewest_hits
        if len(outputs := np.flatnonzero((own < fewest) & (overall > 4 * own))):
            bulk = (seen.weights > 0.5) & (moved | ~np.any(moved & (seen.weights > 0.5)))
            goals += payoff_goals(setup, seen.values[:, bulk], usual, outputs, nudge)
    return goals
