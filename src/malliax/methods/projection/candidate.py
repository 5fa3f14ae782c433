"""Projection as a candidate for F's share of the derivative.

The payoff is split into steps of heights c_k at levels u_k, and a continuous part. The sample is

    Σ_k c_k Y(u_k) + h′(F) ∂θF,

where Y(u) is the conditional Monte Carlo sample of E[δ(F − u) ∂θF] that `crossings` computes. The
three candidates differ only in the lines that they propose.

A jump of F against its direction of growth can make a line pass a level three times, of which
projection finds one. The run watches for that near each crossing. `jumps_along` searches for such
jumps before the run, and so can name the cause.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.pytree import pytree
from malliax._core.types import Array, Bools, Floats
from malliax.engine.facts.jumps.evidence import JumpSearchResult, search_segment
from malliax.engine.facts.jumps.steps import Steps
from malliax.engine.facts.probing import probe
from malliax.engine.plan.candidate import Candidate, Outlook, Sample, Share
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch
from malliax.methods.projection.crossings import project
from malliax.methods.projection.law_line import law_directions
from malliax.methods.projection.line import LineFamily
from malliax.methods.projection.time_line import time_directions
from malliax.paths.basis import Basis
from malliax.paths.coordinates import MARKS, TIMES, Coordinates, coordinates_of, placed
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.paths.stencil import Stencil
from malliax.results.concern import Concern
from malliax.results.moments import Moments
from malliax.results.review import is_heavy_tailed

_JUMPS = Concern(
    "F jumps along the line of projection, so a path can pass the threshold without meeting it.",
    ("use Auto()", "use FiniteDifference()"),
)


@pytree
class _JumpSearch:
    """A probe for a jump of F to one side of a path, within 1/8 to 8 spreads along its line."""

    direction: LineFamily

    def __call__(self, path: Path) -> JumpSearchResult:
        setup = path.setup
        line = self.direction.through(path)
        keys = jax.random.split(path.probe_key(), 3)
        end = line.law.ends[jax.random.bernoulli(keys[0]).astype(int)]
        length = jnp.minimum(
            line.law.spread * 8 ** (2 * jax.random.uniform(keys[1]) - 1), jnp.abs(end)
        )

        def point(distance: Array) -> Coordinates:
            moved = line.at(jnp.sign(end) * distance)
            return coordinates_of(moved, self.direction.groups)

        def value(moved: Coordinates) -> list[Array]:
            return [setup.evaluate(placed(path.events, moved))]

        return search_segment(value, point, length, keys[2])


def jumps_along(problem: Problem, direction: LineFamily) -> Concern | None:
    """Return an objection to this direction if F is seen to jump along it, and else None."""
    if not direction.may_jump:
        return None
    seen = probe(problem, _JumpSearch(direction))
    return _JUMPS if seen.jumps.any() or seen.breaks.any() else None


class ProjectionTuning(NamedTuple):
    #: With a light tail, a threshold that this share of the paths pass gives ordinary samples.
    common: float = 0.01
    #: A window pays if the events that influence F lie within this share of the horizon.
    narrow_influence: float = 0.08
    #: Its widths to try, in spreads of that influence: one that fits, and one that is safe.
    window_scales: tuple[float, ...] = (1.0, 3.0)
    #: With this many events in a spread, a box is nearly as good as a bell. It is then seldom
    #: empty, and is made wider by the factor.
    box_events: float = 5.0
    box_factor: float = 2.0


TUNING = ProjectionTuning()


@pytree
class Projected(Candidate):
    """Conditional Monte Carlo along one direction, for every step of the payoff.

    This class proposes lines through the marks and the latent variable.
    """

    direction: LineFamily
    steps: Steps

    share = Share.VALUE
    name = "projection"
    needs_hits = False
    # A path off the grid of its line gives 0, however alike all the others are.
    rare_zeros = 25.0
    failed_path = Concern(
        "On some paths F is not monotone along the line, jumps across the threshold, does not move "
        "along the line though it does with the times or another draw, has a moving atom on the "
        "threshold, or leaves the range in which the payoff's steps were found, so a crossing may "
        "be missed.",
        ("use Auto()", "use FiniteDifference()"),
    )

    @classmethod
    def directions(cls, survey: Survey) -> Sequence[LineFamily]:
        """Return the directions to try on this model. They share one compiled program."""
        return law_directions(survey) if survey.active_laws else []

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        problem = survey.problem
        if (
            problem.value_size == 1
            and (steps := survey.steps)
            and (found := cls.directions(survey))
        ):
            yield [cls(direction, steps) for direction in found]

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        return Outlook(compiling=0.7, variance=0.2)

    def sample(self, path: Path, basis: Basis) -> Sample:
        crossings = project(path, self.direction, self.steps)
        estimate = crossings.density * crossings.d_param
        if (heights := self.steps.heights) is not None:
            pathwise = Stencil.pathwise(path.d_param)
            estimate = estimate @ heights + pathwise.apply(path.setup.pay, path.value)
        return Sample(estimate, fault=crossings.fault)

    def refitted(self, setup: Setup, batch: Batch) -> Self:
        return replace(self, direction=self.direction.refitted(setup, batch))

    def objection(self, survey: Survey) -> Concern | None:
        return jumps_along(survey.problem, self.direction)

    def is_doubtful(self, survey: Survey, estimates: Floats, payoffs: Floats) -> Bools:
        """Doubt heavy-tailed samples at a threshold that many paths pass.

        Such samples mean that F's slope along the line comes near 0. At a far threshold they are
        normal.
        """
        common = Moments.of(payoffs).effective_count > TUNING.common * estimates.shape[-1]
        return np.any(is_heavy_tailed(Moments.of(estimates)) & common, axis=1)

    def cost(self, survey: Survey) -> float:
        return 1.0 + len(self.steps.levels)

    def describe(self, survey: Survey, rows: Bools) -> str:
        horizon = float(survey.problem.setup.process.horizon)
        return f"projection along the {self.direction.describe(horizon)}"


@pytree
class WindowedProjection(Projected):
    """Projection that moves mostly the marks in the part of the horizon that influences F.

    A line that moves every mark of a long path is pinned by the many marks that F ignores, so s
    varies little along it, and conditioning removes little variance. The window is a Cauchy bell,
    or a box where the rate is constant and a box would seldom be empty.
    """

    name = "windowed projection"

    @classmethod
    def directions(cls, survey: Survey) -> Sequence[LineFamily]:
        if not {MARKS, TIMES} <= set(survey.active_coordinates):
            return []
        centre, spread = survey.influence
        plain = law_directions(survey)[:1] if spread < TUNING.narrow_influence else []
        # With a rate that varies, the mean count says little of how often a box is empty.
        is_steady = survey.problem.setup.process.constant_rate is not None
        is_sharp = is_steady and bool(
            spread * survey.problem.facts.expected_events > TUNING.box_events
        )
        widths = spread * np.array(TUNING.window_scales) * (TUNING.box_factor if is_sharp else 1.0)
        return [
            replace(direction, window=np.array([centre, 1 / width]), is_sharp=is_sharp)
            for direction in plain
            if MARKS in direction.axes
            for width in widths
        ]

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        return Outlook(compiling=1.2, variance=0.5)


@pytree
class TimeProjection(Projected):
    """Projection along the event times, which needs no continuous marks.

    It gains most on quasi-random paths, where F depends on few events.
    """

    name = "projection along the times"

    @classmethod
    def directions(cls, survey: Survey) -> Sequence[LineFamily]:
        return time_directions(survey)

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        is_narrow = survey.problem.points and survey.influence.spread < TUNING.narrow_influence
        return Outlook(compiling=0.9, variance=0.02 if is_narrow else 1.0)


def first_projection(survey: Survey) -> Projected | None:
    """Return a projection along the marks and latent variable, else the times, else None."""
    return next((x[0] for kind in (Projected, TimeProjection) for x in kind.propose(survey)), None)
