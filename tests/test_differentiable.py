"""E[h(F)] as a JAX function."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats
from support import DECAY, UNIT_SLOPE, shot_noise

import malliax as mx
from malliax.models import ShotNoise

KEY = jax.random.key(0)
COUNT = mx.Model(lambda p: mx.Poisson(p["rate"], 2.0), lambda p, events: events.count + p["shift"])
COUNT_PARAMS = {"rate": 1.0, "shift": 0.0}


@pytest.fixture(scope="module")
def count_tail():
    options = {"estimator": mx.LikelihoodRatio(), "params": COUNT_PARAMS, "wrt": "rate"}
    return mx.differentiable(COUNT, mx.exceeds([1.5, 2.5]), paths=50_000, **options)


@pytest.mark.long
def test_optax_finds_the_decay_for_a_given_tail():
    options = {"estimator": mx.Malliavin(controls=True), "params": DECAY}
    tail = mx.differentiable(shot_noise(30.0), mx.exceeds(2.0), paths=4_000, **options)
    optimiser = optax.sgd(0.05)

    @jax.jit
    def step(params, state, key):
        gradient = jax.grad(lambda p: (tail(p, key) - 0.3) ** 2)(params)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(params, updates), state

    params = {"decay": jnp.float32(0.5)}
    state = optimiser.init(params)
    for key in jax.random.split(KEY, 60):
        params, state = step(params, state, key)
    exact = optimize.brentq(lambda decay: ShotNoise(1.0, decay).tail(2.0) - 0.3, 0.3, 1.0)
    # The iterates settle with a standard deviation of 0.002.
    assert params["decay"] == pytest.approx(exact, abs=0.008)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_the_gradient_is_unbiased_when_the_first_call_is_traced(x64):
    tail = mx.differentiable(
        shot_noise(30.0), mx.exceeds(2.0), estimator=mx.Malliavin(), paths=2_001
    )
    gradients = jax.jit(jax.vmap(jax.grad(tail), (None, 0)))
    with jax.enable_x64(x64), pytest.warns(UserWarning, match="tuned and checked with 1"):
        slopes = gradients(DECAY, jax.random.split(KEY, 50))["decay"]
    assert slopes.dtype == (np.float64 if x64 else np.float32)
    assert abs(np.mean(np.array(slopes)) - UNIT_SLOPE) < 4 * stats.sem(np.array(slopes)) < 0.1


def test_jacfwd_and_vmap_over_parameters(count_tail):
    rates = np.array([0.5, 2.0])
    found = jax.vmap(jax.jacfwd(lambda r: count_tail({"rate": r, "shift": 0}, KEY)))(rates)
    # The score's variance is at most 2 / rate.
    np.testing.assert_allclose(
        found, 2 * stats.poisson.pmf([1, 2], 2 * rates[:, None]), atol=4 * 0.009
    )


@pytest.mark.parametrize(("rate", "message"), [(40.0, "max_events"), (-1.0, "valid range")])
def test_a_path_that_cannot_be_made_is_an_error_or_nan(count_tail, rate, message):
    params = {"rate": rate, "shift": 0.0}
    with pytest.raises(ValueError, match=message):
        count_tail(params, KEY)
    assert np.isnan(jax.jit(count_tail)(params, KEY)).all()


def test_derivatives_that_it_lacks_are_refused(count_tail):
    with pytest.raises(ValueError, match="no second derivatives"):
        jax.hessian(lambda rate: count_tail({"rate": rate, "shift": 0.0}, KEY))(1.0)
    with pytest.raises(ValueError, match="'shift' is differentiated"):
        jax.jacfwd(count_tail)(COUNT_PARAMS, KEY)


def test_an_invalid_estimator_is_refused_when_the_function_is_built():
    with pytest.raises(ValueError, match="payoff has a step"):
        mx.differentiable(
            shot_noise(5.0), mx.exceeds(2.0), estimator=mx.Pathwise(), paths=100, params=DECAY
        )


def test_a_fixed_number_stays_a_setting():
    model = mx.Model(lambda p: mx.Poisson(p["rate"], 1.0), lambda p, e: jnp.full(p["n"], e.count))
    params = {"rate": 2.0, "n": mx.Fixed(3)}
    mean = mx.differentiable(model, jnp.sum, paths=20_000, params=params)
    assert abs(mean(params, 0) - 6) < 4 * 3 * np.sqrt(2 / 20_000)
