"""Scheduled changes, random starts and integrals along a jump process, against closed forms."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from master_equation import gradient
from scipy import integrate, stats
from support import assert_right, identity, long

import malliax as mx
from malliax._core.precision import in_float64
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.engine.run.batch import first_batch
from malliax.engine.run.seeds import Stream


def deaths(initial=0, schedule=None, rate=0.5):
    return mx.JumpProcess(lambda n, t: rate * n, [-1], initial, 4.0, schedule=schedule)


def last(params, events):
    return events.state_at(events.horizon)


def stored_last(params, events):
    return events.states[-1]


def still(initial, schedule):
    return mx.JumpProcess(lambda x, t: 0.0, lambda x, event: x, initial, 4.0, schedule=schedule)


@in_float64
def on_both_kinds_of_path(process, functional):
    """F on a path that has no events, when it is stored and when it is not."""
    problem = Problem.checked(Request(mx.Model(process, functional), {}, identity, paths=2, seed=0))
    assert problem.setup.streaming
    sources = (
        (x, replace(x.source(Stream.MAIN), largest_batch=1)) for x in (problem, problem.stored)
    )
    return [np.squeeze(first_batch(x.setup, source).values) for x, source in sources]


def test_changes_apply_at_their_times_and_in_the_order_given():
    schedule = [(3.0, 10), (1.0, lambda x: 2 * x), (1.0, 0.5), (0.0, 1), (4.0, 100), (9.0, 7)]

    def functional(params, events):
        states = events.state_at([0.0, 0.9, 1.0, 3.5, 4.0])
        return jnp.array([*states, events.count, events.integral(lambda x, t: x, 0.5)])

    for found in on_both_kinds_of_path(still(2, schedule), functional):
        np.testing.assert_allclose(found, [3, 3, 6.5, 16.5, 116.5, 0, 1.5 + 13 + 16.5])


def test_a_change_may_name_some_keys_of_the_state():
    process = still({"a": 1, "b": [0, 0]}, [(1.0, {"b": [1, 2]}), (2.0, {"a": 5})])
    for found in on_both_kinds_of_path(process, lambda p, e: last(p, e)["a"] * last(p, e)["b"]):
        np.testing.assert_array_equal(found, [6, 12])


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda x, t: x * jnp.exp(-40 * t), 1 / 40),
        (lambda x, t: x * jnp.sin(300 * t) ** 2, 4 - (np.sin(2400) * 3 - np.sin(1200) * 2) / 1200),
        (lambda x, t: x * (t % 1 < 0.013), 8 * 0.013),
        (lambda x, t: x / jnp.sqrt(t), 12 - 4 * np.sqrt(2)),
    ],
)
def test_an_integral_that_reads_the_time(function, exact):
    process = still(1, [(2.0, 2)])
    for found in on_both_kinds_of_path(process, lambda p, e: e.integral(function)):
        assert found == pytest.approx(exact, rel=2e-6)


def test_stored_events_leave_the_changes_out():
    model = mx.Model(deaths(3, [(1.0, 5), (2.0, 5)]), last)
    for path in mx.sample_events(model, {}, paths=5, seed=0):
        times = path.times[path.mask]
        expected = 3 + 5 * (times > 1) + 5 * (times > 2) - np.arange(1, len(times) + 1)
        np.testing.assert_array_equal(path.states[path.mask], expected)
        assert path.state_at(path.horizon) == 13 - path.count


@pytest.mark.slow
@pytest.mark.parametrize("functional", [last, long(stored_last)])
def test_the_time_of_a_dose_and_a_rate(functional):
    params = {"time": 1.5, "rate": 0.5}
    model = mx.Model(lambda p: deaths(4, [(p["time"], 10)], p["rate"]), functional)

    def mean(p):
        return 4 * np.exp(-4 * p["rate"]) + 10 * np.exp(p["rate"] * (p["time"] - 4))

    result = mx.sensitivity(model, params, identity, paths=40_000, seed=0)
    assert_right(result.baseline, mean(params))
    for name, slope in gradient(mean, params).items():
        assert_right(result[name], slope)
    assert result["rate"].unbiased


@pytest.mark.slow
def test_the_size_of_a_dose_that_drives_a_rate():
    def process(p):
        changes = [(1.0, [p["dose"], 0.0]), (3.0, lambda x: x.at[0].set(0.0))]
        return mx.JumpProcess(
            lambda x, t: (0.2 + x[0]) * x[1], [[0, -1]], [0, 20], 4.0, schedule=changes
        )

    model = mx.Model(process, lambda p, e: last(p, e)[1])
    result = mx.sensitivity(model, {"dose": 0.3}, identity, paths=40_000, seed=0)["dose"]
    assert_right(result, -40 * np.exp(-1.4))
    assert result.unbiased


@pytest.mark.slow
@pytest.mark.parametrize("functional", [last, long(stored_last)])
def test_a_random_start(functional):
    def process(p):
        initial = [dist.Poisson(p["mean"]), 0, dist.Binomial(4, 0.5)]
        changes = [[-1, 1, 0], [0, 1, -1]]
        return mx.JumpProcess(lambda x, t: [p["rate"] * x[0], x[2]], changes, initial, 1.0)

    def mean(p):
        return -p["mean"] * np.expm1(-p["rate"]) - 2 * np.expm1(-1.0)

    params, model = {"mean": 6.0, "rate": 0.7}, mx.Model(process, functional)
    result = mx.sensitivity(model, params, lambda x: x[1], paths=40_000, seed=0)
    assert_right(result.baseline, mean(params))
    for name, slope in gradient(mean, params).items():
        assert_right(result[name], slope)
        assert result[name].unbiased


@pytest.mark.long
def test_a_continuous_start_and_a_rare_event():
    def process(p):
        return mx.JumpProcess(lambda x, t: x, [0.0], dist.Gamma(2.0, p["rate"]), 1.0)

    model = mx.Model(process, lambda p, e: e.count)
    result = mx.sensitivity(model, {"rate": 1.0}, mx.exceeds(20), paths=50_000, seed=0)
    exact = gradient(lambda p: stats.nbinom.sf(20, 2, p["rate"] / (1 + p["rate"])), {"rate": 1.0})
    assert_right(result["rate"], exact["rate"], precision=0.1)


@pytest.mark.slow
def test_the_parameters_of_an_integral():
    def functional(p, events):
        discounted = events.integral(lambda n, t: n * jnp.exp(-p["discount"] * t), stop=p["stop"])
        return discounted + events.integral(lambda n, t: n * (t > p["from"]))

    def mean(p):
        later = integrate.quad(lambda t: np.exp(-0.5 * t), p["from"], 4.0)[0]
        return 6 * (later - np.expm1(-(0.5 + p["discount"]) * p["stop"]) / (0.5 + p["discount"]))

    params = {"discount": 0.3, "stop": 2.5, "from": 1.2}
    result = mx.sensitivity(mx.Model(deaths(6), functional), params, identity, paths=4000, seed=0)
    for name, slope in gradient(mean, params).items():
        assert_right(result[name], slope)
    assert result["discount"].unbiased


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        ([1.0, 5], "list of .time, change. pairs"),
        ({1.0: 5}, "list of .time, change. pairs"),
        ([(-1.0, 5)], "time in schedule must be zero or positive"),
        ([(1.0, [5, 5])], "in the shape of initial"),
        ([(1.0, np.nan)], "must be finite"),
        ([(1.0, lambda state, time: state)], r"must be a function of \(state\)"),
        ([(1.0, lambda state: jnp.ones(2))], "must return a state of the same form"),
        ([(1.0, -9)], "is negative or not finite"),
    ],
)
def test_a_bad_schedule_is_refused(schedule, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mx.sample(mx.Model(deaths(3, schedule), last), {}, paths=9, seed=0)


@pytest.mark.parametrize(
    ("window", "message"), [((3.0, 1.0), "must not lie after"), ((0.0, 9.0), "stop must lie in")]
)
def test_a_bad_window_is_refused(window, message):
    model = mx.Model(deaths(3), lambda p, e: e.integral(lambda n, t: n, *window))
    with pytest.raises(ValueError, match=message):
        mx.sample(model, {}, paths=9, seed=0)
