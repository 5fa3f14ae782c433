"""Intensities with an integrable pole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support import assert_right, auto, central, identity, long

import malliax as mx
from malliax._core.precision import in_float64
from malliax.engine.request.sizes import resolved


def count(params, events):
    return events.count


def power_law(params):
    return mx.NonHomogeneousPoisson(lambda t: params["b"] * t ** (params["b"] - 1), 10.0)


#: The intensity on [0, 10], and its integral from 0.
POLES = {
    "strong": (lambda t: 0.1 * t**-0.9, lambda t: t**0.1),
    "logarithm": (lambda t: -jnp.log(t / 10), lambda t: t - t * np.log(t / 10)),
    "both ends": (
        lambda t: 1 / jnp.sqrt(t * (10 - t)),
        lambda t: np.pi * special.betainc(0.5, 0.5, t / 10),
    ),
    "inside": (
        lambda t: 0.2 + jnp.where(t > 3.3, (t - 3.3) ** -0.5, 0.0),
        lambda t: 0.2 * t + 2 * np.sqrt(np.maximum(t - 3.3, 0.0)),
    ),
    "beside the grid": (
        lambda t: jnp.abs(t - 2.5 - 4e-16) ** -0.5,
        lambda t: 2 * (np.sqrt(2.5) + np.sign(t - 2.5) * np.sqrt(np.abs(t - 2.5))),
    ),
    "none": (lambda t: 3 / (1 + t), lambda t: 3 * np.log1p(t)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", POLES)
def test_the_times_follow_the_intensity(name):
    (intensity, integral), times = POLES[name], np.array([1e-7, 1.0, 3.3, 3.301, 9.999, 10.0])
    process = mx.NonHomogeneousPoisson(intensity, 10.0)
    model = mx.Model(process, lambda p, e: e.sum(e.times[:, None] <= times))
    sized = in_float64(resolved)(model, {}).process
    assert sized.expected_events() == pytest.approx(integral(10.0), 0.01)
    found = np.diff(mx.sample(model, {}, paths=50_000, seed=0).sum(axis=0), prepend=0.0)
    exact = 50_000 * np.diff(integral(times), prepend=0.0)
    assert np.all(np.abs(found - exact) < 4 * np.sqrt(exact) + 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("b", "estimator"),
    [
        *((0.7, mx.Auto()), (0.15, mx.AddOnePoint()), (0.15, mx.LikelihoodRatio())),
        *(long(1.0, mx.FiniteDifference()), long(0.3, mx.Auto())),
    ],
)
def test_the_power_law_of_reliability_growth(b, estimator):
    level, model = int(10**b), mx.Model(power_law, count)
    result = mx.sensitivity(
        model, {"b": b}, mx.exceeds(level), estimator=estimator, paths=50_000, seed=0
    )
    assert_right(result.baseline, stats.poisson.sf(level, 10**b))
    assert_right(result["b"], central(lambda x: stats.poisson.sf(level, 10**x), b, 1e-4))


@pytest.mark.long
def test_a_rare_count_and_a_parameter_that_makes_the_pole():
    model = mx.Model(power_law, count)
    exact = central(lambda x: stats.poisson.sf(20, 10**x), 0.7, 1e-5)
    assert_right(auto(model, {"b": 0.7}, mx.exceeds(20))["b"], exact)
    mean = mx.differentiable(model, identity, paths=20_000, params={"b": 1.1})
    slope = jax.jit(jax.grad(mean))
    found = [slope({"b": 0.5}, key)["b"] for key in range(40)]
    assert abs(np.mean(found) - 10**0.5 * np.log(10)) < 4 * stats.sem(found) < 0.4


@pytest.mark.slow
def test_a_pole_in_one_of_several_streams():
    def process(params):
        return mx.Streams({"steady": mx.Poisson(0.3, 10.0), "early": power_law(params)})

    def ordered_count(params, events):
        is_sorted = jnp.all((jnp.diff(events.times) >= 0) | ~events.mask[1:])
        return jnp.where(is_sorted, events["early"].count, jnp.nan)

    model, added = mx.Model(process, ordered_count), mx.AddOnePoint()
    result = mx.sensitivity(model, {"b": 0.2}, identity, estimator=added, paths=50_000, seed=0)
    assert_right(result["b"], 10**0.2 * np.log(10))


@pytest.mark.long
def test_a_step_in_a_function_of_the_times():
    first = mx.Model(
        lambda p: power_law({"b": 0.4}),
        lambda p, e: p["c"] * jnp.min(jnp.where(e.mask, e.times, 10.0)),
    )
    exact = central(lambda c: np.exp(-((0.5 / c) ** 0.4)), 1.0, 1e-4)
    assert_right(auto(first, {"c": 1.0}, mx.exceeds(0.5))["c"], exact)


@pytest.mark.parametrize(
    ("intensity", "message"),
    [
        (lambda t: 1 / t, "pole at t = 0 "),
        (lambda t: jnp.abs(t - 4.0) ** -0.9, "pole at t = 4 "),
        (lambda t: t**-0.5 - 0.5, "not negative"),
        (lambda t: (t - 1) ** -0.5, "finite"),
    ],
)
def test_what_cannot_be_sampled_is_refused(intensity, message):
    with pytest.raises(ValueError, match=message):
        mx.sample(mx.Model(mx.NonHomogeneousPoisson(intensity, 10.0), count), {}, paths=9, seed=0)
