"""`differentiable` and `hessian` do not rely on what holds only at the given parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats
from support import EXPONENTIAL, assert_right, compilations, identity, long, total

import malliax as mx
from malliax.engine.facts.admission import admit
from malliax.engine.facts.neighbours import with_neighbours
from malliax.engine.request.request import Request

TEN, COUNTS = mx.Poisson(1.0, 10.0, EXPONENTIAL), np.arange(1, 200)


def tail(mean, level):
    """P(S > level), for a Poisson sum S of Exp(1) claims."""
    return special.gammaincc(COUNTS, level) @ stats.poisson.pmf(COUNTS, mean)


def density(mean, level):
    return stats.gamma.pdf(level, COUNTS) @ stats.poisson.pmf(COUNTS, mean)


def assert_slope(function, params, name, exact, precision=0.03, compiled=True):
    """The gradient's mean over 12 keys. Under `jit` it must be right without tuning again."""
    gradient = jax.jit(jax.grad(function)) if compiled else jax.grad(function)
    slopes = np.array([gradient(params, key)[name] for key in range(12)], float)
    assert abs(slopes.mean() - exact) <= 4.5 * stats.sem(slopes), (slopes, exact)
    assert stats.sem(slopes) < precision * abs(exact)


def above_deductible(fee):
    def functional(params, events):
        excess = events.marks - params["x"]
        return events.sum(jnp.where(excess > 0, excess + fee(params), 0.0))

    return mx.Model(TEN, functional)


FEE = above_deductible(lambda params: params["fee"])
STOP_LOSS = mx.Model(TEN, lambda params, events: total(params, events) - params["x"])


def test_neighbours_end_every_coincidence_and_stay_in_range():
    def process(params):
        marks = mx.Joint(dist.Bernoulli(params["sure"]), dist.Categorical(params["shares"]))
        return mx.Poisson(params["rate"], 1000.0, marks)

    params = {"rate": 0.0, "sure": 1.0, "shares": np.array([0.0, 1.0]), "ties": np.ones(2), "h": 0}
    with jax.enable_x64(True):
        model = mx.Model(process, lambda params, events: events.count)
        problem = admit(Request(model, params, identity, wrt=None, paths=100, seed=0))
        first, second = with_neighbours(problem, params).neighbours
    for found in (first, second):
        assert 0 < found["rate"] * 1000 <= 4
        assert 0.9 < found["sure"] < 1
        assert found["shares"].min() > 0
        assert found["shares"].sum() == pytest.approx(1)
    assert first["h"] * second["h"] < 0
    assert np.diff(first["ties"]) * np.diff(second["ties"]) < 0


@pytest.mark.slow
def test_a_fee_of_zero_hides_no_jump_though_it_is_outside_wrt():
    mean = mx.differentiable(FEE, identity, paths=8192, params={"x": 1.0, "fee": 0.0}, wrt="x")

    def cost(params, key):
        return mean({**params, "fee": 0.5}, key)

    assert_slope(cost, {"x": 1.0}, "x", -15 / np.e)


@pytest.mark.slow
def test_a_mixed_derivative_at_a_fee_of_zero():
    result = mx.hessian(FEE, {"x": 1.0, "fee": 0.0}, jnp.square, paths=20_000, seed=0)
    assert_right(result["x", "fee"], -20 / np.e - 400 / np.e**2)


@pytest.mark.slow
def test_a_bonus_of_zero_hides_no_step_of_the_payoff():
    def payoff(params, value):
        return value + params["bonus"] * (value > 0)

    mean = mx.differentiable(STOP_LOSS, payoff, paths=8192, params={"x": 10.0, "bonus": 0.0})
    assert_slope(mean, {"x": 10.0, "bonus": 20.0}, "x", -1 - 20 * density(10, 10.0))


@pytest.mark.slow
@pytest.mark.parametrize("volatility", [0.5, long(-0.5)])
def test_a_volatility_of_zero_hides_no_coordinate(volatility):
    def price(params, events):
        return params["x"] + params["vol"] * events.latent + total(params, events)

    model = mx.Model(mx.Poisson(1.0, 1.0, EXPONENTIAL), price, latent=dist.Normal())
    digital = mx.differentiable(model, mx.exceeds(1.0), paths=8192, params={"x": 0.5, "vol": 0.0})
    bell = stats.norm(0.5, 0.5).pdf
    exact = bell(0) / np.e + integrate.quad(lambda s: density(1, s) * bell(s), 0, 20)[0]
    assert_slope(digital, {"x": 0.5, "vol": volatility}, "x", exact, 0.05)


@pytest.mark.slow
def test_a_rate_of_zero_is_a_start_like_any_other():
    model = mx.Model(lambda params: mx.Poisson(params["rate"], 5.0, EXPONENTIAL), total)
    square = mx.differentiable(model, jnp.square, paths=8192, params={"rate": 0.0})
    assert_slope(square, {"rate": 0.0}, "rate", 10.0)
    assert_slope(square, {"rate": 2.0}, "rate", 110.0)


@pytest.mark.slow
def test_a_jump_that_starts_far_from_the_tuning_point_is_found_by_the_call():
    model = above_deductible(lambda params: jnp.maximum(params["x"] - 1.5, 0.0))
    mean = mx.differentiable(model, identity, paths=8192, params={"x": 1.0})
    assert_slope(mean, {"x": 1.2}, "x", -10 * np.exp(-1.2))
    value, slopes = jax.jit(jax.value_and_grad(mean))({"x": 2.0}, 0)
    assert value == pytest.approx(15 * np.exp(-2), rel=0.05)
    assert np.isnan(slopes["x"])
    assert_slope(mean, {"x": 2.0}, "x", -5 * np.exp(-2), compiled=False)


@pytest.mark.slow
def test_a_named_estimator_serves_until_the_fee_moves():
    options = {"estimator": mx.Pathwise(), "params": {"x": 1.0, "fee": 0.0}}
    mean = mx.differentiable(FEE, identity, paths=4096, **options)
    assert_slope(mean, {"x": 2.0, "fee": 0.0}, "x", -10 * np.exp(-2))
    with pytest.raises(ValueError, match=r"has a jump.*autodiff cannot see"):
        jax.grad(mean)({"x": 1.0, "fee": 0.5}, 0)


@pytest.mark.slow
def test_a_call_in_the_far_tail_tunes_again_or_gives_nan():
    premium = mx.differentiable(STOP_LOSS, jax.nn.relu, paths=8192, params={"x": 12.0})
    before = float(premium({"x": 12.0}, 0))
    assert np.isnan(jax.jit(premium)({"x": 45.0}, 0))
    assert_slope(premium, {"x": 45.0}, "x", -tail(10, 45.0), compiled=False)
    with compilations() as compiled:
        assert float(premium({"x": 44.0}, 0)) > 0
        assert float(premium({"x": 12.0}, 0)) == before
    assert not compiled


@pytest.mark.slow
def test_a_small_batch_may_miss_a_common_event_and_stays_unbiased():
    premium = mx.differentiable(STOP_LOSS, jax.nn.relu, paths=128, params={"x": 10.0})
    keys = jax.random.split(jax.random.key(0), 400)
    gradients = jax.jit(jax.vmap(jax.grad(premium), (None, 0)))
    slopes = np.array(gradients({"x": 22.0}, keys)["x"])
    assert abs(slopes.mean() + tail(10, 22.0)) < 4 * stats.sem(slopes)
    assert np.isnan(gradients({"x": 45.0}, keys)["x"]).all()


def test_a_derivative_that_no_path_carries_is_not_given_as_zero():
    model = mx.Model(TEN, lambda p, events: p["share"] * jnp.minimum(total(p, events), p["cap"]))
    options = {"estimator": mx.Pathwise(), "params": {"share": 1.0, "cap": 12.0}}
    mean = jax.jit(jax.value_and_grad(mx.differentiable(model, identity, paths=4096, **options)))
    value, slopes = mean({"share": 1.0, "cap": 45.0}, 0)
    assert value == pytest.approx(10.0, abs=0.3)
    assert np.isnan(slopes["cap"])
    value, slopes = mean({"share": 0.0, "cap": 12.0}, 0)
    assert (value, slopes["cap"]) == (0, 0)


@pytest.mark.slow
def test_the_slacker_of_two_limits_has_a_derivative_of_zero():
    def served(params, events):
        return jnp.minimum(total(params, events), jnp.minimum(params["a"], params["b"]))

    options = {"estimator": mx.Pathwise(), "params": {"a": 10.0, "b": 10.0}}
    mean = mx.differentiable(mx.Model(TEN, served), identity, paths=4096, **options)
    assert_slope(mean, {"a": 12.0, "b": 10.0}, "b", tail(10, 10.0))
    assert jax.jit(jax.grad(mean))({"a": 12.0, "b": 10.0}, 0)["a"] == 0


@pytest.mark.slow
def test_a_projection_follows_the_marks_law_and_the_sign_of_a_hedge():
    def process(params):
        return mx.Poisson(1.0, 40.0, dist.Exponential(1 / params["unit"]))

    def position(params, events):
        return (
            total(params, events) / params["unit"] + params["hedge"] * events.latent - params["x"]
        )

    start = {"unit": 1.0, "hedge": 4.0, "x": 45.0}
    options = {"estimator": mx.Projection(), "params": start, "wrt": "x", "paths": 2048}
    model = mx.Model(process, position, latent=dist.Normal())
    chance = mx.differentiable(model, mx.exceeds(0.0), **options)

    def moved(params, key):
        return chance({"unit": 20.0, "hedge": -4.0, **params}, key)

    exact = integrate.quad(lambda s: density(40, s) * stats.norm.pdf(45 - s, 0, 4), 0, 100)[0]
    assert_slope(moved, {"x": 45.0}, "x", -exact, 0.01)
