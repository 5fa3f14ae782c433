"""Renewal arrivals, against counts whose laws are known and a queue simulated in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support import EXPONENTIAL, assert_right, central, identity, long

import malliax as mx

RUN = {"paths": 40_000, "seed": 0}


def counts(gaps, horizon=6.0):
    return mx.Model(lambda p: mx.Renewal(gaps(p), p.get("horizon", horizon)), lambda p, e: e.count)


def gamma(p):
    return dist.Gamma(p["shape"], p["rate"])


def above(count, shape, rate, horizon=6.0):
    """More than `count` events happen if the sum of one more gaps fits in the horizon."""
    return special.gammainc((count + 1) * shape, rate * horizon)


@pytest.mark.parametrize("shape", [2.0, long(0.6)])
def test_gamma_gaps_have_unbiased_derivatives(shape):
    params = {"shape": shape, "rate": shape, "horizon": 6.0}
    result = mx.sensitivity(counts(gamma), params, mx.exceeds(6), **RUN)
    assert_right(result.baseline, above(6, **params))
    for name, x in params.items():
        assert_right(result[name], central(lambda y, k=name: above(6, **params | {k: y}), x, 1e-4))
        assert result[name].unbiased


@pytest.mark.slow
def test_a_parameter_that_moves_the_support_gets_differences():
    def exact(p):
        return stats.gamma(6, scale=1 / p["rate"]).cdf(6.0 - 6 * p["dead"])

    params = {"dead": 0.5, "rate": 2.0}
    model = counts(lambda p: stats.expon(p["dead"], 1 / p["rate"]))
    result = mx.sensitivity(model, params, mx.exceeds(5), **RUN)
    for name, x in params.items():
        assert_right(result[name], central(lambda y, k=name: exact(params | {k: y}), x, 1e-4))
    assert result["rate"].unbiased
    assert not result["dead"].unbiased


@pytest.mark.slow
def test_gaps_with_atoms():
    model = counts(lambda p: mx.Empirical([1.0, 2.0], jnp.array([1 - p["long"], p["long"]])))
    result = mx.sensitivity(model, {"long": 0.3}, mx.exceeds(4), **RUN)
    assert_right(result["long"], central(lambda x: stats.binom(5, x).cdf(1), 0.3, 1e-4))


def test_equal_gaps_reach_the_horizon():
    assert set(mx.sample(counts(lambda p: 0.2, 0.6), {}, paths=10, seed=0)) == {3}


@pytest.mark.slow
def test_hyperexponential_gaps_beside_a_poisson_stream():
    def streams(p):
        phases = dist.Categorical(jnp.array([p["fast"], 1 - p["fast"]]))
        gaps = dist.MixtureSameFamily(phases, dist.Exponential(jnp.array([4.0, 0.5])))
        return mx.Streams({"a": mx.Renewal(gaps, 3.0), "b": mx.Poisson(2.0, 3.0)})

    def exact(fast):
        # The renewal density falls exponentially from its value at 0 to the mean rate.
        start, rate = 4 * fast + 0.5 * (1 - fast), 1 / (fast / 4 + (1 - fast) / 0.5)
        decay = 4 * (1 - fast) + 0.5 * fast
        return 6 * (3 * rate - (start - rate) * np.expm1(-3 * decay) / decay)

    model = mx.Model(streams, lambda p, e: e["a"].count * e["b"].count)
    result = mx.sensitivity(model, {"fast": 0.6}, identity, **RUN)
    assert_right(result.baseline, exact(0.6))
    assert_right(result["fast"], central(exact, 0.6, 1e-4))
    assert result["fast"].unbiased


@pytest.mark.slow
def test_a_rare_count():
    params = {"shape": 2.0, "rate": 2.0}
    result = mx.sensitivity(counts(gamma), params, mx.exceeds(16), wrt="rate", **RUN)
    assert_right(result.baseline, above(16, **params), 0.05)
    assert_right(result["rate"], central(lambda x: above(16, 2.0, x), 2.0, 1e-4), 0.05)


@pytest.mark.long
def test_second_derivatives_in_the_shape_on_quasi_random_paths():
    params = {"shape": 2.0, "rate": 2.0}
    found = mx.hessian(counts(gamma), params, mx.exceeds(3), wrt="shape", quasi_random=True, **RUN)
    exact = np.diff(above(3, 2.0 + 1e-3 * np.arange(-1, 2), 2.0), 2)[0] / 1e-6
    assert_right(found["shape", "shape"], exact)


@pytest.mark.parametrize("shape", [pytest.param(1.5, marks=pytest.mark.slow), long(0.6)])
def test_a_threshold_on_a_shot_noise_moves_the_times(shape):
    generator = np.random.default_rng(0)
    times = np.cumsum(generator.weibull(shape, (500_000, 30)), axis=1)
    sizes = 1 + 3 * (generator.random(times.shape) < 0.3)

    def chance(decay):
        return np.sum(sizes * np.exp(-decay * np.abs(4 - times)), axis=1, where=times < 4) > 4.5

    def level(p, e):
        return e.sum(e.marks * jnp.exp(-p["decay"] * (e.horizon - e.times)))

    pulses = mx.Renewal(dist.Weibull(1.0, shape), 4.0, mx.Empirical([1.0, 4.0], [0.7, 0.3]))
    work = mx.Model(pulses, level), {"decay": 0.6}, mx.exceeds(4.5)
    found = mx.sensitivity(*work, paths=100_000, seed=1)["decay"]
    slopes = (1.0 * chance(0.61) - chance(0.59)) / 0.02
    assert found.reliable
    # No weight is valid for a density with a pole.
    assert found.unbiased == (shape > 1)
    assert abs(found.value - slopes.mean()) < 4 * np.hypot(found.stderr, stats.sem(slopes))


@pytest.mark.parametrize(
    ("gaps", "message"),
    [(dist.Normal(1.0, 1.0), "negative"), (EXPONENTIAL.expand([2]), "one number"), (0.0, "limit")],
)
def test_gaps_that_are_no_waiting_times_are_refused(gaps, message):
    with pytest.raises(ValueError, match=message):
        mx.sample(counts(lambda p: gaps), {}, paths=10, seed=0)


class Rayleigh(dist.Distribution):
    arg_constraints = {"scale": dist.constraints.positive}  # noqa: RUF012
    support = dist.constraints.positive

    def __init__(self, scale):
        self.scale = scale
        super().__init__()

    def sample(self, key, sample_shape=()):
        return self.scale * jnp.sqrt(jax.random.exponential(key, sample_shape))

    def log_prob(self, value):
        return jnp.log(2 * value / self.scale**2) - (value / self.scale) ** 2


@pytest.mark.slow
def test_gaps_of_the_users_own_class():
    """There is an event unless the first gap outlasts the horizon."""
    model = counts(lambda p: Rayleigh(p["scale"]), horizon=1.0)
    result = mx.sensitivity(model, {"scale": 1.0}, mx.exceeds(0), **RUN)
    assert_right(result.baseline, 1 - np.exp(-1))
    assert_right(result["scale"], -2 * np.exp(-1))
