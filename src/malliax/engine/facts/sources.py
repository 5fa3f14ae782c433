"""The sources of events that a parameter moves, but that paths meet too seldom for a score.

A *source* is a kind of event at some time or in some state, or one value of a discrete law within
one stream. If a path meets it m times on average, each meeting adds r = ∂θm / m to the score, whose
variance is the Fisher information I = Σ m r². A source is *rare* for a component of θ if r² is so
far above I that only a few paths of a pilot could hold it. The score then misses the source's share
of the derivative, ∂θm times the effect of one such event, however well it sees the common sources.
A source with m = 0 is the limiting case, at the edge of the parameter's range.

The code calls m a source's *mean* and ∂θm its *growth*. The likelihood ratio objects to a component
with rare sources that paths do not meet, and importance sampling aims at those sources.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arrays import array_module
from malliax._core.compiling.compiler import Compiled
from malliax._core.compiling.frozen import at_width
from malliax._core.types import Array, Bools, Law, PyTree
from malliax.engine.facts.structure import affecting, rows_affecting
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch, BatchStatistics, first_batch
from malliax.engine.run.job import Job
from malliax.engine.run.loop import Budget, run
from malliax.engine.run.sampler import PLAIN
from malliax.engine.run.seeds import Stream
from malliax.laws.composition import parts, probabilities
from malliax.laws.empirical import Empirical
from malliax.laws.finite import component_at, finite_tables
from malliax.laws.transport import shape_parameters
from malliax.paths.coordinates import MARKS
from malliax.paths.path import Path
from malliax.paths.setup import Setup, Theta
from malliax.results.review import THRESHOLDS

Tree = TypeVar("Tree")


class SourceTuning(NamedTuple):
    #: Where the intensity is read, as fractions of the horizon. Midpoints avoid its steps.
    grid: Array = (np.arange(4096) + 0.5) / 4096
    #: The paths along which an intensity that depends on the state is read.
    paths: int = 64
    #: The same for paths that are not stored, which each give only one state.
    streamed_paths: int = 1024
    #: The paths of the smallest pilot, which must meet a source `THRESHOLDS.enough_hits` times.
    pilot_paths: int = 6144
    #: Rare sources whose Σ|∂θm| is below this many standard deviations of the score are ignored.
    #: The far tails of a smooth pulse are such sources.
    negligible: float = 1e-9
    #: The share of that sum which paths must show in order to count as meeting the rare sources.
    shown: float = 0.6
    #: Numbers that are examined at once, over some components of θ, which bounds the memory.
    at_once: int = 1 << 19


TUNING = SourceTuning()
_LEAST_FREQUENCY = THRESHOLDS.enough_hits / TUNING.pilot_paths


class RareSources(NamedTuple):
    """The rare sources of θ. Each field is a traced or NumPy array over components."""

    #: The Fisher information of a path.
    information: Any
    #: Σ|∂θm| over the rare sources, or 0 if there are none.
    growth: Any
    #: The greatest |r| among them, which is infinite if one has m = 0.
    largest_score: Any
    #: Whether an intensity that θ moves is 0 at some time.
    zero_intensity: Any
    #: Whether a row of a table of marks is rare on a path.
    in_table: Any
    #: Whether such a row is rare in the one event that an estimator adds to a path.
    in_added_table: Any
    #: Whether any other value is rare in that event, or in a draw that belongs to the whole path.
    beside_tables: Any


class _Means(NamedTuple):
    """A flat array of means m for each class of sources.

    Attributes:
        on_grid: Each kind of event, in each cell of a grid of times.
        on_paths: Each kind of event between the events of a few paths, if rates can vanish.
        rows: The rows of the finite tables of marks.
        other_values: The marks' other discrete values, and the shapes of their laws.
        added_rows, added_values: The same two, for the one event that an estimator adds to a path.
        of_whole_path: The discrete values of draws that belong to the whole path.
    """

    on_grid: Array
    on_paths: Array
    rows: Array
    other_values: Array
    added_rows: Array
    added_values: Array
    of_whole_path: Array


def _joined(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, arrays)])


def _chances(law: Law) -> tuple[Array, Array]:
    """Return the masses of the law's finite tables, and its other probabilities, as flat arrays."""
    tables = finite_tables(law)
    others = [x for x in parts(law) if not any(x is table.law for table in tables)]
    return _joined([x.masses for x in tables]), _joined([probabilities(x) for x in others])


def _means(setup: Setup, batch: Batch | None, theta: Theta) -> _Means:
    """Return the mean of every source at `theta`. `batch` holds any paths for `on_paths`."""
    moved = setup.at(theta)
    kinds = setup.process.kind_count
    is_steady = setup.process.makes_own_times and setup.process.splits is None
    grid = TUNING.grid[:1] if is_steady else TUNING.grid
    on_grid = setup.event_rates(theta, grid) / len(grid)
    on_paths = jnp.zeros(0)
    counts = on_grid.sum(axis=0)
    if batch is not None:
        each = batch.map(setup, lambda path: jnp.stack(path.intervals(theta).compensators))
        on_paths = each / each.shape[-1]
        counts = on_paths.sum(axis=(1, 2))
    rows, others, added_rows, added_values = [], [], [], []
    for stream in setup.marked_streams:
        count = jax.lax.stop_gradient(counts[stream.first_kind : stream.end_kind].sum())
        law = component_at(moved.laws[MARKS], stream.place)
        masses, chances = _chances(law)
        rows.append(count * masses)
        others.append(count * chances)
        added_rows.append(masses / kinds)
        added_values.append(chances / kinds)
        # Every mark of a stream brings a score for the shape of its law, with r near 1 / shape.
        for shape in shape_parameters(law) if kinds > 1 and not masses.size else ():
            fixed = jax.lax.stop_gradient(1.0 * shape)
            others.append(count * (1 + (shape - fixed) / jnp.maximum(jnp.abs(fixed), 1.0)))
    # A gap's component counts once, which errs towards calling it rare.
    others += [x for law in moved.process.gap_laws for x in _chances(law)]
    whole = [x for group, law in moved.laws.items() if not group.per_event for x in _chances(law)]
    parts_of_means = rows, others, added_rows, added_values, whole
    return _Means(on_grid.ravel(), on_paths.ravel(), *map(_joined, parts_of_means))


def _information(mean: Array, growth: Array) -> Array:
    """Return the Fisher information Σ (∂θm)² / m of these sources."""
    return jnp.sum(jnp.where(mean > 0, growth * (growth / mean), 0.0))


def _rare_growth(mean: Array, growth: Array, information: Array) -> Array:
    """Return |∂θm| at the sources rare beside this Fisher information, and 0 elsewhere."""
    spread = jnp.sqrt(information)
    size = jnp.where(jnp.abs(growth) * _LEAST_FREQUENCY**0.5 > spread * mean, jnp.abs(growth), 0.0)
    return jnp.where((size.sum() > TUNING.negligible * spread) | (mean == 0), size, 0.0)


def _summary(means: _Means, growths: _Means) -> RareSources:
    """Find the rare sources of one component of θ, from the means and their derivatives in it."""
    informations = _Means(*map(_information, means, growths))
    of_times = jnp.where(informations.on_paths > 0, informations.on_paths, informations.on_grid)
    total = of_times + informations.rows + informations.other_values + informations.of_whole_path
    # The score of an added event has only its own variance to hide a rare value behind.
    beside = _Means(*[total] * len(means))._replace(
        added_rows=informations.added_rows, added_values=informations.added_values
    )
    rare = _Means(*map(_rare_growth, means, growths, beside))
    scored = ["on_grid", "on_paths", "rows", "other_values", "of_whole_path"]
    mean, size = (_joined([getattr(x, name) for name in scored]) for x in (means, rare))
    return RareSources(
        information=total,
        growth=size.sum() - jnp.minimum(rare.on_grid.sum(), rare.on_paths.sum()),
        largest_score=jnp.max(jnp.where(size > 0, size / mean, 0.0)),
        zero_intensity=jnp.any((means.on_grid == 0) & (growths.on_grid != 0)),
        in_table=rare.rows.any(),
        in_added_table=rare.added_rows.any(),
        beside_tables=rare.added_values.any() | rare.of_whole_path.any(),
    )


def _by_component(
    theta: Theta, function: Callable[[Theta], _Means], summary: Callable[[_Means, _Means], Tree]
) -> Tree:
    """Stack `summary(means, growths)` over the components of θ, with `function` giving the means.

    Only a few components are differentiated at a time, which bounds the memory.
    """

    def one(name: str, k: Array) -> Tree:
        x = jnp.asarray(theta[name])
        tangent = (jnp.arange(x.size) == k).astype(float).reshape(x.shape)
        return summary(*jax.jvp(lambda y: function({name: y}), (x,), (tangent,)))

    numbers = sum(x.size for x in jax.eval_shape(function, theta))
    together = max(TUNING.at_once // numbers, 1)
    each = [
        jax.lax.map(partial(one, name), jnp.arange(x.size), batch_size=min(x.size, together))
        for name, x in theta.items()
    ]
    return jax.tree.map(lambda *x: jnp.concatenate(x), *each)


@Compiled
def _rare_sources(setup: Setup, batch: Batch | None) -> RareSources:
    return _by_component(setup.theta, partial(_means, setup, batch), _summary)


def _has_several_sources(problem: Problem) -> bool:
    """Whether θ can act on one source in another way than on the rest."""
    process = problem.setup.process
    laws = [part for law in problem.setup.laws.values() for part in parts(law)]
    has_atoms = any(x.is_discrete or isinstance(x, Empirical) or "gate" in vars(x) for x in laws)
    is_rare = problem.facts.expected_events < _LEAST_FREQUENCY
    is_uneven = process.kind_count > 1 or process.constant_rate is None or is_rare
    return bool(
        (affecting(problem, "arrivals") and is_uneven)
        or (affecting(problem, "shapes") and (has_atoms or process.kind_count > 1))
    )


def rare_sources(problem: Problem) -> RareSources:
    """Return the rare sources of each component of θ, under the model's own law."""
    if rare_sources not in problem.memo:
        plain = problem.without_control()
        setup = plain.setup.without_payoff()
        batch = None
        sizes = np.zeros((3, problem.dimension))
        found = RareSources(*sizes, *np.zeros((4, problem.dimension), bool))
        if _has_several_sources(problem):
            if setup.process.rates_can_vanish:
                batch = _first_paths(plain)
                setup = at_width(setup, batch.draws.width)
            found = jax.tree.map(np.asarray, _rare_sources(setup, batch))
        problem.memo[rare_sources] = found
    return problem.memo[rare_sources]


def rarest_source(problem: Problem) -> float:
    """Return a chance below that of every possible rare source, or infinity without one."""
    if not problem.names:
        return np.inf
    found = rare_sources(problem)
    occurs = (found.growth > 0) & np.isfinite(found.largest_score)
    return float(np.min(0.01 * found.growth[occurs] / found.largest_score[occurs], initial=np.inf))


def _first_paths(problem: Problem) -> Batch:
    """Return a few plain paths, cut from a batch whose programs are compiled already."""
    paths = TUNING.streamed_paths if problem.setup.streaming else TUNING.paths
    source = replace(problem, sampler=PLAIN).source(Stream.CHECKS)
    batch = first_batch(problem.setup, source, paths if source.streamed else None)
    return jax.device_get(batch._replace(out_of_bounds=None)).part(0, paths)


@Compiled
def _scores(setup: Setup, batch: Batch) -> Array:
    def score(path: Path) -> Array:
        return path.score

    return batch.map(setup, score)


def unmet_sources(problem: Problem) -> Bools:
    """Mark the components of θ with rare sources that the problem's own sampler does not meet."""
    if unmet_sources not in problem.memo:
        found = rare_sources(problem)
        unmet = found.growth > 0
        if np.any(unmet & np.isfinite(found.largest_score)):
            unmet &= ~_shows_sources(problem, found)
        if problem.facts.expected_events < _LEAST_FREQUENCY and not problem.sampler.is_weighted:
            unmet |= rows_affecting(problem, "shapes")
        problem.memo[unmet_sources] = unmet
    return problem.memo[unmet_sources]


def _shows_sources(problem: Problem, found: RareSources) -> Bools:
    """Mark the components of θ whose rare sources show in a pilot of the problem's sampler.

    They show if enough paths have a score as large as a rare source's, and if the weighted mean of
    those scores accounts for most of the sources' growth.
    """
    least = np.sqrt(found.information / _LEAST_FREQUENCY) / 2
    statistics = BatchStatistics.of(problem.setup.without_payoff(), _large_scores, least)
    job = Job(replace(statistics, fuses=False), problem.source(Stream.CHECKS))
    # Only their means are kept, since θ may have thousands of components.
    holds, shown = run(job, Budget(problem.affordable(TUNING.pilot_paths), progress=False))
    is_common = holds.mean * holds.count >= THRESHOLDS.enough_hits
    return is_common & (shown.mean > TUNING.shown * found.growth) & np.isfinite(found.largest_score)


def _large_scores(least: Array, setup: Setup, batch: Batch) -> tuple[PyTree, Array | None]:
    """Return which paths have an absolute score above `least`, and their weighted scores."""
    scores = abs(array_module(batch).asarray(_scores(setup, batch)))
    holds = scores > least[:, None]
    shown = array_module(batch).where(holds, batch.weighted(scores), 0.0)
    return (holds, shown), batch.out_of_bounds
