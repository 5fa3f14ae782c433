"""Projection along the event times, against laws that are known."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import DECAY, DICKMAN, assert_right, central, flagged, saturation

import malliax as mx

RUN = {"estimator": mx.Projection(), "paths": 20_000, "seed": 0}


def backlog(params, events):
    later = events.sum(events.marks) - jnp.cumsum(events.marks) + events.marks
    left = later - params["speed"] * (events.horizon - events.times)
    return jnp.max(jnp.where(events.mask, left, 0.0))


def waiting_tail(speed, u):
    """P(work > u) in an M/D/1 queue with unit jobs at rate 1, by Erlang's formula."""
    k, load = np.arange(int(u) + 1), 1 / speed
    terms = (
        (load * (k - u)) ** k * np.exp(-load * (k - u)) / [np.prod(np.arange(1, n + 1)) for n in k]
    )
    return 1 - (1 - load) * terms.sum()


@pytest.mark.slow
def test_a_queue_with_equal_jobs():
    levels, model = np.array([0.4, 1.7, 2.5]), mx.Model(mx.Poisson(1.0, 24.0), backlog)
    found = mx.sensitivity(model, {"speed": 2.5}, mx.exceeds(levels), **RUN)["speed"]
    assert "along the times" in found.method
    assert_right(found, [central(lambda x, u=u: waiting_tail(x, u), 2.5) for u in levels])


@pytest.mark.slow
@pytest.mark.parametrize("quasi_random", [False, True])
def test_a_curve_of_unit_shot_noise(quasi_random):
    model, rows = mx.Model(mx.Poisson(1.0, 40.0), saturation), DICKMAN[::4]
    payoff = mx.exceeds(rows["u"])
    found = mx.sensitivity(model, DECAY, payoff, **RUN, quasi_random=quasi_random)["decay"]
    assert "times of the last" in found.method
    assert_right(found, rows[DICKMAN.dtype.names[-1]])


def test_the_first_event_of_a_varying_intensity():
    process = mx.NonHomogeneousPoisson(lambda t: 0.5 + t, 3.0)
    model = mx.Model(process, lambda p, e: p["x"] * jnp.min(jnp.where(e.mask, e.times, 3.0)))
    found = mx.sensitivity(model, {"x": 1.0}, mx.exceeds(0.8), **RUN)["x"]
    assert_right(found, central(lambda x: np.exp(-0.4 / x - 0.32 / x**2), 1.0))


def test_raw_claims_are_unbiased_where_f_feels_the_times():
    def first_claim_discounted(params, events):
        return events.mask[0] * events.marks[0] * jnp.exp(-params["r"] * events.times[0])

    claims = np.array([1.0, 2.0, 5.0])
    model = mx.Model(mx.Poisson(1.0, 6.0, mx.Empirical(claims)), first_claim_discounted)
    found = mx.sensitivity(model, {"r": 0.5}, mx.exceeds(0.7), paths=20_000, seed=0)["r"]
    assert found.unbiased
    assert_right(found, central(lambda r: stats.expon.cdf(np.log(claims / 0.7) / r).mean(), 0.5))


def test_pulses_that_rise_and_fall_are_flagged():
    def kernel(params, time, mark):
        return (30.0 - time) * jnp.exp(-params["decay"] * (30.0 - time))

    with flagged("not monotone"):
        model = mx.Model(mx.Poisson(1.0, 30.0), mx.Additive(kernel))
        mx.sensitivity(model, DECAY, mx.exceeds(4.0), **RUN)


@pytest.mark.parametrize("background", [0.0, 1e-4])
def test_a_stream_that_is_nearly_silent_at_times_is_not_moved(background):
    rush = mx.NonHomogeneousPoisson(lambda t: jnp.where(abs(t - 20.5) < 0.5, 4.0, background), 24.0)
    model = mx.Model(mx.Streams({"rush": rush, "others": mx.Poisson(0.3, 24.0)}), saturation)
    with pytest.raises(ValueError, match="intensity varies gently"):
        mx.sensitivity(model, DECAY, mx.exceeds(2.2), **RUN)
