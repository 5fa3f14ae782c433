"""The samples themselves, for histograms and plots of paths."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from malliax import _arguments
from malliax._precision import in_float64
from malliax._pytree import pytree, static
from malliax._types import Array, Floats, Params
from malliax._warnings import ReliabilityWarning, warn
from malliax.calculus.path import Path
from malliax.estimators.problem import Problem
from malliax.estimators.rule import Kernel, Rule
from malliax.events import Events
from malliax.model import Model
from malliax.sampling.loop import collect
from malliax.sampling.seeds import Stream


@pytree
class _Samples(Rule):
    events: bool = static()

    def __call__(self, path: Path) -> dict[str, Array]:
        return {"raw events": path.events} if self.events else {"raw value": path.value}


def draw_values(problem: Problem, paths: int, stream: Stream) -> Floats:
    job = problem.job(Kernel(problem.setup, _Samples(False)), not problem.separable, stream)
    return collect(job, paths)["value"]


def _problem(model: Model, params: Params, paths: int, seed: int | Array) -> Problem:
    paths = _arguments.whole_number("paths", paths, least=1)
    return Problem.checked(model, params, jnp.asarray, wrt=False, paths=paths, seed=seed)


@in_float64
def sample(model: Model, params: Params, *, paths: int, seed: int | Array) -> Floats:
    """F on each of `paths` paths, along the first axis. Unlike estimates, this stores them all."""
    problem = _problem(model, params, paths, seed)
    values = draw_values(problem, problem.paths, Stream.MAIN)
    if broken := np.isnan(values).any(axis=1).sum():
        warn(f"F is NaN on {broken:,} of {problem.paths:,} paths.", ReliabilityWarning)
    return values.reshape(-1, *problem.setup.value_shape)


@in_float64
def sample_events(model: Model, params: Params, *, paths: int, seed: int | Array) -> list[Events]:
    """`paths` paths of the model's process, each as `Events` of NumPy arrays, with its padding."""
    problem = _problem(model, params, paths, seed)
    job = problem.job(Kernel(problem.setup, _Samples(True)), True, Stream.MAIN)
    size = job.source.batch_size
    batches = [job.samples(index)["events"] for index in range(math.ceil(problem.paths / size))]

    def path(number: int) -> Events:
        return jax.tree.map(lambda x: x[number % size].copy(), batches[number // size])

    return [path(number) for number in range(problem.paths)]
