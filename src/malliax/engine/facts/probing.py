"""The paths on which a model is examined before the run, as by the search for jumps.

They come from a random stream of their own, so what they decide leaves the estimate unbiased. Paths
with no, one and two events are put among them on purpose, wherever a run may meet such paths.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

from malliax._core.compiling.compiler import Compiled
from malliax._core.compiling.frozen import at_width
from malliax._core.types import PyTree
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch, make_batch
from malliax.engine.run.loop import collect, concatenate_paths
from malliax.engine.run.seeds import Stream
from malliax.paths.path import Path
from malliax.paths.processes.draw import Draw
from malliax.paths.setup import Setup


class ProbeTuning(NamedTuple):
    #: A search loops until its slowest path is done, so small batches waste less.
    batch: int = 256
    #: A bisection costs some fifty evaluations, so one path in this many of the run is searched.
    run_paths_per_probe: int = 512
    #: The least and the most paths to search. A rarer jump leaves a smaller bias, which only a
    #: longer run would resolve.
    paths: tuple[int, int] = (1024, 8192)
    #: The most event slots in one search, which bounds its time on long paths.
    slots: int = 4_000_000
    #: A kind of path that a whole run meets less often than this leaves no bias that it resolves.
    least_expected: float = 1e-3


TUNING = ProbeTuning()


def search_size(problem: Problem) -> int:
    """Return the number of paths for a search, which grows with the size of the problem's run."""
    return int(np.clip(problem.paths // TUNING.run_paths_per_probe, *TUNING.paths))


def probe(
    problem: Problem, search: Callable[[Path], PyTree], paths: int = 0, part: int = 0
) -> PyTree:
    """Apply `search` to about `paths` ordered paths, and stack the results on the last axis.

    Each of the problem's `neighbours` adds half as many paths, at its own parameters.

    Args:
        search: A callable pytree, so that new numbers in it compile nothing.
        paths: The number of paths, or 0 for `search_size`.
        part: Selects the paths. Each part has others.
    """
    paths = paths or search_size(problem)
    problem = problem.stored
    found = [_probe(problem, search, paths, part)]
    found += [_probe(problem.at(x), search, -(-paths // 2), part) for x in problem.neighbours]
    return jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *found)


def _probe(problem: Problem, search: Callable[[Path], PyTree], paths: int, part: int) -> PyTree:
    sampler = problem.probe_sampler() if problem.probe_sampler else problem.sampler
    source = replace(problem.source(Stream.PROBES, ordered=True), sampler=sampler)
    # Where events are rare, the few paths that have any carry the whole derivative.
    few = np.arange(3)
    likely = stats.poisson.pmf(few, source.mean) * problem.paths > TUNING.least_expected
    forced = tuple(few[likely | (source.mean < 2)])
    source = replace(source, part=part, forced_counts=forced)
    size = min(TUNING.batch, source.batch_size)
    paths = min(paths, max(TUNING.slots // source.width, 4))
    paths += -paths % size

    def on_batch(draws: Draw) -> PyTree:
        # The paths come from the run's own programs, in its larger batches.
        batch = jax.device_get(make_batch(problem.setup, draws))
        arguments = at_width((problem.setup, search), draws.width)
        parts = (batch.part(k, k + size) for k in range(0, min(len(draws.count), paths), size))
        return concatenate_paths((_on_each_path(*arguments, x), size) for x in parts)

    return collect(on_batch, source, paths)


@Compiled
def _on_each_path(setup: Setup, search: Callable[[Path], PyTree], batch: Batch) -> PyTree:
    return batch.map(setup, search)
