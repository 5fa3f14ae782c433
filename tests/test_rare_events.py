"""Importance sampling, against exact tails."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import EXPONENTIAL, assert_right, auto, central, flagged, identity, long, total

import malliax as mx
from benchmarks.tail_models import TAIL_MODELS
from malliax.importance.sampler import review_weighted
from malliax.laws.given import as_law
from malliax.laws.quantiles import from_tails, uniforms_in
from malliax.results.moments import Moments
from malliax.results.review import Samples

COUNTS = np.arange(1, 300)
SCALED = mx.Model(
    lambda params: mx.Poisson(params["rate"], 1.0, EXPONENTIAL),
    lambda params, events: params["scale"] * total(params, events),
)
SUM = {"rate": 20.0, "scale": 1.0}


def sum_tail(count, u):
    return stats.gamma(COUNTS).sf(np.asarray(u)[..., None]) @ stats.poisson(count).pmf(COUNTS)


def mean(model, payoff, params=None, paths=50_000, **options):
    return mx.expectation(model, params or {}, payoff, paths=paths, seed=0, **options)


def assert_each_right(estimate, exact, precision=0.05):
    """Every entry to its own relative precision, that of a near-certain event by its complement."""
    assert_right(estimate, exact, precision)
    assert np.all(estimate.stderr < precision * np.minimum(np.abs(exact), np.abs(1 - exact)))
    assert "importance sampling" in estimate.method


@pytest.mark.slow
@pytest.mark.parametrize("name", [long("Shot noise"), "Ruin", "Pareto sum"])
def test_a_chance_of_one_in_a_million_and_its_derivative(name):
    case = TAIL_MODELS[name]
    u = case.level(1e-6)
    result = auto(case.model, {"theta": case.theta}, mx.exceeds(u))
    assert_each_right(result.baseline, 1e-6)
    assert_each_right(result["theta"], case.slope(lambda theta: case.tail(theta, u)))


@pytest.mark.long
def test_one_call_serves_both_tails_and_the_bulk():
    u = np.array([0.5, 15.0, 35.0, 50.0, 65.0])
    result = auto(SCALED, SUM, mx.exceeds(u))
    assert_each_right(result.baseline, sum_tail(20, u))
    assert_each_right(result["rate"], central(lambda x: sum_tail(x, u), 20.0), 0.08)
    assert_each_right(result["scale"], central(lambda x: sum_tail(20, u / x), 1.0, 1e-4), 0.08)


def test_a_run_that_is_not_rare_is_left_alone():
    assert mean(SCALED, mx.exceeds(30.0), SUM).method == "plain Monte Carlo"


@pytest.mark.slow
def test_one_huge_claim_or_many_small_ones():
    chances = dist.Categorical(np.array([1 - 2e-8, 2e-8]))
    claims = dist.MixtureGeneral(
        chances, [EXPONENTIAL, dist.Normal(100.0, 1.0)], support=dist.constraints.real
    )
    estimate = mean(mx.Model(mx.Poisson(30.0, 1.0, claims), total), mx.exceeds(78.0))
    # Each way holds about half of the chance.
    assert_each_right(estimate, 30 * 2e-8 + sum_tail(30, 78.0), 0.08)


@pytest.mark.slow
def test_the_events_or_the_latent_variable():
    def larger(params, events):
        return jnp.maximum(total(params, events), events.latent)

    model = mx.Model(mx.Poisson(20.0, 1.0, EXPONENTIAL), larger, latent=dist.Pareto(0.7, 3.0))
    assert_each_right(mean(model, mx.exceeds(60.0)), (0.7 / 60) ** 3 + sum_tail(20, 60.0))


@pytest.mark.slow
def test_a_burst_that_may_come_at_any_time():
    def busiest_day(params, events):
        days = jnp.floor(events.times)[:, None] == jnp.arange(32)
        return events.sum(days).max()

    estimate = mean(mx.Model(mx.Poisson(1.0, 32.0), busiest_day), mx.exceeds(10))
    assert_each_right(estimate, 32 * stats.poisson(1).sf(10), 0.08)


@pytest.mark.slow
def test_arrivals_that_vary_in_time():
    def process(params):
        def intensity(t):
            return params["a"] * (1 + jnp.sin(2 * np.pi * t)) ** 2

        return mx.NonHomogeneousPoisson(intensity, 8.0, EXPONENTIAL)

    result = auto(mx.Model(process, total), {"a": 1.0}, mx.exceeds(45.0), 50_000)
    assert_each_right(result.baseline, sum_tail(12, 45.0))
    assert_each_right(result["a"], 12 * central(lambda x: sum_tail(x, 45.0), 12.0))


def test_a_payoff_on_two_components():
    def halves(params, events):
        return events.sum(
            events.marks[:, None] * (jnp.floor(events.times)[:, None] == np.arange(2))
        )

    model = mx.Model(mx.Poisson(10.0, 2.0, EXPONENTIAL), halves)
    assert_each_right(mean(model, lambda f: (f > 28).all()), sum_tail(10, 28.0) ** 2, 0.06)


def test_a_functional_that_gives_no_sign_of_progress():
    model = mx.Model(mx.Poisson(20.0, 1.0, EXPONENTIAL), lambda p, e: total(p, e) > 60)
    assert_each_right(mean(model, identity), sum_tail(20, 60.0))


def test_a_mean_given_a_rare_event():
    ratio = mx.expectation_ratio(
        SCALED, SUM, lambda f: f * (f > 60), mx.exceeds(60.0), paths=50_000, seed=0
    )
    above = COUNTS * stats.gamma(COUNTS + 1).sf(60) @ stats.poisson(20).pmf(COUNTS)
    assert_right(ratio, above / sum_tail(20, 60.0), 0.002)


def test_an_impossible_event_is_flagged_and_spoils_no_other():
    with flagged("impossible"):
        estimate = mean(SCALED, mx.exceeds([-1.0, 60.0]), SUM)
    assert estimate.flagged.tolist() == [True, False]
    assert abs(estimate.value[1] - sum_tail(20, 60.0)) < 4 * estimate.stderr[1]


def test_an_event_that_no_tilt_suits_is_flagged():
    """Evenly spaced events are far from any Poisson process."""

    def least_gap(params, events):
        gaps = jnp.diff(events.times, prepend=-jnp.inf)
        return jnp.where(events.count >= 17, jnp.where(events.mask, gaps, 1.0).min(), 0.0)

    with flagged("few paths|no tilt|impossible"):
        mean(mx.Model(mx.Poisson(1.0, 20.0), least_gap), mx.exceeds(0.9))


def test_weights_whose_mean_is_not_one_are_flagged():
    samples = np.random.default_rng(0).exponential(size=(1, 10_000))
    values = Moments.of(samples)
    assert not list(review_weighted(Samples(values, values, values[0])))
    (concern,) = review_weighted(Samples(values, values, Moments.of(0.9 * samples[0])))
    assert "weights" in concern.cause


@pytest.mark.slow
def test_an_executor_gives_the_same_estimate():
    own = mean(SCALED, mx.exceeds(60.0), SUM, 20_000)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        shipped = mean(SCALED, mx.exceeds(60.0), SUM, 20_000, executor=pool)
    assert shipped.value == pytest.approx(own.value, rel=1e-9)


@pytest.mark.slow
def test_differentiable_keeps_its_tilt_and_says_when_it_is_lost():
    tail = mx.differentiable(SCALED, mx.exceeds(60.0), paths=20_000, params=SUM, wrt="scale")
    value, slope = jax.value_and_grad(lambda x: tail({**SUM, "scale": x}, 0))(1.05)
    # The relative errors are about 3%.
    assert value == pytest.approx(sum_tail(20, 60 / 1.05), rel=0.12)
    assert slope == pytest.approx(central(lambda x: sum_tail(20, 60 / x), 1.05, 1e-4), rel=0.12)
    with pytest.raises(ValueError, match="rare event"):
        tail({**SUM, "scale": 0.2}, 0)


@pytest.mark.parametrize(
    "law",
    [
        *(stats.gamma(0.3), stats.gamma(5e3), stats.t(3), stats.beta(2, 3, scale=5)),
        *(stats.invgauss(0.5), stats.weibull_min(0.6), stats.lomax(2), stats.gumbel_r(1)),
        *(stats.laplace(), stats.truncnorm(-1, np.inf), stats.poisson(4), stats.nbinom(2, 0.01)),
    ],
    ids=lambda law: law.dist.name,
)
def test_quantiles_of_a_law_hold_far_into_its_tails(law):
    tails = np.array([-1e-6, -0.01, -0.4, 0.4, 1e-3, 1e-11])
    with jax.enable_x64(True):
        ours = as_law("marks", law)
        assert uniforms_in(ours) == 1
        found = jax.jit(lambda x: from_tails(ours, x))(tails[:, None])
    expected = np.where(tails > 0, law.isf(np.abs(tails)), law.ppf(np.abs(tails)))
    np.testing.assert_allclose(found, expected, rtol=2e-3)


@pytest.mark.long
def test_the_end_of_a_season_that_doubles_a_tiny_rate():
    def process(params):
        return mx.NonHomogeneousPoisson(lambda t: 1e-6 * jnp.where(t < params["end"], 2, 1), 1.0)

    model = mx.Model(process, lambda p, e: e.count)
    assert_right(auto(model, {"end": 0.4}, mx.exceeds(0), 20_000)["end"], 1e-6, 0.1)
