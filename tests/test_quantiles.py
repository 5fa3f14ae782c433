"""Quantiles and shortfalls, against exact laws."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats
from support import (
    EXPONENTIAL,
    assert_covers,
    assert_right,
    auto,
    central,
    flagged,
    long,
    total,
    z_scores,
)
from test_rare_events import COUNTS, SCALED, SUM, sum_tail

import malliax as mx
from malliax.methods.quantiles import bracketing
from malliax.results.delta import SampleMean

LEVELS = np.array([0.002, 0.5, 0.995, 1 - 1e-6])
COUNTER = mx.Model(lambda params: mx.Poisson(params["rate"], 3.0), lambda p, events: events.count)


@np.vectorize
def quantile(p, rate=20.0):
    return optimize.brentq(lambda u: sum_tail(rate, u) - (1 - p), 0.0, 200.0)


@np.vectorize
def shortfall(p, rate=20.0):
    above = COUNTS * stats.gamma(COUNTS + 1).sf(quantile(p, rate))
    return above @ stats.poisson(rate).pmf(COUNTS) / (1 - p)


MEASURES = pytest.mark.parametrize(
    ("measure", "exact"), [(mx.Quantile, quantile), (mx.Shortfall, shortfall)]
)


@pytest.mark.slow
@MEASURES
def test_values_and_derivatives_from_tail_to_tail(measure, exact):
    result = auto(SCALED, SUM, measure(LEVELS))
    assert_right(result.baseline, exact(LEVELS), 0.002)
    assert_right(result["scale"], exact(LEVELS), 0.03)
    assert_right(result["rate"], central(lambda x: exact(LEVELS, x), 20.0), 0.03)
    assert [record["p"] for record in result["rate"].to_records()] == LEVELS.tolist()


@pytest.mark.long
@MEASURES
def test_the_error_bar_holds_the_noise_of_the_quantile(measure, exact):
    """For a scale, a quantile's derivative has no other noise at all."""
    runs = [
        mx.sensitivity(SCALED, SUM, measure(0.8), wrt="scale", paths=4000, seed=seed)
        for seed in range(30)
    ]
    for estimates in ([run["scale"] for run in runs], [run.baseline for run in runs]):
        assert 0.6 < np.sqrt(np.mean([z_scores(x, exact(0.8)) ** 2 for x in estimates])) < 1.4


@pytest.mark.slow
@MEASURES
def test_grad_follows_the_quantile_as_it_moves(measure, exact):
    risk = mx.differentiable(SCALED, measure(0.9), paths=20_000, params=SUM, wrt="scale")
    value, slope = jax.jit(jax.value_and_grad(lambda x: risk({"rate": 25.0, "scale": x}, 0)))(3.0)
    # The relative errors are about 0.3%.
    assert value == pytest.approx(3 * exact(0.9, 25.0), rel=0.012)
    assert slope == pytest.approx(exact(0.9, 25.0), rel=0.012)


@pytest.mark.slow
def test_a_quantile_inside_an_atom_is_exact_and_stays():
    p, law = np.array([0.01, 0.5, 0.995]), stats.poisson(3)
    result = auto(COUNTER, {"rate": 1.0}, mx.Quantile(p))
    assert_covers(result.baseline, law.ppf(p), 1e-12)
    assert_covers(result["rate"], 0.0, 1e-12)
    # One more event adds 1 to the excess wherever the count has reached the quantile.
    slopes = 3 * law.sf(law.ppf(p) - 1) / (1 - p)
    assert_right(auto(COUNTER, {"rate": 1.0}, mx.Shortfall(p))["rate"], slopes)


def test_a_level_at_the_edge_of_an_atom_is_flagged():
    with flagged("atom"):
        mx.expectation(
            COUNTER, {"rate": 1.0}, mx.Quantile(stats.poisson(3).cdf(4)), paths=20_000, seed=0
        )


def of_total(function):
    """F as a function of x and of a Poisson(10) sum of exponential claims."""
    return mx.Model(mx.Poisson(1.0, 10.0, EXPONENTIAL), lambda p, e: function(p["x"], total(p, e)))


def count_shortfall(p):
    law = stats.poisson(10)
    return law.ppf(p) + np.maximum(COUNTS - law.ppf(p), 0) @ law.pmf(COUNTS) / (1 - p)


STOP_LOSS = of_total(lambda x, claims: jnp.maximum(claims - x, 0.0))
PRICED = mx.Model(mx.Poisson(1.0, 10.0), lambda p, e: p["x"] * e.count)
TERM = mx.Model(
    lambda p: mx.Poisson(0.05, p["x"], EXPONENTIAL), lambda p, e: total(p, e) - 1.2 * e.horizon
)
EDGE = stats.poisson(10).cdf(14)
ON_ATOMS = {
    "stop-loss": (STOP_LOSS, 25.0, mx.Shortfall(0.99), -sum_tail(10, 25.0) / 0.01),
    "price": (PRICED, 2.0, mx.Shortfall(0.9), count_shortfall(0.9)),
    "price, at the edge": (PRICED, 2.0, mx.Shortfall(EDGE), count_shortfall(EDGE)),
    "price, quantile": (PRICED, 2.0, mx.Quantile(0.9), 14.0),
    "term": (TERM, 2.0, mx.Quantile(0.5), -1.2),
    "cap": (of_total(jnp.minimum), 12.0, mx.Shortfall(0.9), 1.0),
    "floor": (of_total(jnp.maximum), 12.0, mx.Shortfall(0.5), 1 - 2 * sum_tail(10, 12.0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_ATOMS)
def test_a_measure_follows_its_atom(name):
    model, x, measure, exact = ON_ATOMS[name]
    assert_right(auto(model, {"x": x}, measure, 40_000)["x"], exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["price", "price, quantile", *map(long, ["stop-loss", "term", "cap", "floor"])]
)
def test_grad_follows_an_atom(name):
    model, x, measure, exact = ON_ATOMS[name]
    risk = mx.differentiable(model, measure, paths=20_000, params={"x": 0.97 * x})
    slopes = [jax.grad(risk)({"x": x}, key)["x"] for key in range(16)]
    assert abs(np.mean(slopes) - exact) < 4 * stats.sem(slopes) + 1e-6
    assert stats.sem(slopes) < 0.02 * abs(exact)


@pytest.mark.parametrize("measure", [mx.Quantile(0.5), mx.Shortfall(0.5)], ids=["quantile", "tail"])
def test_an_atom_that_the_parameter_splits_is_flagged(measure):
    def two_prices(params, events):
        return events.sum(jnp.where(events.times < 1.5, params["x"], 2.0))

    with flagged("splits"):
        auto(mx.Model(mx.Poisson(1.0, 3.0), two_prices), {"x": 2.0}, measure, 20_000)


def test_compare_finds_the_density_for_an_estimator_that_cannot():
    exact = central(lambda x: quantile(0.8, x), 20.0)
    estimators = {"auto": mx.Auto(), "score": mx.LikelihoodRatio()}
    found = mx.compare(
        SCALED, SUM, mx.Quantile(0.8), wrt="rate", estimators=estimators, paths=30_000, seed=0
    )
    for result in found.values():
        assert_right(result["rate"], exact)


@pytest.mark.parametrize(
    "law",
    [stats.norm(), stats.rv_histogram(([0.9, 0.1], [0.0, 1.0, 2.0]), density=False)],
    ids=["smooth", "a jump of the density"],
)
def test_the_error_bar_holds_the_error_of_interpolation(law):
    """The tails are exact, as in a run without end."""
    levels = law.isf(0.1 + 0.004 * (np.arange(-7, 8) + 0.4))[::-1].reshape(1, -1, 1)
    tails = SampleMean(law.sf(levels.ravel()), np.ones(15), 10**20).moments
    found = bracketing.read_quantiles(levels, tails, np.array([0.1]))
    assert 0.2 < np.abs(found.value - law.isf(0.1)) / found.stderr < 2.01


@pytest.mark.slow
def test_a_run_far_longer_than_its_pilot_keeps_its_precision(monkeypatch):
    monkeypatch.setattr(bracketing, "TUNING", bracketing.TUNING._replace(paths=128))
    noise = mx.Model(mx.Poisson(1.0, 1.0), lambda p, e: p["x"] * e.latent, latent=dist.Normal())
    result = auto(noise, {"x": 1.0}, mx.Quantile(0.9), 1 << 18)
    for estimate in (result.baseline, result["x"]):
        assert_right(estimate, stats.norm.ppf(0.9), 2e-4)


def test_a_target_error_is_met():
    estimate = mx.expectation(
        SCALED, SUM, mx.Quantile(0.8), target_stderr=0.03, paths=10**7, seed=0
    )
    assert_covers(estimate, quantile(0.8), 0.03)
    assert estimate.paths < 10**6


@pytest.mark.parametrize("p", [0.0, 1.0, 99.5, [], np.nan])
def test_a_level_out_of_range_is_refused(p):
    with pytest.raises(ValueError, match="p must be"):
        mx.Shortfall(p)


def test_what_has_no_quantile_is_refused():
    pair = mx.Model(mx.Poisson(1.0, 3.0), lambda params, events: events.count * np.ones(2))
    with pytest.raises(ValueError, match="scalar F"):
        mx.expectation(pair, {}, mx.Quantile(0.5), paths=100, seed=0)
    with pytest.raises(TypeError, match="cannot be a Quantile"):
        mx.cross_check(SCALED, SUM, mx.Quantile(0.5))
