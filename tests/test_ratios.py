"""Ratios of means: their values, their derivatives and their error bars."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import assert_covers, assert_right, auto, central, flagged, total

import malliax as mx
from malliax.engine.plan.judgement import Judgement, judge
from malliax.methods.pathwise import PathwiseSlope
from malliax.models import ParallelQueues
from malliax.results.concern import Concern

SHARE = mx.Ratio(lambda f: f[0], lambda f: f[1])


def losses(params, events):
    """Over the count, the mean of (mark − deductible)⁺ is exp(−deductible), at any rate."""
    return jnp.stack([events.sum(jnp.maximum(events.marks - params["d"], 0.0)), events.count])


CLAIMS = mx.Model(lambda p: mx.Poisson(p["rate"], 4.0, dist.Exponential(1.0)), losses)
PARAMS = {"d": 0.5, "rate": 1.5}
PER_CLAIM = np.exp(-0.5)


@pytest.mark.slow
def test_the_registered_share_of_a_counter_matches_the_paper():
    service = mx.Joint(dist.Uniform(0.0, 1.0), dist.Uniform(0.2, 0.8))
    counter = ParallelQueues(0.8, service)

    def counts(params, events):
        ends = events.times + params["service_scale"] * events.marks.max(axis=1)
        is_registered = events.times >= jnp.append(0.0, jax.lax.cummax(ends)[:-1])
        # No pulse is longer than this, so the counter is then at equilibrium.
        late = events.times > 1.5
        return events.sum(jnp.stack([late & is_registered, late], axis=1))

    model = mx.Model(lambda p: mx.Poisson(p["rate"], 10.0, service), counts)
    result = auto(model, counter.params, SHARE, 40_000)
    assert_right(result.baseline, counter.registration_probability, 0.002)
    for name in counter.params:
        exact = counter.exact_derivative(lambda x: x.registration_probability, name)
        assert_right(result[name], exact, 0.03)


@pytest.mark.slow
def test_a_side_that_a_parameter_does_not_move_is_no_fault():
    result = auto(CLAIMS, PARAMS, SHARE, 20_000)
    assert_right(result["d"], -PER_CLAIM, 0.01)
    assert_covers(result["rate"], 0.0, 0.01)


@pytest.mark.slow
def test_the_error_bars_are_those_of_repeated_runs():
    def run(seed):
        found = mx.sensitivity(
            CLAIMS, PARAMS, SHARE, wrt="rate", estimator=mx.LikelihoodRatio(), paths=2000, seed=seed
        )
        pairs = (found.baseline, PER_CLAIM), (found["rate"], 0.0)
        return [(x.value - exact) / x.stderr for x, exact in pairs]

    np.testing.assert_allclose(np.std([run(seed) for seed in range(100)], axis=0), 1.0, atol=0.25)


def test_sides_broadcast_take_params_and_may_be_constant():
    ratio = mx.Ratio(lambda f: f, lambda params, _: 4.0 * params["rate"])
    result = mx.sensitivity(CLAIMS, PARAMS, ratio, wrt="rate", paths=20_000, seed=0)
    assert_right(result.baseline, np.array([PER_CLAIM, 1.0]))
    assert_covers(result["rate"], 0.0, 0.02)


@pytest.mark.slow
def test_a_conditional_mean_on_a_rare_event():
    def beyond(rate, level=30.0):
        n = np.arange(1, 100)
        chances = stats.poisson.pmf(n, rate)
        return (chances * n) @ stats.gamma.sf(level, n + 1) / (chances @ stats.gamma.sf(level, n))

    model = mx.Model(lambda p: mx.Poisson(p["rate"], 1.0, dist.Exponential(1.0)), total)
    result = auto(model, {"rate": 3.0}, mx.Ratio(lambda f: f * (f > 30), mx.exceeds(30.0)))
    assert "importance sampling" in result["rate"].method
    assert_right(result.baseline, beyond(3.0), 0.001)
    assert_right(result["rate"], central(beyond, 3.0), 0.2)


@pytest.mark.slow
def test_jax_differentiates_it():
    share = mx.differentiable(CLAIMS, SHARE, paths=20_000, params=PARAMS)
    value, slopes = jax.jit(jax.value_and_grad(share))({"d": 0.7, "rate": 2.0}, 0)
    np.testing.assert_allclose(
        [value, slopes["d"], slopes["rate"]], [np.exp(-0.7), -np.exp(-0.7), 0.0], atol=0.012
    )


@pytest.mark.slow
def test_compare_and_a_target():
    estimators = {"auto": mx.Auto(), "differences": mx.FiniteDifference()}
    work = {"wrt": "d", "paths": 20_000, "seed": 0}
    table = mx.compare(CLAIMS, PARAMS, SHARE, estimators=estimators, exact=-PER_CLAIM, **work)
    for result in table.values():
        assert_right(result["d"], -PER_CLAIM)
    found = mx.expectation(CLAIMS, PARAMS, SHARE, paths=10**8, seed=0, target_stderr=2e-3)
    assert_right(found, PER_CLAIM, 2e-3 / PER_CLAIM)
    assert found.paths < 100_000


@pytest.mark.long
def test_a_pool_of_processes_gives_the_same():
    ratio = pickle.loads(pickle.dumps(SHARE))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        here, there = (
            mx.sensitivity(CLAIMS, PARAMS, ratio, wrt="d", paths=30_000, seed=0, executor=x)["d"]
            for x in (None, pool)
        )
    np.testing.assert_allclose([here.value, here.variance], [there.value, there.variance], 1e-9)


@pytest.mark.slow
def test_a_denominator_near_zero_flags_the_derivative_too():
    centred = mx.Ratio(lambda f: f[0], lambda f: f[1] - 6.0)
    with flagged("denominator"):
        result = mx.sensitivity(CLAIMS, PARAMS, centred, wrt="d", paths=20_000, seed=0)
    assert not result.reliable
    assert not result.baseline.reliable


@pytest.mark.slow
def test_sides_that_agree_on_all_but_rare_paths():
    def served(params, events):
        return jnp.stack(
            [events.sum(jnp.minimum(events.marks, params["cap"])), total(params, events)]
        )

    model = mx.Model(mx.Poisson(2.0, 1.0, dist.Exponential(1.0)), served)
    result = auto(model, {"cap": 18.0}, SHARE, 20_000)
    assert_covers(result.baseline, 1 - np.exp(-18.0), 0.1 * np.exp(-18.0))
    assert_right(result["cap"], np.exp(-18.0), 0.1)


def test_sides_that_are_always_in_proportion_say_so():
    with flagged("same multiple"):
        mx.expectation(
            CLAIMS, PARAMS, mx.Ratio(lambda f: 0.3 * f[0], lambda f: f[0]), paths=2000, seed=0
        )


def test_combine_takes_the_ratio_of_the_pooled_means():
    def sides(f):
        return jnp.stack([f[0] ** 2, f[1]])

    ratio = mx.Ratio(lambda f: sides(f)[0], lambda f: sides(f)[1])
    work = {"wrt": "rate", "estimator": mx.LikelihoodRatio(), "paths": 2000}
    ratios, means = (
        mx.combine(mx.sensitivity(CLAIMS, PARAMS, x, seed=seed, **work) for seed in range(4))
        for x in (ratio, sides)
    )
    (above, below), (rise, fall) = means.baseline.value, means["rate"].value
    np.testing.assert_allclose(ratios.baseline.value, above / below, 1e-10)
    np.testing.assert_allclose(ratios["rate"].value, (rise - above / below * fall) / below, 1e-10)


def test_an_invalid_estimator_stays_flagged():
    hit = mx.Ratio(lambda f: f[0] > 3.0, lambda f: f[1])
    with flagged("has a step"):
        mx.sensitivity(CLAIMS, PARAMS, hit, wrt="d", estimator=mx.Pathwise(), paths=2000, seed=0)


def test_a_run_that_refutes_its_method_is_made_again(monkeypatch):
    def refuting(plan, summary, name):
        found, own = judge(plan, summary, name), PathwiseSlope.name
        is_first = any(term.candidate.name == own for term in plan.terms)
        return Judgement([Concern("Refuted.", ())], (own,)) if is_first else found

    monkeypatch.setattr("malliax.api.running.judge", refuting)
    result = mx.sensitivity(CLAIMS, PARAMS, SHARE, wrt="d", paths=10_000, seed=0)["d"]
    assert PathwiseSlope.name not in result.method
    assert_right(result, -PER_CLAIM)


def test_refusals():
    with pytest.raises(TypeError, match="cannot be a Ratio here"):
        mx.hessian(CLAIMS, PARAMS, SHARE, paths=100, seed=0)
    with pytest.raises(TypeError, match="denominator must be a function"):
        mx.Ratio(jnp.sum, 3.0)
    with pytest.raises(TypeError, match="numerator cannot be a Quantile"):
        mx.Ratio(mx.Quantile(0.5), jnp.sum)
    with pytest.raises(ValueError, match=r"numerator and denominator.*broadcast"):
        auto(CLAIMS, PARAMS, mx.Ratio(lambda f: f, lambda f: jnp.ones(3)))
