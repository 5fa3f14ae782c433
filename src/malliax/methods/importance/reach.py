"""What a fitted sampler cannot reach: a way, a law that it does not tilt, or too far a tail."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from malliax._types import Array, Bools
from malliax.diagnostics.concern import Concern
from malliax.laws.quantiles import uniforms_in
from malliax.methods.importance.cells import Grid
from malliax.methods.importance.cross_entropy import Search
from malliax.methods.importance.draws import Cells
from malliax.methods.importance.uniforms import LIMITS
from malliax.validity.structure import structure


class ReachTuning(NamedTuple):
    #: Cells with less mass than this are the last three at each end. Where a tail's sum converges
    #: slowly they hold about as much as the unbounded last one, whose variance is infinite.
    farthest: float = 1e-13
    #: The share of a goal that may lie there, times the root of the paths. No relative standard
    #: error is below the inverse of that root.
    share: float = 0.5


TUNING = ReachTuning()

_UNTILTED = Concern(
    "The result rests on rare paths, and importance sampling cannot reach the tails of the "
    "{label}, which F depends on, so a way to them may be missed.",
    (
        "write that law with NumPyro's or SciPy's standard families and Joint, with at most "
        "{most} numbers in a draw",
    ),
)
_LOST_WAY = Concern(
    "The rare event can happen in several ways, as through each side of a maximum or of an `or`, "
    "and importance sampling could not follow them all, so a part of the result may be missed.",
    ("estimate each way on its own",),
)
_ENDLESS = Concern(
    "The tail is so heavy that the mean is infinite or nearly so: draws with a chance below 1e-13 "
    "carry {share:.1%} or more of its rare part, and no number of paths would settle it.",
    ("cap the marks or the payoff", "ask for a Quantile"),
)


def review_reach(found: Search, rare: Bools | bool, unbounded: Bools | bool) -> Iterator[Concern]:
    """For the outputs that rest on `rare` paths, of which some are `unbounded`."""
    problem, sampler = found.seen.observer.problem, found.sampler
    assert sampler is not None
    if found.has_lost_a_way:
        yield _LOST_WAY.about(rare)
    for group, law in problem.setup.laws.items():
        is_skipped = group not in sampler.sizes and uniforms_in(law) != 0
        if is_skipped and structure(problem).coordinates[group].value:
            yield _UNTILTED.about(rare, label=group.label, most=LIMITS.of(group))
    if np.any(unbounded):
        far = np.hstack(
            [_has_farthest_draw(cells, sampler.proposal.grids) for cells in found.seen.cells]
        )
        share = max(x @ far / x.sum() for climb in found.climbs for x in climb.targets)
        if share * np.sqrt(problem.paths) > TUNING.share:
            yield _ENDLESS.about(unbounded, share=share)


def _has_farthest_draw(cells: Cells, grids: tuple[Grid, Grid]) -> Bools:
    def is_far(grid: Grid, own: Array) -> Bools:
        table = (grid.masses < TUNING.farthest) & ~grid.by_value[:, None]
        return table[np.arange(len(table)), own].reshape(len(own), own[0].size).any(axis=1)

    return is_far(grids[0], cells.marks) | is_far(grids[1], cells.latent)
