"""Lines along the event times, for an F that has no continuous marks or feels few events.

Number a path's n events by their distance dᵢ from one end, as a fraction of the horizon. Both lines
keep the count and the order. If the times are uniform given the count:

- d_k is a Beta(k, n − k + 1) variable, independent of the events' relative places to each side of
  it. Multiplying the first k gaps by exp(s), and rescaling all to fill the horizon, adds s to its
  logit. This suits an F that feels about k events.
- The numbers −log(1 − dᵢ) are independent exponential variables, so their sum is Gamma(n).
  Multiplying all of them by exp(s) suits an F that feels much of the horizon.

If the times are not uniform, their own density is a further factor.
"""

from abc import abstractmethod
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.pytree import pytree, static
from malliax._core.types import Array
from malliax.engine.facts.structure import structure
from malliax.engine.plan.survey import Survey
from malliax.engine.run.batch import Batch
from malliax.methods.projection.line import Line, LineLaw
from malliax.paths.coordinates import TIMES, placed
from malliax.paths.events import Events
from malliax.paths.path import Path
from malliax.paths.setup import Setup


class TimeLineTuning(NamedTuple):
    #: k counts the events within this many spreads of F's influence beyond its centre. A far
    #: threshold or a queue needs more of them to move, so two numbers are tried.
    spreads: tuple[float, ...] = (0.8, 3.0)
    #: Its least value, since fewer gaps leave s with a long tail, and its greatest share of the
    #: events, since the others must make room.
    fewest_gaps: int = 3
    greatest_share: float = 0.2
    #: The range of −log(1 − dᵢ), which keeps a time from being rounded onto an end.
    extremes: tuple[float, float] = (1e-14, 32.0)
    #: An intensity may change by this factor within each of so many parts of the horizon. A steeper
    #: one gives s a density with narrow peaks, which a grid on the line seldom meets.
    steepest: tuple[float, int] = (8.0, 16)


TUNING = TimeLineTuning()


@pytree
class TimeDirection:
    """A `LineFamily` that moves the event times.

    Attributes:
        gaps: k, the number of gaps to scale, or None to scale all the distances.
        most_gaps: A bound on k among the directions that share one compiled program.
        from_end: Whether distances are measured back from the horizon, and not from 0.
        is_uniform: Whether the times are uniform given the count.
    """

    gaps: Array | None
    most_gaps: int = static()
    from_end: bool = static()
    is_uniform: bool = static()
    may_jump: bool = static()

    groups = (TIMES,)

    @property
    def growth(self) -> float:
        return float(self.gaps is None)

    def through(self, path: Path) -> Line:
        return _AllDistances(path, self) if self.gaps is None else _FirstGaps(path, self)

    def refitted(self, setup: Setup, batch: Batch) -> Self:
        return self

    def describe(self, horizon: float) -> str:
        end = "last" if self.from_end else "first"
        return TIMES.label if self.gaps is None else f"times of the {end} {self.gaps} events"


def _varies_gently(setup: Setup) -> bool:
    """Whether each intensity is positive, and changes slowly enough for a line's grid."""
    factor, parts = TUNING.steepest
    times = setup.process.horizon * (np.arange(256 * parts) + 0.5) / (256 * parts)
    rates = np.asarray(setup.process.mean_intensities(times))
    # The parts overlap, so that no step falls between two of them.
    windows = np.lib.stride_tricks.sliding_window_view(rates, 256, axis=0)[::128]
    return bool(np.all(windows.max(axis=-1) < factor * windows.min(axis=-1)))


def time_directions(survey: Survey) -> list[TimeDirection]:
    """Return the directions along the times that suit the model. They share one program."""
    problem, process = survey.problem, survey.problem.setup.process
    effects = structure(problem).coordinates[TIMES]
    if TIMES not in survey.active_coordinates or not effects.value.moves:
        return []
    if effects.arrivals and not (process.has_independent_events and _varies_gently(problem.setup)):
        return []
    centre, spread = survey.influence
    events = problem.facts.expected_events
    within = (round((min(centre, 1 - centre) + x * spread) * events) for x in TUNING.spreads)
    gaps = sorted({max(x, TUNING.fewest_gaps) for x in within})
    rest = centre > 0.5, not effects.arrivals, effects.value.may_jump
    if gaps[-1] > TUNING.greatest_share * events:
        return [TimeDirection(None, 0, *rest)]
    return [TimeDirection(np.array(k), 1 << (gaps[-1] - 1).bit_length(), *rest) for k in gaps]


class _TimeLine(Line):
    """A line that moves one path's event times, and keeps their count and order."""

    def __init__(self, path: Path, direction: TimeDirection) -> None:
        super().__init__(path)
        self._direction = direction
        self._start = jnp.where(path.events.mask, self._distances(path.events.times), 0.5)
        self.law = uniform = self._uniform_law()
        if not direction.is_uniform:

            def log_density(s: jax.Array) -> jax.Array:
                return uniform.log_density(s) + path.setup.process.log_density(self.at(s))

            self.law = uniform._replace(log_density=log_density, is_normalised=False)

    @abstractmethod
    def _uniform_law(self) -> LineLaw:
        """Return the law that s would have if the times were uniform given the count."""

    @abstractmethod
    def _moved(self, factor: jax.Array) -> jax.Array:
        """Return the events' distances at the place where exp(s) is `factor`."""

    def _distances(self, times: Array) -> jax.Array:
        """Return each time's distance from the chosen end, as a fraction of the horizon."""
        horizon = self._path.events.horizon
        return jnp.asarray((horizon - times if self._direction.from_end else times) / horizon)

    def at(self, s: jax.Array) -> Events:
        events = self._path.events
        moved = events.horizon * self._moved(jnp.exp(s))
        times = events.horizon - moved if self._direction.from_end else moved
        return placed(events, {TIMES: jnp.where(events.mask, times, events.times)})


class _FirstGaps(_TimeLine):
    """The line that adds s to the logit of the k-th distance, which has a Beta law."""

    def _uniform_law(self) -> LineLaw:
        path = self._path
        direction = self._direction
        assert direction.gaps is not None
        count = jnp.maximum(path.count, 1)
        gaps = jnp.minimum(count, direction.gaps)
        times = path.nearest_times(direction.most_gaps, direction.from_end)
        self._pivot = jnp.where(path.count > 0, self._distances(times[gaps - 1]), 0.5)
        return LineLaw.logit_beta(1.0 * gaps, count - gaps + 1.0, self._pivot / (1 - self._pivot))

    def _moved(self, factor: jax.Array) -> jax.Array:
        scale = 1 / (1 + (factor - 1) * self._pivot)
        within = jnp.minimum(self._start, self._pivot)
        return scale * (self._start - within) + (scale * factor) * within


class _AllDistances(_TimeLine):
    """The line that multiplies every −log(1 − dᵢ) by exp(s). Their sum has a Gamma law."""

    def _uniform_law(self) -> LineLaw:
        self._logs = jnp.clip(-jnp.log1p(-self._start), *TUNING.extremes)
        total = jnp.asarray(self._path.events.sum(self._logs))
        return LineLaw.log_gamma(jnp.asarray(self._path.count, float), total)

    def _moved(self, factor: jax.Array) -> jax.Array:
        least, most = TUNING.extremes
        # Unlike a clip, these have a derivative that needs no division.
        logs = jnp.where(factor * self._logs < most, factor * self._logs, most)
        return 1 - jnp.exp(-jnp.where(logs > least, logs, least))
