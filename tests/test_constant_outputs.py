"""An output that is the same on every path is exact. One that only seems so is not."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import EXPONENTIAL, assert_covers, identity, total

import malliax as mx
from malliax.engine.facts.admission import admit
from malliax.engine.facts.constants import constant_outputs
from malliax.engine.request.request import Request

TIMES = np.array([0.0, 5.0, 10.0])
ARRIVALS = mx.Poisson(1.0, 10.0, EXPONENTIAL)


def proved(process, functional, payoff=identity):
    with jax.enable_x64(True):
        problem = admit(Request(mx.Model(process, functional), {}, payoff, paths=100, seed=0))
        return constant_outputs(problem, True).value.tolist()


def by_fold(events):
    return events.fold(lambda n, event: n + (event.time <= TIMES), np.zeros(3, int))


def pulses(events, delay=0.0):
    ages = TIMES - events.times[:, None] - delay
    return events.sum(jnp.where(ages > 0, events.marks[:, None] * jnp.exp(-ages), 0.0))


COURSES = {
    "count": lambda e: e.sum(e.times[:, None] <= TIMES),
    "pulses": pulses,
    "delayed pulses": lambda e: pulses(e, 2.0),
    "ramps": lambda e: e.sum(e.marks[:, None] * jnp.maximum(TIMES - e.times[:, None], 0.0)),
    "departures": lambda e: e.sum((e.times + e.marks)[:, None] < TIMES),
    "product": lambda e: (e.mask & (e.times <= TIMES[:, None])) @ e.marks,
    "fold": by_fold,
    "survival": lambda e: jnp.where(e.mask, e.times, jnp.inf).min() > TIMES,
    "search": lambda e: jnp.searchsorted(jnp.where(e.mask, e.times, jnp.inf), TIMES, "right"),
    "bins": lambda e: jnp.append(0, jnp.histogram(e.times, TIMES, weights=1 * e.mask)[0]).cumsum(),
}


@pytest.mark.parametrize("name", COURSES)
def test_a_time_course_is_constant_at_the_start_alone(name):
    assert proved(ARRIVALS, lambda p, e: COURSES[name](e)) == [True, False, False]


def test_what_changes_on_rare_paths_is_not_constant():
    def rare(params, e):
        looped = jax.lax.fori_loop(0, e.count, lambda _, n: n + 1, 0)
        folded = e.fold(lambda n, event: n + 1.0, 0.0)
        table = jnp.append(jnp.zeros(500), 1.0)
        early, narrow = e.sum(e.times < 1e-200), jnp.abs(total(params, e) - 3) < 1e-200
        counts = e.count > 500, e.count**2 == 10**6, looped > 500, folded > 500, table[e.count]
        return jnp.array([*counts, early, narrow, e.sum(e.marks > 1e200)], float)

    assert not any(proved(ARRIVALS, rare))


def test_a_threshold_beyond_the_support_of_the_marks():
    process = mx.Poisson(1.0, 10.0, dist.Uniform(0.0, 1.0))
    assert proved(process, lambda p, e: e.sum(e.marks[:, None] > np.array([0.9, 1.1]))) == [0, 1]


def population(params):
    return mx.JumpProcess(lambda n, t: [params["birth"], 0.1 * n], [1, -1], 0, 10.0)


COURSE = mx.Model(population, lambda p, e: e.state_at(TIMES))
MEANS = 10 * -np.expm1(-0.1 * TIMES)


@pytest.mark.slow
def test_a_time_course_from_zero_and_its_derivatives():
    run = {"paths": 10**6, "seed": 0, "target_stderr": 0.2}
    found = mx.sensitivity(COURSE, {"birth": 1.0}, identity, **run)
    assert_covers(found.baseline, MEANS, 0.05)
    assert_covers(found["birth"], MEANS, 0.2)
    assert found["birth"].paths < 100_000
    assert "importance" not in found["birth"].method


@pytest.mark.slow
def test_the_chance_of_a_level_along_a_time_course():
    found = mx.expectation(COURSE, {"birth": 1.0}, mx.exceeds(4.5), paths=2000, seed=0)
    assert_covers(found, stats.poisson.sf(4, MEANS), 0.02)


@pytest.mark.slow
def test_differences_along_a_time_course():
    model = mx.Model(
        ARRIVALS, lambda p, e: e.sum((e.times[:, None] < TIMES) * (e.marks > p["x"])[:, None])
    )
    found = mx.sensitivity(model, {"x": 1.0}, identity, paths=20_000, seed=0)["x"]
    assert_covers(found, -TIMES / np.e, 0.1)
