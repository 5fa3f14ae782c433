"""Paths for searches: ordinary ones, and on purpose some with no, one and two events."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy import stats

from malliax._tracing.compiler import Compiled
from malliax._tracing.frozen import at_width
from malliax.paths.batch import Batch, make_batch
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.request.problem import Problem
from malliax.sampling.job import concatenate_paths
from malliax.sampling.seeds import Stream

_BATCH = 256
_SLOTS = 4_000_000


def search_size(problem: Problem) -> int:
    # A rarer jump leaves a smaller bias, which only a longer run would resolve.
    return int(np.clip(problem.paths // 512, 1024, 8192))


def probe(problem: Problem, search: Callable[[Path], Any], paths: int = 0, round_: int = 0) -> Any:
    """The pytree `search` on each of about `paths` ordered paths, stacked on the last axis."""
    source = problem.source(Stream.PROBES, ordered=True)
    source = replace(source, largest_batch=_BATCH)
    paths = min(paths or search_size(problem), max(_SLOTS // source.width, 4))
    generator = source.generator(round_)
    # A count that no run of this size would meet leaves no bias that it could resolve. Where
    # events are rare, though, the few paths that have any carry the whole derivative.
    few = np.arange(3)
    few = few[(stats.poisson.pmf(few, source.mean) > 1e-3 / problem.paths) | (source.mean < 2)]
    found = []
    for _ in range(-(-paths // source.batch_size)):
        batch = make_batch(problem.setup, source.searched_draws(generator, few))
        found.append(_on_each_path(*at_width((problem.setup, search), batch.draws.width), batch))
    return concatenate_paths(jax.tree.map(np.asarray, found))


@Compiled
def _on_each_path(setup: Setup, search: Callable[[Path], Any], batch: Batch) -> Any:
    return batch.map(setup, search)
