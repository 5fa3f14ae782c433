"""Jump processes against the master equation and closed forms."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from master_equation import gradient, law_at
from scipy import linalg, stats
from support import assert_covers, assert_right, central, compilations, flagged, identity, long

import malliax as mx
from malliax.paths.processes.jump import trial


def last(params, events):
    return events.state_at(events.horizon)[0]


class Network(NamedTuple):
    rates: object
    changes: list
    initial: list
    horizon: float
    params: dict
    sizes: tuple
    bound: object = None

    def model(self, functional=last):
        def process(p):
            bound = self.bound and (lambda x, t: self.bound(p, x))
            return mx.JumpProcess(lambda x, t: self.rates(jnp, p, x, t), *self[1:4], bound=bound)

        return mx.Model(process, functional)

    def mean(self, payoff):
        """E[payoff(the first component at the horizon)], as a function of the parameters."""

        def at(p):
            states, chances = law_at(
                self.horizon, lambda x, t: self.rates(np, p, x, t), *self[1:3], self.sizes
            )
            return payoff(states[0]) @ chances

        return at


BIRTHS = Network(
    lambda xp, p, x, t: [p["birth"], p["death"] * x[0]],
    *([[1], [-1]], [0], 5.0, {"birth": 2.0, "death": 0.4}, (60,)),
)
DIMERS = Network(
    lambda xp, p, x, t: [p["bind"] * x[0] * (x[0] - 1) / 2, p["split"] * x[1]],
    *([[-2, 1], [2, -1]], [20, 0], 2.0, {"bind": 0.1, "split": 0.7}, (21, 11)),
)
IMPATIENT = Network(
    lambda xp, p, x, t: [
        3.0,
        p["serve"] * xp.minimum(x[0], 2),
        p["quit"] * xp.maximum(x[0] - 2, 0),
    ],
    *([[1], [-1], [-1]], [0], 6.0, {"serve": 1.2, "quit": 0.5}, (50,)),
)
# The start is at 0 ** power, whose derivative in the power is 0.
REPRESSED = Network(
    lambda xp, p, x, t: [12 / (1 + x[0] ** p["power"]), x[0]],
    *([[1], [-1]], [0], 3.0, {"power": 0.8}, (40,)),
)
SEASONS = Network(
    lambda xp, p, x, t: [3 + p["swing"] * xp.sin(2 * t), p["death"] * x[0] * t / 3],
    *([[1], [-1]], [2], 3.0, {"swing": 2.0, "death": 0.6}, (50,)),
    lambda p, x: 3 + jnp.abs(p["swing"]) + p["death"] * x[0],
)
# Most paths end in a state with no rates, which must not hide the jump of the rate in its day.
LOCKDOWN = Network(
    lambda xp, p, x, t: [xp.where(t < p["day"], 0.3, 0.05) * x[0] * x[1], 2.0 * x[1]],
    *([[-1, 1], [0, -1]], [12, 2], 10.0, {"day": 1.0}, (13, 15)),
    lambda p, x: (0.3 * x[0] + 2.0) * x[1],
)


def births_mean(birth=2.0, death=0.4, horizon=5.0):
    """The population is Poisson with this mean."""
    return birth * -np.expm1(-death * horizon) / death


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "level"),
    [(BIRTHS, None), (DIMERS, 9), (IMPATIENT, 4), (REPRESSED, None), long(SEASONS, 4)],
)
def test_the_gradient_is_that_of_the_master_equation(network, level):
    payoff = identity if level is None else mx.exceeds(level)
    exact = network.mean(identity if level is None else lambda x: x > level)
    result = mx.sensitivity(network.model(), network.params, payoff, paths=40_000, seed=0)
    assert_right(result.baseline, exact(network.params))
    for name, slope in gradient(exact, network.params).items():
        assert_right(result[name], slope)
        assert result[name].unbiased


@pytest.mark.slow
@pytest.mark.parametrize("network", [BIRTHS, long(SEASONS)])
def test_differences_are_coupled(network):
    steps = mx.FiniteDifference(0.02)
    work = network.model(), network.params, identity
    result = mx.sensitivity(*work, wrt="death", estimator=steps, paths=20_000, seed=0)["death"]
    exact = gradient(network.mean(identity), network.params)["death"]
    assert_right(result, exact)
    # Under the split coupling the paths differ by a whole number that is seldom more than 1.
    assert result.variance < 1.5 * abs(exact) / (2 * 0.02)


@pytest.mark.long
def test_a_rate_that_jumps_in_the_parameter():
    result = mx.sensitivity(LOCKDOWN.model(), LOCKDOWN.params, identity, paths=40_000, seed=0)
    assert_right(result["day"], gradient(LOCKDOWN.mean(identity), LOCKDOWN.params, 1e-2)["day"])


@pytest.mark.long
def test_a_rate_constant_of_zero():
    work = BIRTHS.model(), {"birth": 2.0, "death": 0.0}, identity
    result = mx.sensitivity(*work, wrt="death", paths=40_000, seed=0)
    assert_right(result["death"], -2.0 * 5.0**2 / 2)
    with flagged("at the edge of its range"):
        mx.sensitivity(*work, wrt="death", estimator=mx.LikelihoodRatio(), paths=1000, seed=0)


@pytest.mark.slow
def test_parameters_of_the_initial_state_and_of_a_jump():
    def process(p):
        return mx.JumpProcess(lambda x, t: 0.5 * x, p["size"][None], p["start"], 2.0)

    model = mx.Model(process, lambda params, events: events.state_at(events.horizon))
    result = mx.sensitivity(model, {"start": 1.5, "size": 0.8}, identity, paths=40_000, seed=0)
    # The mean is start · exp(size).
    assert_right(result["start"], np.exp(0.8))
    assert_right(result["size"], 1.5 * np.exp(0.8))
    assert result["size"].unbiased


@pytest.mark.slow
def test_a_parameter_of_the_horizon():
    def process(p):
        return mx.JumpProcess(lambda x, t: [2.0, 0.4 * x[0]], [[1], [-1]], [0], p["horizon"])

    result = mx.sensitivity(
        mx.Model(process, last), {"horizon": 2.0}, identity, paths=40_000, seed=0
    )
    assert_right(result["horizon"], 2.0 * np.exp(-0.8))
    assert result["horizon"].unbiased


@pytest.mark.long
def test_a_marked_hawkes_process_in_two_dimensions():
    rates, decay, horizon = np.array([1.0, 0.5]), 2.0, 4.0

    def links(xp, p):
        return xp.array([[0.4, p["cross"]], [0.9, 0.2]])

    def process(p):
        def excess(state, time):
            return state["excess"] * jnp.exp(-decay * (time - state["time"]))

        def excite(state, event):
            raised = excess(state, event.time) + event.mark * links(jnp, p)[:, event.kind]
            return {"excess": raised, "time": event.time}

        return mx.JumpProcess(
            lambda state, time: rates + excess(state, time),
            *(excite, {"excess": [0, 0], "time": 0}, horizon, dist.Exponential(1 / p["size"])),
            bound=lambda state, time: (rates + excess(state, time)).sum(),
        )

    def first_count(p):
        gain, generator = p["size"] * links(np, p), np.zeros((4, 4))
        generator[:2, :2], generator[:2, 3] = gain - decay * np.eye(2), gain @ rates
        generator[2] = 1, 0, 0, rates[0]
        return linalg.expm(horizon * generator)[2, 3]

    params = {"cross": 0.6, "size": 0.9}
    model = mx.Model(process, lambda params, events: events.sum(events.kinds == 0))
    result = mx.sensitivity(model, params, identity, paths=60_000, seed=0)
    assert_right(result.baseline, first_count(params))
    for name, slope in gradient(first_count, params).items():
        assert_right(result[name], slope)
        assert result[name].unbiased


@pytest.mark.long
def test_a_rare_event():
    result = mx.sensitivity(BIRTHS.model(), BIRTHS.params, mx.exceeds(16), paths=100_000, seed=0)
    assert_right(result.baseline, stats.poisson.sf(16, births_mean()), precision=0.1)
    exact = stats.poisson.pmf(16, births_mean()) * births_mean() / 2.0
    assert_right(result["birth"], exact, precision=0.1)


@pytest.mark.long
def test_every_entry_point():
    model, params, mean = BIRTHS.model(), BIRTHS.params, births_mean()
    second = mx.hessian(model, params, identity, paths=50_000, seed=0)["birth", "death"]
    assert_right(second, central(lambda x: births_mean(1.0, x), 0.4, 1e-4), precision=0.1)

    traced = mx.differentiable(model, identity, paths=20_000, params=params)
    moved = {"birth": 3.0, "death": 0.5}
    slope = jax.grad(traced)(moved, jax.random.key(0))["birth"]
    assert slope == pytest.approx(births_mean(1.0, 0.5), rel=0.05)

    tail = mx.sensitivity(model, params, mx.Shortfall(0.9), wrt="birth", paths=50_000, seed=0)
    exact = stats.poisson.sf(stats.poisson.ppf(0.9, mean) - 1, mean) * mean / 2.0 / 0.1
    assert_right(tail["birth"], exact)

    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        here, there = (
            mx.expectation(model, params, identity, paths=5000, seed=0, executor=x)
            for x in (None, pool)
        )
    assert here.value == there.value


def test_the_states_follow_from_the_events():
    for path in mx.sample_events(DIMERS.model(), DIMERS.params, paths=5, seed=0):
        changes = np.array(DIMERS.changes)[path.kinds] * path.mask[:, None]
        np.testing.assert_array_equal(path.states, DIMERS.initial + np.cumsum(changes, axis=0))
        times = [0.0, (path.times[0] + path.times[1]) / 2, 2.0]
        expected = [DIMERS.initial, path.states[0], path.states[-1]]
        np.testing.assert_array_equal(path.state_at(times), expected)
        np.testing.assert_array_equal(path.state_at(path.horizon), path.states[-1])


def test_an_absorbing_state_ends_the_path():
    deaths = mx.JumpProcess(lambda x, t: x, [-1], 3, 1e9)
    counts = mx.sample(mx.Model(deaths, lambda params, events: events.count), {}, paths=99, seed=0)
    assert np.all(counts == 3)


@pytest.mark.slow
def test_no_event_is_cut_off_when_the_trial_leaves_too_little_room(monkeypatch):
    monkeypatch.setattr(trial, "TUNING", trial.TrialPathTuning(paths=1))
    # Yule's process, whose size is geometric.
    model = mx.Model(mx.JumpProcess(lambda x, t: x, [[1]], [1], 3.5), lambda p, x: x.states[-1, 0])
    result = mx.expectation(model, {}, mx.exceeds([10, 120]), paths=20_000, seed=0)
    assert_covers(result, stats.geom.sf([10, 120], np.exp(-3.5)), 0.005)


def test_other_parameters_compile_nothing():
    mx.sample(BIRTHS.model(), BIRTHS.params, paths=10, seed=0)
    with compilations() as seen:
        mx.sample(BIRTHS.model(), {"birth": 2.001, "death": 0.4}, paths=10, seed=0)
    assert not seen


@pytest.mark.parametrize(
    ("rates", "changes", "bound", "message"),
    [
        (lambda x, t: [1.0, 1.0 - x[0]], [[2], [-1]], None, r"rates\(state, time\) is negative"),
        (lambda x, t: [2.5 - x[0]], [[1]], None, r"such as a capacity .* as Fixed\(value\)"),
        (lambda x, t: [1.0, 1 / x[0]], [[1], [-1]], None, "negative or not finite"),
        (lambda x, t: [1.0, t], [[1], [-1]], None, "needs bound="),
        (lambda x, t: [1.0, t], [[1], [-1]], lambda x, t: 3.0, "rises above it"),
        (lambda x, t: [1.0, t], [[1], [-1]], lambda x, t: 0.0, "rises above it"),
        (lambda x, t: [1.0, t], [[1], [-1]], lambda x, t: [9, 9], "bound.* must be one number"),
        (lambda x, t: [1.0, 1.0, 1.0], [[1], [-1]], None, "rates.* one number for each kind"),
        (lambda x, t: [1.0, 1.0], [[1, 0], [0, 1]], None, "jump must be a function, or a table"),
        (lambda x, t: [1.0], lambda x, event: x[0], None, "jump must return a state of the same"),
        long(lambda x, t: [(1.0 + x[0]) ** 2], [[1]], None, "limit of 1,000,000 events"),
    ],
)
def test_a_bad_process_is_refused(rates, changes, bound, message):
    with pytest.raises(ValueError, match=message):
        mx.sample(
            mx.Model(mx.JumpProcess(rates, changes, [0], 5.0, bound=bound), last),
            {},
            paths=9,
            seed=0,
        )


def test_what_cannot_be_asked_is_refused():
    with pytest.raises(ValueError, match=r"time must lie in \[0, horizon\]"):
        mx.sample(BIRTHS.model(lambda p, x: x.state_at(6.0)), BIRTHS.params, paths=9, seed=0)
    with pytest.raises(AttributeError, match="Only the path of a JumpProcess"):
        mx.sample(mx.Model(mx.Poisson(1.0, 1.0), last), {}, paths=9, seed=0)
    for estimator in (mx.Malliavin(), mx.AddOnePoint()):
        with pytest.raises(ValueError, match=r"Auto\(\)"):
            mx.sensitivity(
                BIRTHS.model(), BIRTHS.params, identity, estimator=estimator, paths=9, seed=0
            )


@pytest.mark.parametrize(
    ("rates", "start", "message"),
    [
        (lambda n, t: [dist.Exponential(2.0)], 5, "must give numbers, but gave a law"),
        (lambda n, t: [9.0 * n], 0.29 * 100, r"state -3.5\d*e-15 .* holds 28.999999999999996"),
        (lambda n, t: [9.0 * n], 2.5, r"In the state -0.5 the rates are \[-4.5\]"),
    ],
)
def test_an_unsound_rate_is_refused_with_its_cause(rates, start, message):
    model = mx.Model(mx.JumpProcess(rates, [-1], start, 1.0), lambda params, events: events.count)
    with pytest.raises((TypeError, ValueError), match=message):
        mx.sample(model, {}, paths=10, seed=0)
