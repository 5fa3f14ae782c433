"""Two models never share a program, one model never needs two, and slips are refused."""

import contextlib
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from support import (
    EXPONENTIAL,
    ROOT,
    assert_right,
    compilations,
    identity,
    long,
    saturation,
    scanned_saturation,
    total,
)

import malliax as mx
from malliax._core.compiling.compiler import Compiled
from malliax._core.cpu.operations import fused_sums
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.paths.path import sum_over_events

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


@pytest.mark.slow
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
        return Problem.checked(Request(model, {}, identity, paths=2, seed=0)).setup.frozen_model


def test_custom_derivatives_are_keyed_by_what_they_compute():
    assert key_of(custom_double(2.0)) == key_of(custom_double(2.0)) != key_of(custom_double(3.0))
    mean_of(lambda p, e: e.sum(jax.nn.relu(e.marks - 1)))
    with compilations() as seen:
        mean_of(lambda p, e: e.sum(jax.nn.relu(e.marks - 1)))
    assert not seen


@pytest.mark.slow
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
            Request(
                mx.Model(CLAIMS, functional), {"decay": 0.5}, identity, wrt=None, paths=2, seed=0
            )
        )
    assert (problem.setup.separable, problem.facts.ordered) == (separable, ordered)


@pytest.mark.slow
def test_a_long_run_sorts_its_paths_by_count_and_stays_right():
    model = mx.Model(mx.Poisson(1.0, 30.0, dist.Gamma(0.5, 2.0)), total)
    estimate = mx.expectation(model, {}, lambda f: jnp.stack([f, f * f]), paths=300_001, seed=0)
    assert estimate.paths == 300_001
    assert_right(estimate, np.array([7.5, 7.5**2 + 30 * 0.75 / 4]), precision=0.002)


def test_models_that_differ_in_a_scatters_mode():
    def last_bin(mode):
        return lambda p, e: jnp.zeros(2).at[e.times.astype(int)].add(e.mask * e.marks, mode=mode)[1]

    assert_right(mean_of(last_bin("drop")), 1.0)
    assert_right(mean_of(last_bin("clip")), 2.0)


def test_a_program_in_float32_is_not_called_in_float64():
    process = mx.Hawkes(1, 0.5, 1.5, 5)
    expected = process.expected_events()
    assert_right(mean_of(lambda p, e: e.count, process), expected)


@pytest.mark.parametrize("caller_first", [False, long(True)])
def test_a_table_serves_the_caller_in_float32_too(caller_first):
    table = np.array([0.5, 0.25])
    own = jax.jit(lambda x: (x / table).sum())
    assert not caller_first or own(1.0) == 6
    assert_right(mean_of(lambda p, e: (total(p, e) / table).sum()), 18.0)
    assert own(1.0) == 6


def slope_of(function, payoff=identity):
    """∂/∂x at x = ½ of the mean of Σ function(x · mark), over 3 exponential marks a path."""
    model = mx.Model(CLAIMS, lambda p, e: e.sum(function(p["x"] * e.marks)))
    return mx.sensitivity(model, {"x": 0.5}, payoff, paths=40_000, seed=0)["x"]


def straight_through(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda x, dx: (function(*x), dx[0]))
    return wrapped


def straight_back(function):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (function(x), None), lambda _, g: (g,))
    return wrapped


def root_by(solver):
    """The root of y³ = x, as `solver(x)` finds it."""
    return lambda x: jax.lax.custom_root(
        lambda y: y**3 - x, x, lambda *_: solver(x), lambda g, y: y / g(jnp.ones_like(y))
    )


# E⌊x · mark⌋ = 1 / (exp(1/x) − 1).
FLOOR_SLOPE = 3 * 4 * np.exp(2) / np.expm1(2) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (straight_through(jnp.floor), FLOOR_SLOPE),
        (straight_back(jnp.floor), FLOOR_SLOPE),
        long(straight_through(lambda x: x * x), 6.0),
        long(straight_back(identity), 3.0),
        long(lambda x: root_by(lambda y: jnp.floor(y))(x + 1), FLOOR_SLOPE),
        long(lambda x: root_by(jnp.cbrt)((x + 1) ** 3), 3.0),
    ],
)
def test_a_custom_derivative_is_not_taken_on_trust(function, exact):
    assert_right(slope_of(function), exact)


def test_a_payoff_may_have_a_reverse_rule():
    assert_right(slope_of(identity, straight_back(lambda f: 2 * f)), 6.0)


@pytest.mark.slow
def test_many_sums_over_events_do_not_abort_the_compiler():
    def term(time, mark):
        return [mark * jnp.arange(12.0) + k for k in range(150)], time

    with jax.enable_x64(True):
        events = mx.Events(jnp.arange(4.0), jnp.ones(4), jnp.arange(4) < 3, jnp.array(4.0))
        vectors, times = Compiled(lambda x: sum_over_events(term, x))(events)
        singles = fused_sums([jnp.full(2, float(k)) for k in range(300)])
        vectors, times, singles = jax.device_get((vectors, times, singles))
    np.testing.assert_allclose(vectors, 3 * np.add.outer(np.arange(150), np.arange(12)))
    np.testing.assert_array_equal(singles, 2 * np.arange(300))
    assert times == 3


@contextlib.contextmanager
def globally_in_float64():
    jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", False)


@pytest.mark.slow
@pytest.mark.parametrize("printing", [False, long(True)])
def test_a_callback_under_differentiable_runs_or_is_refused(printing, capsys):
    seen = []

    def functional(params, events):
        if printing:
            jax.debug.print("scale {}", params["x"])
        else:
            jax.debug.callback(seen.append, params["x"])
        return params["x"] * total(params, events)

    def gradient():
        mean = mx.differentiable(
            mx.Model(CLAIMS, functional), identity, paths=500, params={"x": 1.0}
        )
        return jax.jit(jax.grad(mean))({"x": 0.25}, jax.random.key(0))["x"]

    with pytest.raises(ValueError, match=r"calls back to Python.*jax_enable_x64"):
        gradient()
    with globally_in_float64():
        # One path's sample has the variance 6.
        assert float(gradient()) == pytest.approx(3.0, abs=4 * np.sqrt(6 / 500))
        jax.effects_barrier()
    assert "scale 0.25" in capsys.readouterr().out if printing else 0.25 in map(float, seen)


@pytest.mark.long
def test_a_second_process_finds_every_program_in_the_persistent_cache(tmp_path):
    script = (
        "import malliax as mx; from support import *;"
        "mx.sensitivity(shot_noise(5.0, EXPONENTIAL), DECAY, mx.exceeds(1.0), paths=1000, seed=0)"
    )
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    entries = []
    for _ in range(2):
        command = [sys.executable, "-c", script]
        subprocess.run(command, env=os.environ | settings, cwd=ROOT / "tests", check=True)
        entries.append(len(list(tmp_path.iterdir())))
    assert entries[1] == entries[0] > 3
