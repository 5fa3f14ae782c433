"""Two models never share a program, one model never needs two, and slips are refused."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from support import (
    EXPONENTIAL,
    assert_right,
    compilations,
    identity,
    saturation,
    scanned_saturation,
    total,
)

import malliax as mx
from malliax.request.problem import Problem

CLAIMS = mx.Poisson(1.0, 3.0, EXPONENTIAL)


def mean_of(functional, process=CLAIMS, **options):
    return mx.expectation(
        mx.Model(process, functional), {}, identity, paths=4000, seed=0, **options
    )


def test_functionals_that_differ_only_at_their_real_width():
    for k in (20, 50):
        estimate = mean_of(
            lambda p, e, k=k: jnp.sort(jnp.where(e.mask, e.marks, 0.0))[-k:].sum(),
            mx.Poisson(1.0, 100.0, EXPONENTIAL),
        )
        # The largest marks are log(100 / Γⱼ), for the arrival times Γⱼ of a unit process.
        assert_right(
            estimate, np.sum(np.log(100) - jax.scipy.special.digamma(np.arange(1.0, k + 1)))
        )


def test_a_redefined_density_is_seen():
    def score_mean(power):
        class Own(dist.Distribution):
            support = dist.constraints.nonnegative_integer

            def __init__(self, rate):
                self.rate = rate
                super().__init__()

            def sample(self, key, sample_shape=()):
                return dist.Poisson(self.rate).sample(key, sample_shape)

            def log_prob(self, value):
                # The added term is 0 at a rate of 2, where it still changes the score.
                return dist.Poisson(self.rate).log_prob(value) + power * (self.rate - 2) * (
                    value - 2
                )

        model = mx.Model(lambda p: mx.Poisson(1.0, 3.0, Own(p["rate"])), total)
        work = {"estimator": mx.LikelihoodRatio(), "paths": 20_000, "seed": 0}
        return mx.sensitivity(model, {"rate": 2.0}, identity, **work)["rate"]

    assert_right(score_mean(0.0), 3.0)
    assert_right(score_mean(0.5), 6.0)


def custom_double(slope):
    double = jax.custom_jvp(lambda x: 2 * x)
    double.defjvp(lambda primals, tangents: (2 * primals[0], slope * tangents[0]))
    return double


def key_of(function):
    model = mx.Model(CLAIMS, lambda p, e: e.sum(function(e.marks - 1)))
    with jax.enable_x64(True):
        return Problem.checked(model, {}, identity, wrt=False, paths=2, seed=0).setup.frozen_model


def test_custom_derivatives_are_keyed_by_what_they_compute():
    assert key_of(custom_double(2.0)) == key_of(custom_double(2.0)) != key_of(custom_double(3.0))
    mean_of(lambda p, e: e.sum(jax.nn.relu(e.marks - 1)))
    with compilations() as seen:
        mean_of(lambda p, e: e.sum(jax.nn.relu(e.marks - 1)))
    assert not seen


def test_a_worker_with_another_global_raises(tmp_path, monkeypatch):
    (tmp_path / "users_model.py").write_text(
        "SIZE = 1.0\ndef count(p, e):\n    return SIZE * e.count\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    module = __import__("users_model")
    monkeypatch.setitem(sys.modules, "users_model", module)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_right(mean_of(module.count, executor=pool), 3.0)
        module.SIZE = 2.0
        with pytest.raises(ValueError, match="worker would compute a different model"):
            mean_of(module.count, executor=pool)


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "functional",
    [
        mx.Additive(lambda p, t, x: GENERATOR.exponential()),
        lambda p, e: e.sum(GENERATOR.random(e.times.shape)),
        lambda p, e: e.sum(jax.random.normal(jax.random.key(0), e.times.shape)),
    ],
)
def test_a_function_that_draws_its_own_numbers_is_refused(functional):
    with pytest.raises(ValueError, match=r"draws its own random numbers.*Joint.*latent="):
        mean_of(functional)


def test_a_callback_in_float64_is_refused_with_the_remedy():
    def functional(params, events):
        return jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct((), float), total(params, events))

    with pytest.raises(TypeError, match="jax_enable_x64"):
        mean_of(functional)


@pytest.mark.parametrize(
    ("functional", "separable", "ordered"),
    [
        (saturation, True, False),
        (lambda p, e: 2 * (e.mask @ jnp.sin(e.times)) - p["decay"] + e.count, True, False),
        (lambda p, e: e.sum(jnp.array([1.0, 2.0, 4.0])[e.times.astype(int)]), True, False),
        (lambda p, e: saturation(p, e) ** 2, False, False),
        (lambda p, e: total(p, e) * e.count, False, False),
        (lambda p, e: e.sum(e.marks / (1 + total(p, e))), False, False),
        (lambda p, e: jnp.where(e.mask, e.marks, 0.0).max(), False, False),
        (scanned_saturation, False, True),
        (lambda p, e: e.sum(jnp.cumsum(e.marks)), False, True),
        (lambda p, e: e.sum(e.times * jnp.arange(len(e.times))), False, True),
        (lambda p, e: e.sum(e.times * np.arange(len(e.times))), False, True),
        (lambda p, e: e.sum(jnp.diff(e.times, prepend=0.0)), False, True),
        (lambda p, e: jnp.where(e.mask[0], e.times[0], 0.0), False, True),
    ],
)
def test_a_sum_over_events_is_recognised(functional, separable, ordered):
    with jax.enable_x64(True):
        problem = Problem.checked(
            mx.Model(CLAIMS, functional), {"decay": 0.5}, identity, wrt=None, paths=2, seed=0
        )
    assert (problem.setup.separable, problem.ordered) == (separable, ordered)


def test_a_long_run_sorts_its_paths_by_count_and_stays_right():
    model = mx.Model(mx.Poisson(1.0, 30.0, dist.Gamma(0.5, 2.0)), total)
    estimate = mx.expectation(model, {}, lambda f: jnp.stack([f, f * f]), paths=300_001, seed=0)
    assert estimate.paths == 300_001
    assert_right(estimate, np.array([7.5, 7.5**2 + 30 * 0.75 / 4]), precision=0.002)
