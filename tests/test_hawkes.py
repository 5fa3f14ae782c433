"""Self-exciting arrivals, against their closed forms and their generating function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate
from support import EXPONENTIAL, assert_right, auto, central, identity

import malliax as mx

HORIZON, PARAMS = 5.0, {"rate": 1.0, "excitation": 0.9, "decay": 1.5}
NAMES = tuple(PARAMS)
COUNTER = mx.Model(lambda p: mx.Hawkes(*(p[x] for x in NAMES), HORIZON), lambda p, e: e.count)


def mean_count(rate, excitation, decay):
    def intensity(t):
        return rate * (
            1 + excitation * integrate.quad(lambda s: np.exp((excitation - decay) * s), 0, t)[0]
        )

    return integrate.quad(intensity, 0, HORIZON)[0]


def count_law(rate, excitation, decay, size=256):
    """E[z^N] = exp(rate ∫ (z exp(y) − 1)), where y′ = excitation (z exp(y) − 1) − decay y."""
    z = np.exp(-2j * np.pi * np.arange(size) / size)

    def slopes(_, state):
        child = z * np.exp(state[:size]) - 1
        return np.append(excitation * child - decay * state[:size], rate * child)

    end = integrate.solve_ivp(
        slopes, (0, HORIZON), np.zeros(2 * size, complex), rtol=1e-11, atol=1e-13
    )
    return np.fft.ifft(np.exp(end.y[size:, -1])).real


def slope(function, name):
    return central(lambda x: function(**{**PARAMS, name: x}), PARAMS[name], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("excitation", [0.0, 1.5, 1.8], ids=["Poisson", "critical", "explosive"])
def test_the_mean_count(excitation):
    params = {**PARAMS, "excitation": excitation}
    estimate = mx.expectation(COUNTER, params, identity, paths=20_000, seed=0)
    assert_right(estimate, mean_count(**params), 0.01)


@pytest.mark.slow
def test_the_law_of_the_count_and_its_derivatives():
    levels = np.array([3, 9, 20])

    def tail(**params):
        return 1 - count_law(**params).cumsum()[levels]

    result = auto(COUNTER, PARAMS, mx.exceeds(levels), 50_000)
    assert_right(result.baseline, tail(**PARAMS))
    for name in NAMES:
        assert result[name].unbiased
        assert_right(result[name], slope(tail, name))


def test_a_parameter_of_f_with_marks():
    model = mx.Model(
        mx.Hawkes(*PARAMS.values(), HORIZON, EXPONENTIAL), lambda p, e: p["c"] * e.sum(e.marks)
    )
    n = np.arange(1, 256)
    density = count_law(**PARAMS)[1:] @ np.exp(
        (n - 1) * np.log(12) - 12 - np.cumsum(np.log(np.maximum(n - 1, 1)))
    )
    estimate = auto(model, {"c": 1.0}, mx.exceeds(12.0), 20_000)["c"]
    assert estimate.unbiased
    assert_right(estimate, 12 * density)


@pytest.mark.slow
def test_a_weight_in_time_has_the_excitations_term():
    def level(params, events):
        return events.sum(jnp.exp(-params["fading"] * (events.horizon - events.times)))

    model, payoff = mx.Model(mx.Hawkes(2.0, 0.9, 1.5, HORIZON), level), lambda f: jnp.tanh(f / 5)
    estimators = {"weight": mx.Malliavin(controls=True), "pathwise": mx.Pathwise()}
    found = mx.compare(model, {"fading": 0.5}, payoff, estimators=estimators, paths=20_000, seed=0)
    weight, pathwise = (x["fading"] for x in found.values())
    assert weight.reliable
    assert abs(weight.value - pathwise.value) < 4 * np.hypot(weight.stderr, pathwise.stderr) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("common", [True, False])
def test_differences(common):
    estimator = mx.FiniteDifference(0.05, common_random_numbers=common)
    result = mx.sensitivity(
        COUNTER, PARAMS, identity, wrt="excitation", estimator=estimator, paths=20_000, seed=0
    )
    assert_right(result["excitation"], slope(mean_count, "excitation"), 0.08)


@pytest.mark.slow
def test_a_rare_count():
    estimate = mx.expectation(COUNTER, PARAMS, mx.exceeds(85), paths=20_000, seed=0)
    assert_right(estimate, count_law(**PARAMS)[86:].sum(), 0.1)
    assert estimate.value < 1e-5


@pytest.mark.slow
def test_inside_grad():
    mean = mx.differentiable(COUNTER, identity, paths=20_000, params=PARAMS, wrt="rate")
    value, gradient = jax.value_and_grad(lambda x: mean({**PARAMS, "rate": x}, 0))(1.2)
    # The relative errors are about 0.5% and 2%.
    assert value == pytest.approx(1.2 * mean_count(**PARAMS), rel=0.02)
    assert gradient == pytest.approx(mean_count(**PARAMS), rel=0.08)


def test_too_many_events_are_refused_at_once():
    with pytest.raises(ValueError, match=r"limit of 1,000,000.*excitation"):
        mx.expectation(COUNTER, {**PARAMS, "excitation": 6.0}, identity, paths=10**9, seed=0)
    with pytest.raises(ValueError, match="decay must be positive"):
        mx.Hawkes(1.0, 0.5, 0.0, 1.0)
