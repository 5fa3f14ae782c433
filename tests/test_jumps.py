"""A parameter that makes F or the law jump is never taken for smooth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support import EXPONENTIAL, assert_covers, assert_right, auto, flagged, identity, total

import malliax as mx
from benchmarks.hard_cases import corrected

CLAIMS = mx.Poisson(1.0, 3.0, EXPONENTIAL)


def registered(params, events):
    def step(state, slot):
        seen = slot[1] & (slot[0] >= state[0])
        return (jnp.where(seen, slot[0] + params["tau"], state[0]), state[1] + seen), None

    return jax.lax.scan(step, (0.0, 0.0), (events.times, events.mask))[0][1]


def pathwise(functional, value, payoff=identity, process=CLAIMS):
    model = mx.Model(process, lambda p, events: functional(p["x"], events))
    work = {"estimator": mx.Pathwise(), "paths": 20_000, "seed": 0}
    return mx.sensitivity(model, {"x": value}, payoff, **work)["x"]


@pytest.mark.slow
def test_a_dead_time_gets_reliable_differences():
    estimate = auto(mx.Model(mx.Poisson(1.0, 10.0), registered), {"tau": 0.3}, mx.exceeds(7.5))[
        "tau"
    ]
    assert_right(estimate, -7 * stats.gamma(8).pdf(10 - 7 * 0.3), precision=0.02)
    assert not estimate.unbiased
    assert estimate.stderr > np.sqrt(estimate.variance / estimate.paths)


@pytest.mark.slow
@pytest.mark.parametrize("tau", [1e-4, 1e-12, 0.0])
def test_a_dead_time_too_short_for_a_nearby_search_to_meet(tau):
    def corrected(params, events):
        count = registered(params, events)
        return count / (1 - count * params["tau"] / 10)

    # The correction adds E[N²] / 10 = 11, and the dead time takes away 10.
    estimate = auto(mx.Model(mx.Poisson(1.0, 10.0), corrected), {"tau": tau}, identity)["tau"]
    assert_right(estimate, 1.0, precision=0.3)


def first_by_key(x, events):
    keys = jnp.where(events.mask, events.times - x * events.marks, jnp.inf)
    return x * jnp.where(events.count > 0, jax.lax.sort_key_val(keys, events.marks)[1][0], 0.0)


def guarded(x, events):
    return jnp.nansum(jnp.where(events.mask, jnp.exp(-((events.times - x) ** 1.5)), 0.0))


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda primals, tangents: (straight_through(*primals), tangents[0]))


def leading_vector(x, events):
    # The leading eigenvector turns by a right angle where the diagonal entries cross.
    return jnp.linalg.eigh(jnp.diag(jnp.stack([x, total({}, events)])))[1][0, 1] ** 2


def counted_in_a_loop(x, events):
    return jax.lax.while_loop(lambda n: n * x < total({}, events), lambda n: n + 1.0, 0.0)


HIDDEN = {
    "sort by key": (first_by_key, 1.0),
    "NaN guard": (guarded, 2.0),
    "NaN guard near 0": (guarded, 1e-7),
    "pole": (lambda x, e: e.sum(jnp.arctan(1 / (e.times - x))), 1.0),
    "sign by division": (lambda x, e: e.sum((e.times - x) / jnp.abs(e.times - x)), 1.0),
    "sign by a root": (lambda x, e: e.sum((e.times - x) * ((e.times - x) ** 2) ** -0.5), 1.0),
    "complex logarithm": (lambda x, e: e.sum(jnp.log(-1 + 1j * (e.times - x)).imag), 1.0),
    "eigenvector": (leading_vector, 2.0),
    "narrow float": (lambda x, e: e.sum((x + e.marks).astype(jnp.bfloat16).astype(float)), 100.0),
    "custom derivative": (lambda x, e: e.sum(straight_through(x * e.marks)), 1.0),
    "far in the tail": (lambda x, e: x + e.sum(e.marks > x), 30.0),
    "huge": (lambda x, e: x + e.sum(e.marks > x - 1e9), 1e9),
    "narrow window": (lambda x, e: x + e.sum(1e6 * (jnp.abs(e.times - x) < 1e-7) * e.times), 1.0),
    "loop": (counted_in_a_loop, 1.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HIDDEN)
def test_a_jump_of_any_kind_is_found(name):
    with flagged("autodiff cannot see"):
        assert not pathwise(*HIDDEN[name]).reliable


@pytest.mark.slow
def test_a_nan_guard_gets_the_right_value():
    model = mx.Model(mx.Poisson(1.0, 5.0), lambda p, events: guarded(p["d"], events))
    assert_covers(auto(model, {"d": 2.0}, identity)["d"], -np.exp(-(3**1.5)), 0.01)


CONTINUOUS = {
    "where": (lambda x, e: e.sum(jnp.where(e.marks > x, e.marks - x, 0.0)), 0.5, -3 * np.exp(-0.5)),
    "where, tiny": (lambda x, e: e.sum(jnp.where(e.marks > x, e.marks - x, 0.0)), 1e-9, -3.0),
    "sorted": (lambda x, e: x * jnp.sort(jnp.where(e.mask, e.marks, 0.0)).sum(), 1.0, 3.0),
    "ratio": (lambda x, e: e.sum(1 / (x + e.marks)), 1.0, -3 * (1 - np.e * special.exp1(1))),
    "softplus": (lambda x, e: e.sum(jax.nn.softplus(x * e.times)), 0.0, 2.25),
    "interp": (
        lambda x, e: e.sum(jnp.interp(x * e.times, np.arange(5.0), 2 * np.arange(5.0))),
        1.0,
        9.0,
    ),
    "a jump elsewhere": (lambda x, e: jnp.where(x > 0, x * total({}, e), 7.0), 1.0, 3.0),
    "logsumexp": (lambda x, e: jax.nn.logsumexp(jnp.stack([x + total({}, e), x])), 1.0, 1.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_choice_keeps_its_unbiased_estimate(name):
    functional, value, exact = CONTINUOUS[name]
    estimate = pathwise(functional, value)
    assert estimate.unbiased
    assert_covers(estimate, exact, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "payoff",
    [
        lambda f: jnp.arctan(1 / (f - 2)),
        lambda f: jnp.nan_to_num(1 + jnp.sqrt(f - 2)),
        lambda f: f + 1e9 * (jnp.abs(f - 2) < 1e-9),
        lambda f: f + (f > 1e4),
    ],
    ids=["pole", "NaN guard", "narrow band", "far away"],
)
def test_a_jump_in_the_payoff_is_found(payoff):
    with flagged("payoff has a step"):
        assert not pathwise(lambda x, events: x * total({}, events), 1.0, payoff).reliable


@pytest.mark.slow
@pytest.mark.parametrize("value", [0.6, 1e5])
def test_a_step_does_not_span_a_kink_that_rare_events_hide(value):
    """A second stair enters the horizon at a = 2/3, and the far slope is not the near one."""

    def stairs(params, events):
        return events.sum(jnp.floor((0.6 + params["x"] - value) * (events.times + 1)))

    estimate = auto(mx.Model(mx.Poisson(0.025, 2.0), stairs), {"x": value}, identity)["x"]
    assert_right(estimate, 0.025 / 0.6**2, precision=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("tau", "offset"), [(1e-8, 0.0), (1e-11, 0.0), (1e-5, 1e6)])
def test_a_skewed_smooth_slope_is_not_taken_for_a_staircase(tau, offset):
    """The correction adds E[N²] / 10 = 0.2, and the dead time takes away 0.1."""

    model = mx.Model(mx.Poisson(0.1, 10.0), lambda p, events: offset + corrected(p, events))
    assert_right(auto(model, {"theta": tau}, identity)["theta"], 0.1, precision=0.1)


def test_a_lattice_times_the_parameter_is_flagged():
    model = mx.Model(mx.Poisson(1.0, 10.0), lambda p, events: p["c"] * events.count)
    with flagged("lattice-valued"):
        assert not auto(model, {"c": 1.0}, mx.exceeds(12.5)).reliable
    with flagged("disagree"):
        assert not auto(model, {"c": 1.0}, mx.exceeds(12.0)).reliable


@pytest.mark.slow
def test_the_place_of_a_jump_in_the_intensity():
    def process(params):
        return mx.NonHomogeneousPoisson(lambda t: jnp.where(t < params["at"], 0.5, 2.0), 6.0)

    estimate = auto(mx.Model(process, lambda p, e: e.count), {"at": 4.0}, mx.exceeds(5))["at"]
    assert_right(estimate, -1.5 * stats.poisson(6).pmf(5))
