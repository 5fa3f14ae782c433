"""Time-varying and doubly stochastic arrivals."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import DECAY, assert_right, flagged, saturation, shot_noise

import malliax as mx
from malliax.models import AdditiveLaw

PULSES = shot_noise(6.0).functional


def count(params, events):
    return events.count


@pytest.mark.slow
def test_the_weight_has_the_intensitys_term():
    def process(params):
        return mx.NonHomogeneousPoisson(lambda t: jnp.exp(params["growth"] * (t - 3)), 6.0)

    model, params = mx.Model(process, PULSES), {"decay": 0.5, "growth": 0.4}
    for name, estimate in mx.sensitivity(
        model, params, mx.exceeds(2.0), paths=100_000, seed=0
    ).items():
        up, down = (
            AdditiveLaw(model, {**params, name: params[name] + h}).tail(2.0)
            for h in (0.005, -0.005)
        )
        assert_right(estimate, (up - down) / 0.01)


@pytest.mark.slow
def test_an_intensity_with_a_jump_is_right_or_flagged():
    def process(params):
        return mx.NonHomogeneousPoisson(
            lambda t: jnp.where(t < params["at"], params["low"], 2.0), 6.0
        )

    params = {"decay": 0.5, "low": 0.5, "at": 4.0}
    with flagged("jumps"):
        result = mx.sensitivity(
            mx.Model(process, PULSES),
            params,
            lambda f: f,
            estimator=mx.Malliavin(),
            paths=100_000,
            seed=0,
        )
    assert_right(result["low"], 2 * (np.exp(-1) - np.exp(-3)), precision=0.1)
    assert not result["at"].reliable
    assert not result["decay"].reliable


@pytest.mark.parametrize(
    ("process", "message"),
    [
        (mx.NonHomogeneousPoisson(jnp.sin, 6.0), "not negative"),
        (mx.NonHomogeneousPoisson(lambda t: t, 6.0, bound=5.0), "exceeds bound"),
        # A dip between two points of the grid.
        (mx.NonHomogeneousPoisson(lambda t: 1 - 9 * (abs(t - 0.5) < 0.01), 4096.0), "not negative"),
    ],
)
def test_an_intensity_out_of_bounds_is_an_error(process, message):
    with pytest.raises(ValueError, match=message):
        mx.expectation(mx.Model(process, count), {}, lambda n: n, paths=1000, seed=0)


@pytest.mark.slow
def test_weights_allow_for_the_telegraph_signal():
    """Var F = λ / (2a) + λ²α² / (a (a + 2ν)), whose second term a Poisson weight would miss."""
    rate, depth, nu = 1.0, 0.9, 0.3

    def second_moment(a):
        return (rate / a) ** 2 + rate / (2 * a) + (rate * depth) ** 2 / (a * (a + 2 * nu))

    model = mx.Model(mx.TelegraphPoisson(rate, depth, nu, 20.0), saturation)
    estimator = mx.Malliavin(lambda t, horizon: t**4)
    result = mx.sensitivity(model, DECAY, jnp.square, estimator=estimator, paths=100_000, seed=0)
    assert_right(result["decay"], (second_moment(0.5001) - second_moment(0.4999)) / 2e-4, 0.02)
