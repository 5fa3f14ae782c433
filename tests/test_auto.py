"""`Auto` on other kinds of model, each against an exact law."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support import (
    DECAY,
    EXPONENTIAL,
    UNIT_SLOPE,
    assert_right,
    auto,
    central,
    flagged,
    long,
    shot_noise,
)

import malliax as mx
from malliax.api.estimators import candidates
from malliax.methods.control_variates import KnownMeans
from malliax.methods.projection.candidate import WindowedProjection
from malliax.models import AdditiveLaw, ShotNoise


def assert_matches_inversion(model, params, level):
    for name, estimate in auto(model, params, mx.exceeds(level)).items():

        def tail(x, name=name):
            return AdditiveLaw(model, {**params, name: x}).tail(level)

        assert_right(estimate, central(tail, params[name]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "params"),
    [
        (lambda p: dist.LogNormal(p["mu"], 0.5), {"mu": 0.0}),
        long(lambda p: dist.Gamma(p["shape"], 1.0), {"shape": 0.7}),
        (lambda p: dist.Uniform(0.5, p["top"]), {"top": 2.0}),
        (lambda p: dist.Normal(0.5, p["spread"]), {"spread": 1.0}),
    ],
    ids=["lognormal", "gamma", "uniform", "normal"],
)
def test_mark_laws(law, params):
    """F ignores the times, so only the marks can move."""
    total = mx.Additive(lambda p, time, mark: p["scale"] * mark)
    model = mx.Model(lambda p: mx.Poisson(1.0, 3.0, law(p)), total)
    assert_matches_inversion(model, {"scale": 1.0, **params}, 3.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [lambda p, t, _: jnp.cos(p["a"] * t), lambda p, t, _: (1 + t) ** -p["a"]],
    ids=["oscillating", "power law from the start"],
)
def test_other_kernels(kernel):
    assert_matches_inversion(mx.Model(mx.Poisson(1.0, 10.0), mx.Additive(kernel)), {"a": 1.0}, 1.5)


def test_a_function_of_the_ordered_times():
    def second_arrival(params, events):
        return params["c"] * jnp.where(events.mask[1], events.times[1], events.horizon)

    result = auto(mx.Model(mx.Poisson(1.0, 5.0), second_arrival), {"c": 1.0}, mx.exceeds(1.7))
    assert_right(result["c"], 1.7 * stats.gamma(2).pdf(1.7))


@pytest.mark.slow
def test_a_maximum():
    def latest_pulse(params, events):
        pulses = jnp.exp(-params["decay"] * (events.horizon - events.times))
        return jnp.max(jnp.where(events.mask, pulses, 0.0))

    result = auto(mx.Model(mx.Poisson(1.0, 5.0), latest_pulse), DECAY, mx.exceeds(0.6))
    assert_right(result["decay"], central(lambda a: 1 - 0.6 ** (1 / a), 0.5, 1e-4))


@pytest.mark.slow
def test_a_rare_event_is_right_and_one_out_of_reach_is_flagged():
    with flagged("too rare to reach"):
        estimate = auto(shot_noise(100.0), DECAY, mx.exceeds([6.0, 120.0]), 30_000)["decay"]
    assert estimate.flagged.tolist() == [False, True]
    exact = ShotNoise(1.0, 0.5).tail_derivative(6.0)
    assert abs(estimate.value[0] - exact) < 4 * estimate.stderr[0] < 0.2 * abs(exact)


@pytest.mark.slow
def test_few_events_a_path():
    estimate = auto(shot_noise(1.0, rate=0.05), DECAY, mx.exceeds(0.8))["decay"]
    assert_right(estimate, ShotNoise(0.05, 0.5, horizon=1.0).tail_derivative(0.8))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_unit_of_time_does_not_matter(unit):
    result = auto(shot_noise(30 * unit, rate=1 / unit), {"decay": 0.5 / unit}, mx.exceeds(2.0))
    assert_right(result["decay"], UNIT_SLOPE * unit, precision=0.001)


@pytest.mark.slow
def test_the_horizon_is_a_parameter_like_any_other():
    def level(params, events):
        return events.sum(jnp.exp(-0.5 * (events.horizon - events.times)))

    result = auto(mx.Model(lambda p: mx.Poisson(1.0, p["T"]), level), {"T": 2.0}, mx.exceeds(1.1))
    assert_right(
        result["T"], central(lambda t: ShotNoise(1.0, 0.5, horizon=t).tail(1.1), 2.0, 1e-3)
    )


@pytest.mark.slow
def test_a_parameter_in_the_rate_and_in_f():
    """Scaling the rate and the decay together only changes the unit of time.

    The controls then cancel exactly, and the error bar must still cover the horizon's tiny effect.
    """
    model = mx.Model(lambda p: mx.Poisson(2 * p["decay"], 30.0), shot_noise(30.0).functional)
    estimate = auto(model, DECAY, mx.exceeds(2.0))["decay"]
    exact = central(lambda a: ShotNoise(2 * a, a, horizon=30.0).tail(2.0), 0.5)
    assert abs(estimate.value - exact) < 4 * estimate.stderr < 0.05 * abs(UNIT_SLOPE)


@pytest.mark.slow
def test_a_continuous_payoff_gets_the_pathwise_derivative():
    estimate = auto(shot_noise(30.0), DECAY, lambda f: jnp.exp(-f))["decay"]
    ein = special.exp1(1.0) + np.euler_gamma
    assert_right(estimate, 4 * ein * np.exp(-2 * ein), precision=0.002)
    assert "pathwise derivative" in estimate.method


@pytest.mark.slow
def test_a_latent_variable():
    def level(params, events):
        return events.latent + events.count

    model = mx.Model(mx.Poisson(1.0, 1.0), level, latent=lambda p: dist.Normal(p["mean"], 1.0))
    counts = np.arange(20)
    exact = stats.poisson(1).pmf(counts) @ stats.norm.pdf(1.5 - counts)
    assert_right(auto(model, {"mean": 0.0}, mx.exceeds(1.5))["mean"], exact)


def test_an_unused_parameter_has_a_derivative_of_zero():
    model = mx.Model(mx.Poisson(1.0, 3.0, EXPONENTIAL), lambda p, events: events.count)
    with pytest.warns(UserWarning, match="Nothing uses 'idle'"):
        estimate = auto(model, {"idle": 1.0}, mx.exceeds(2.0), paths=1000)["idle"]
    assert (estimate.value, estimate.stderr, estimate.reliable) == (0, 0, True)
    assert "does not use" in estimate.method


def gain_of(method, monkeypatch, *work):
    """The factor by which one method cuts `Auto`'s variance, on as many paths."""
    (best,) = auto(*work).values()
    others = [kind for kind in candidates.CANDIDATES if kind is not method]
    monkeypatch.setattr(candidates, "CANDIDATES", others)
    (plain,) = auto(*work).values()
    assert best.reliable
    assert abs(best.value - plain.value) < 4 * np.hypot(best.stderr, plain.stderr)
    return (plain.stderr / best.stderr) ** 2


@pytest.mark.slow
def test_controls_with_known_means_cut_the_variance_of_a_jump_diffusion(monkeypatch):
    def log_return(p, events):
        return -(p["sigma"] ** 2) / 2 + p["sigma"] * events.latent + events.sum(events.marks)

    jumps = mx.Poisson(2.0, 1.0, dist.Normal(-0.1, 0.15))
    model = mx.Model(jumps, log_return, latent=dist.Normal(0.0, 1.0))
    assert gain_of(KnownMeans, monkeypatch, model, {"sigma": 0.25}, mx.exceeds(-0.3), 1e6) > 3


@pytest.mark.slow
def test_a_window_cuts_the_variance_where_few_marks_of_a_long_path_matter(monkeypatch):
    def backlog_midway(p, events):
        age = events.horizon / 2 - events.times
        has_arrived = events.mask & (age > 0)
        work_since = jnp.cumsum(jnp.where(has_arrived, events.marks, 0.0)[::-1])[::-1]
        return jnp.max(jnp.where(has_arrived, work_since - p["speed"] * age, 0.0))

    model = mx.Model(mx.Poisson(1.0, 300.0, EXPONENTIAL), backlog_midway)
    work = model, {"speed": 2.0}, mx.exceeds(2.0), 40_000
    assert gain_of(WindowedProjection, monkeypatch, *work) > 2
