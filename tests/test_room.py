"""Paths that outgrow their width are made again in a wider one, and each counts once."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import assert_covers, assert_right, identity, long, long_runs

import malliax as mx
from malliax._core.precision import in_float64
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.engine.run.batch import BatchStatistics, values_at
from malliax.engine.run.seeds import Stream
from malliax.engine.run.traced import TracedPaths


def count(params, events):
    return 1.0 * events.count


def yule(params):
    """Its size at the horizon is geometric, so the paths' lengths differ widely."""
    return mx.JumpProcess(lambda x, t: params["rate"] * x, [[1]], [1], 3.0)


def problem_of(model, params):
    return Problem.checked(Request(model, params, identity, paths=2, seed=0)).stored


def values(setup, batch):
    return batch.values, batch.out_of_bounds


@in_float64
def test_a_traced_path_that_outgrows_its_room_is_an_overflow():
    problem = problem_of(mx.Model(yule, count), {"rate": 1.0})
    statistics = BatchStatistics.of(problem.setup, values)
    # The candidates fit, so only the process can tell that its own events do not.
    paths = TracedPaths(jax.random.key(0), problem.source(Stream.MAIN), 1.0, 20, 64)
    run = paths.run(statistics)
    assert run.overflow
    assert not run.out_of_bounds


class LastColumn(dist.Uniform):
    """Its first draws change when more are asked for."""

    def sample(self, key, sample_shape=()):
        return jax.random.uniform(key, (2, *sample_shape))[1]


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: mx.Streams({"only": x})])
@in_float64
def test_marks_that_steer_a_path_stay_when_it_gets_more_slots(wrap):
    def excited(level, event):
        return level / 2 + 4 * event.mark

    process = mx.JumpProcess(lambda x, t: jnp.array([1 + x]), excited, 0.0, 2.0, LastColumn())
    problem = problem_of(mx.Model(wrap(process), count), {})
    draws, _ = next(problem.source(Stream.MAIN).block(0, 1))
    draws = jax.tree.map(lambda x: x[:32], draws)
    wider = draws.widened(2 * draws.width)
    np.testing.assert_array_equal(values_at(problem.setup, draws), values_at(problem.setup, wider))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [mx.Auto(), long(mx.FiniteDifference())])
def test_a_derivative_from_stored_paths_of_unlike_lengths(estimator):
    model = mx.Model(yule, lambda params, events: events.mask.sum())
    level, chance = 39, np.exp(-3.0)
    with long_runs():
        result = mx.sensitivity(
            model, {"rate": 1.0}, mx.exceeds(level), estimator=estimator, paths=60_000, seed=0
        )
    assert_covers(result.baseline, stats.geom.sf(level + 1, chance), 0.002)
    assert_right(result["rate"], (level + 1) * (1 - chance) ** level * 3 * chance)
