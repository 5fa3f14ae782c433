"""Paths that outgrow a narrow width are made again in a wider one, and each counts once."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import assert_covers, assert_right, identity, long, long_runs

import malliax as mx
from malliax._precision import in_float64
from malliax.paths.batch import BatchStatistics, values_at
from malliax.request.problem import Problem
from malliax.request.request import Request
from malliax.sampling.job import Job
from malliax.sampling.seeds import Stream
from malliax.sampling.traced import TracedPaths
from malliax.sampling.widths import first_width, usual_width


def count(params, events):
    return 1.0 * events.count


def yule(params):
    """Its size at the horizon is geometric, so the paths' lengths differ widely."""
    return mx.JumpProcess(lambda x, t: params["rate"] * x, [[1]], [1], 3.0)


def problem_of(model, params):
    return Problem.checked(Request(model, params, identity, paths=2, seed=0))


def values(setup, batch):
    return batch.values, batch.out_of_bounds


def test_the_first_width_suits_the_lengths():
    paths, mean = 10**6, 1000.0
    assert first_width(mean, paths, [0.01] * 90 + [0.9] * 10) == 12
    assert first_width(mean, paths, [0.01] * 10 + [0.5] * 90) == 504
    assert first_width(mean, paths, [usual_width(mean) / mean] * 100) is None
    assert first_width(mean, 100, [0.01] * 100) is None


@pytest.mark.parametrize("paths", [1, 3000])
@in_float64
def test_a_narrow_start_gives_the_moments_of_the_same_paths(paths):
    problem = problem_of(mx.Model(yule, count), {"rate": 1.0})
    with long_runs():
        source = problem.source(Stream.MAIN).grouped(paths)
        found = Job(BatchStatistics.of(problem.setup, values), source).summarise(0, paths).moments
        batches = [(x.widened(512), used) for x, used in source.block(0, paths)]
    exact = np.concatenate([values_at(problem.setup, x)[0, :used] for x, used in batches])
    assert paths == 1 or 0.02 < np.mean(exact > source.narrower[0]) < 0.5
    assert found.count == paths
    assert found.mean[0] == pytest.approx(exact.mean(), rel=1e-12)
    assert found.arrays[1][0] == pytest.approx(paths * exact.var(), rel=1e-12)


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
def test_a_derivative_from_a_narrow_start(estimator):
    model, level, chance = mx.Model(yule, count), 39, np.exp(-3.0)
    with long_runs():
        result = mx.sensitivity(
            model, {"rate": 1.0}, mx.exceeds(level), estimator=estimator, paths=60_000, seed=0
        )
    assert_covers(result.baseline, stats.geom.sf(level + 1, chance), 0.002)
    assert_right(result["rate"], (level + 1) * (1 - chance) ** level * 3 * chance)
