"""Second derivatives, against exact laws."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import EXPONENTIAL, assert_covers, assert_right, identity, saturation, total
from test_rare_events import SCALED, SUM, sum_tail

import malliax as mx
from benchmarks import second_order
from benchmarks.race_models import registered


def second(function, params, a, b, step=1e-3):
    def at(i, j):
        moved = {**params, a: params[a] + i * step}
        return function(**{**moved, b: moved[b] + j * step})

    return (at(1, 1) - at(1, -1) - at(-1, 1) + at(-1, -1)) / (4 * step**2)


def hessian(model, params, payoff, paths=40_000, **options):
    return mx.hessian(model, params, payoff, paths=paths, seed=0, **options)


@pytest.mark.slow
def test_shot_noise_in_the_parameters_of_f_and_of_the_law():
    def process(params):
        return mx.Poisson(params["rate"], 30.0, dist.Exponential(params["mu"]))

    def tail(decay, rate, mu):
        return stats.gamma(rate / decay, scale=1 / mu).sf([1.0, 3.0])

    params = {"decay": 0.5, "rate": 1.0, "mu": 1.0}
    result = hessian(mx.Model(process, saturation), params, mx.exceeds([1.0, 3.0]), 100_000)
    for a, b in result:
        assert result[a, b].unbiased
        assert_covers(result[a, b], second(tail, params, a, b), 0.15)
        assert np.array_equal(result[a, b].value, result[b, a].value)
    assert_right(result.baseline, tail(**params))
    assert len(result.to_records()) == 12


@pytest.mark.slow
def test_a_digital_gamma():
    def price(params, events):
        return params["spot"] * jnp.exp(0.25 * events.latent + total(params, events))

    def exact(spot, rate):
        return np.exp(-rate) * second_order.jump_diffusion_tail(0.25, -np.log(spot) - 0.25**2 / 2)

    jumps, params = mx.Poisson(2.0, 1.0, dist.Normal(-0.1, 0.15)), {"spot": 1.0, "rate": 0.05}
    model = mx.Model(jumps, price, latent=dist.Normal())
    result = hessian(model, params, lambda p, f: jnp.exp(-p["rate"]) * (f > 1))
    for pair in result:
        assert result[pair].unbiased
        assert_right(result[pair], second(exact, params, *pair))


@pytest.mark.long
def test_ruin_takes_differences_across_its_kinks():
    estimate = second_order.ours("Ruin", 30_000, seed=0)
    assert not estimate.unbiased
    assert_right(estimate, second_order.exact("Ruin"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "payoff",
    [lambda f: jnp.maximum(f - 25, 0.0), lambda f: jnp.linalg.norm(f[None] - 25) / 2],
    ids=["maximum", "root of a square"],
)
def test_the_kink_of_a_payoff_is_not_missed(payoff):
    """Autodiff twice would give 0."""
    result = hessian(SCALED, SUM, payoff, wrt="scale")
    density = (sum_tail(20, 24.99) - sum_tail(20, 25.01)) / 0.02
    assert_right(result["scale", "scale"], 25**2 * density)


def test_arrays_take_the_payoffs_shape_and_then_each_parameters():
    model = mx.Model(
        lambda params: mx.Poisson(params["rate"], 2.0),
        lambda params, events: events.count * (params["w"] @ np.array([1.0, 2.0, 3.0])) ** 2,
    )
    params, slopes = {"w": np.array([1.0, 0.0, 0.0]), "rate": 1.5}, np.array([1.0, 2.0, 3.0])
    result = hessian(model, params, lambda f: jnp.stack([f, -f]))
    assert_right(result["w", "w"], np.multiply.outer([6, -6], np.outer(slopes, slopes)))
    assert_right(result["rate", "w"], np.outer([4, -4], slopes))
    assert_covers(result["rate", "rate"], np.zeros(2), 0.1)


def test_a_smooth_payoff_is_differentiated_twice_and_a_linear_one_gives_an_exact_zero():
    linear = hessian(SCALED, SUM, identity)
    assert linear["scale", "scale"].method.startswith("pathwise")
    assert (linear["scale", "scale"].value, linear["scale", "scale"].reliable) == (0, True)
    assert_right(linear["rate", "scale"], 1.0)


def test_a_curvature_that_no_path_meets_is_flagged():
    def functional(params, events):
        return params["c"] * events.count + params["c"] ** 2 * (events.count > 14)

    with pytest.warns(mx.ReliabilityWarning, match="Every path gave the same sample"):
        hessian(mx.Model(mx.Poisson(1.0, 1.0), functional), {"c": 1.0}, identity, 2000)


@pytest.mark.slow
def test_a_dead_time():
    result = hessian(
        mx.Model(mx.Poisson(1.0, 10.0), registered), {"theta": 0.3}, mx.exceeds(7.5), 200_000
    )
    exact = second(
        lambda theta: stats.gamma(8).cdf(10 - 7 * theta), {"theta": 0.3}, "theta", "theta"
    )
    assert_covers(result["theta", "theta"], exact, 0.6)


@pytest.mark.long
def test_a_rare_event():
    exact = second(lambda rate, scale: sum_tail(rate, 60 / scale), SUM, "scale", "scale", 1e-4)
    assert_right(hessian(SCALED, SUM, mx.exceeds(60.0), wrt="scale")["scale", "scale"], exact, 0.1)


def tiny_rate(functional):
    return mx.Model(lambda params: mx.Poisson(params["rate"], 1.0, EXPONENTIAL), functional)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "precision"), [(3.0, 0.05), (12.0, 0.15)])
def test_a_tiny_rate(level, precision):
    result = hessian(tiny_rate(total), {"rate": 1e-5}, mx.exceeds(level))
    exact = stats.gamma(2).sf(level) - 2 * stats.gamma(1).sf(level)
    assert_right(result["rate", "rate"], exact, precision)


@pytest.mark.slow
def test_a_tiny_rate_beside_a_parameter_that_needs_differences():
    model = tiny_rate(lambda params, events: events.sum(jnp.minimum(events.marks, params["cap"])))
    result = hessian(model, {"rate": 1e-5, "cap": 2.0}, jnp.square)
    assert_right(result["rate", "rate"], 2 * np.expm1(-2.0) ** 2)
    assert_right(result["rate", "cap"], 4 * np.exp(-2.0))


def test_a_rate_that_is_not_linear_in_its_parameter():
    model = mx.Model(lambda params: mx.Poisson(params["x"] ** 2, 1.0), lambda p, e: e.count)
    # E[N²] = x² + x⁴.
    assert_right(hessian(model, {"x": 0.3}, jnp.square)["x", "x"], 2 + 12 * 0.3**2)


def test_what_has_no_second_derivative_here_is_refused():
    with pytest.raises(TypeError, match="cannot be a Quantile"):
        hessian(SCALED, SUM, mx.Quantile(0.5))
    mean = mx.differentiable(SCALED, identity, paths=1000, params=SUM, wrt="scale")
    with pytest.raises(ValueError, match=r"malliax\.hessian"):
        jax.hessian(lambda x: mean({**SUM, "scale": x}, 0))(1.0)
