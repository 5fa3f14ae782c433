"""Bad input is refused, by name, before any sampling."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from support import DECAY, EXPONENTIAL, saturation, shot_noise

import malliax as mx

PROCESS = mx.Poisson(1.0, 10.0)


def call(**changes):
    # So many paths that a check made after sampling would never be reached.
    arguments = {"model": shot_noise(10.0), "params": DECAY, "payoff": mx.exceeds(2.0)}
    return mx.sensitivity(**{**arguments, "paths": 10**12, "seed": 0, **changes})


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"paths": 1}, ValueError, "paths must be at least 2"),
        ({"paths": 2.5}, TypeError, "paths must be a whole number"),
        ({"seed": 0.5}, TypeError, "seed must be an int"),
        ({"wrt": "alpha"}, ValueError, "wrt names 'alpha'"),
        ({"params": {"alpha": 0.5}}, ValueError, "looks up 'decay'"),
        ({"params": {"decay": math.nan}}, ValueError, "must be finite"),
        ({"params": 0.5}, TypeError, "params must be a dict"),
        ({"payoff": 2.0}, TypeError, "payoff must be a function"),
        ({"payoff": lambda f: 1.0 if f > 2 else 0.0}, TypeError, "payoff uses a Python if"),
        ({"model": saturation}, TypeError, "model must be a Model"),
        ({"estimator": mx.Auto}, TypeError, "estimator must be an Estimator instance"),
        ({"executor": 4}, TypeError, "executor must be"),
        ({"target_stderr": 0}, ValueError, "target_stderr must be positive"),
        ({"model": shot_noise(1e4, rate=1e4)}, ValueError, "expected events a path"),
        ({"estimator": mx.Malliavin(mx.Marks())}, ValueError, "needs marks"),
        ({"estimator": mx.FiniteDifference({"rate": 0.1})}, ValueError, "step has no entry"),
    ],
)
def test_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        call(**changes)


@pytest.mark.parametrize(
    ("functional", "error", "message"),
    [
        (lambda p, e: np.sum(np.exp(-p["decay"] * e.times)), TypeError, "jax.numpy"),
        (lambda p, e: p["decay"] if e.count > 0 else 0.0, TypeError, "Python if"),
        (lambda p, e: math.exp(p["decay"]), TypeError, "as a Python number"),
        (lambda p, e: e.times[e.mask].sum(), TypeError, "boolean mask"),
        (lambda p, e: None, TypeError, "must return"),
        (lambda p, e: jnp.exp(-p["decay"] * e.times).sum(), ValueError, "padding"),
        (lambda p, e: p["decay"] * (e.horizon - e.times).sum(), ValueError, "padding"),
        (lambda p, e: p["decay"] * e.times.max(), ValueError, "padding"),
        (lambda p, e: saturation(p, e) / len(e.times), ValueError, "padding"),
    ],
)
def test_functionals(functional, error, message):
    with pytest.raises(error, match=message):
        call(model=mx.Model(PROCESS, functional))


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: mx.Poisson(-1.0, 1.0), ValueError, "rate must be zero or positive"),
        (lambda: mx.Poisson(math.inf, 1.0), ValueError, "rate must be finite"),
        (lambda: mx.Poisson(1.0, -1.0), ValueError, "horizon must be positive"),
        (lambda: mx.Poisson(1.0, math.nan), ValueError, "horizon must be finite"),
        (lambda: mx.Poisson(1.0, 1.0, marks="gamma"), TypeError, "marks must be a NumPyro"),
        (lambda: mx.TelegraphPoisson(1.0, 1.5, 1.0, 1.0), ValueError, "depth must lie"),
        (lambda: mx.Events.from_times([1.0, 3.0], 2.0), ValueError, "times must lie"),
        (lambda: mx.Events.from_times([1.0], 2.0, [1.0, 2.0]), ValueError, "marks needs a row"),
        (lambda: mx.Model(PROCESS, lambda p, t, mark: t), TypeError, r"Additive\(kernel\)"),
        (lambda: mx.Malliavin(lambda t: t), TypeError, r"function of \(t, horizon\)"),
        (lambda: mx.exceeds(math.nan), ValueError, "level u"),
        (lambda: mx.Malliavin(mx.Marks), TypeError, r"write Marks\(\)"),
        (lambda: mx.FiniteDifference(-0.1), ValueError, "step must be positive"),
        (lambda: mx.Joint(EXPONENTIAL.expand([2, 2])), TypeError, "Joint takes"),
    ],
)
def test_constructors(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_rate_that_params_make_negative():
    model = mx.Model(lambda p: mx.Poisson(p["decay"] - 1, 1.0), saturation)
    with pytest.raises(ValueError, match="rate must be zero or positive"):
        call(model=model)
