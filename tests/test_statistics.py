"""Dicts of targets and functions of means, against the cumulants of a compound Poisson sum."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import malliax as mx

# The k-th cumulant of the total is rate × k! × sizeᵏ.
CLAIMS = mx.Model(
    lambda p: mx.Poisson(p["rate"], 1.0, dist.Exponential(1 / p["size"])),
    lambda p, events: {"total": events.sum(events.marks), "count": events.count},
)
PARAMS = {"rate": 3.0, "size": 2.0}
COUNTS = np.arange(1, 100)


def total(f):
    return f["total"]


def count(f):
    return f["count"]


def quantile(p, rate=3.0):
    def tail(x):
        return stats.poisson.pmf(COUNTS, rate) @ stats.gamma.sf(x / 2, COUNTS)

    return optimize.brentq(lambda x: tail(x) - (1 - p), 0.0, 200.0)


def assert_near(estimate, truth):
    assert estimate.reliable, estimate.warnings
    assert np.all(np.abs(estimate.value - truth) <= 4 * estimate.stderr), estimate


FANO = mx.Statistic(
    lambda x: x["variance"] / x["mean"], {"variance": mx.Variance(total), "mean": total}
)


def test_a_dict_of_targets_shares_its_paths_and_keeps_its_order_and_shapes():
    targets = {"z": total, "twice": lambda f: 2 * total(f) * np.ones((2, 3)), "inner": lambda f: f}
    found = mx.expectation(CLAIMS, PARAMS, targets, paths=10_000, seed=0)
    assert list(found) == ["z", "twice", "inner"]
    assert found["twice"].value == pytest.approx(np.full((2, 3), 2 * found["z"].value))
    assert found["inner"]["total"].value == found["z"].value
    assert_near(found["inner"]["count"], 3.0)
    assert list(found.to_frame()["target"])[-1] == "inner.count"


def test_each_target_in_a_dict_has_its_own_form():
    model = mx.Model(CLAIMS.process, lambda p, events: events.sum(events.marks))
    targets = {"tail": mx.exceeds([5.0, 9.0]), "q": mx.Quantile([0.5, 0.9]), "v": mx.Variance()}
    found = mx.expectation(model, PARAMS, targets, paths=20_000, seed=0)
    assert [x["u"] for x in found["tail"].to_records()] == [5.0, 9.0]
    assert [x["p"] for x in found["q"].to_records()] == [0.5, 0.9]
    assert_near(found["q"], [quantile(0.5), quantile(0.9)])
    assert_near(found["v"], 24.0)


def test_a_dict_gives_first_and_second_derivatives():
    work = CLAIMS, PARAMS, {"cube": lambda f: total(f) ** 3, "square": lambda f: total(f) ** 2}
    slopes = mx.sensitivity(*work, wrt="rate", paths=20_000, seed=0)
    assert_near(slopes["square"]["rate"], 8 + 2 * 3 * 4)
    assert_near(slopes["cube"].baseline, 144 + 3 * 24 * 6 + 6**3)
    second = mx.hessian(*work, wrt="size", paths=20_000, seed=0)
    assert_near(second["square"]["size", "size"], 2 * (6 + 9))


def test_an_entry_that_a_parameter_cannot_reach_has_the_derivative_zero():
    found = mx.sensitivity(CLAIMS, PARAMS, lambda f: f, wrt="size", paths=10_000, seed=0)
    assert_near(found["count"]["size"], 0.0)
    assert_near(found["total"]["size"], 3.0)
    targets = {"count": mx.Variance(count), "total": mx.Variance(total)}
    found = mx.sensitivity(CLAIMS, PARAMS, targets, wrt="size", paths=10_000, seed=0)
    assert_near(found["count"]["size"], 0.0)
    assert_near(found["total"]["size"], 24.0)


def test_samples_of_a_dict():
    values = mx.sample(CLAIMS, PARAMS, paths=1000, seed=0)
    assert list(values) == ["total", "count"]
    assert np.array_equal(values["total"] > 0, values["count"] > 0)


def test_the_error_bar_of_a_variance_is_that_of_its_influence():
    found = mx.expectation(
        CLAIMS, PARAMS, mx.Variance(total), paths=200_000, seed=0, quasi_random=False
    )
    assert_near(found, 24.0)
    assert found.variance == pytest.approx(3 * 24 * 16 + 2 * 24**2, rel=0.15)


@pytest.mark.parametrize("mean", [1e4, 3e5, 1e6])
def test_a_variance_beside_a_large_mean(mean):
    model = mx.Model(mx.Poisson(1.0, 1.0), lambda p, events: mean + events.count)
    assert_near(found := mx.expectation(model, {}, mx.Variance(), paths=100_000, seed=0), 1.0)
    assert found.stderr < 0.01


def test_derivatives_include_the_parameters_in_the_function():
    scaled = mx.Statistic(lambda p, fano: p["rate"] * fano, FANO)
    found = mx.sensitivity(CLAIMS, PARAMS, scaled, paths=50_000, seed=0)
    assert_near(found.baseline, 12.0)
    assert_near(found["rate"], 4.0)
    assert_near(found["size"], 6.0)


@pytest.mark.slow
def test_error_bars_hold_every_covariance():
    """Each input alone is far noisier than the statistic, or is a quantile on the same paths."""
    inputs = {"a": total, "b": count, "q": mx.Quantile([0.4, 0.5], of=total)}

    def function(x):
        return jnp.stack([x["a"] - 2 * x["b"], x["q"][1] - x["q"][0], x["a"] - x["q"][1]])

    truth = [0.0, quantile(0.5) - quantile(0.4), 6 - quantile(0.5)]
    work = CLAIMS, PARAMS, mx.Statistic(function, inputs)
    runs = [mx.expectation(*work, paths=8000, seed=n) for n in range(60)]
    scores = np.array([(x.value - truth) / x.stderr for x in runs])
    assert np.all(np.abs(np.sqrt(np.mean(scores**2, axis=0)) - 1) < 0.31)
    apart = mx.expectation(CLAIMS, PARAMS, inputs, paths=8000, seed=0)
    assert runs[0].stderr[2] < 0.6 * np.hypot(apart["a"].stderr, apart["q"].stderr[1])


@pytest.mark.slow
def test_the_derivative_of_a_return_on_capital():
    inputs = {"mean": total, "capital": mx.Quantile(0.99, of=total)}
    ratio = mx.Statistic(lambda x: x["mean"] / x["capital"], inputs)
    found = mx.sensitivity(CLAIMS, PARAMS, ratio, wrt="rate", paths=50_000, seed=0)
    low, high = (2 * x / quantile(0.99, x) for x in (2.999, 3.001))
    assert_near(found["rate"], (high - low) / 0.002)
    assert found["rate"].stderr < 0.1 * found["rate"].value


@pytest.mark.slow
def test_a_statistic_that_is_rare_though_its_inputs_are_not():
    inputs = {"kept": lambda f: jnp.minimum(total(f), 70.0), "all": total}
    lost = mx.Statistic(lambda x: 1 - x["kept"] / x["all"], inputs)
    excess = 2 * COUNTS * stats.gamma.sf(35, COUNTS + 1) - 70 * stats.gamma.sf(35, COUNTS)
    found = mx.expectation(CLAIMS, PARAMS, lost, paths=20_000, seed=0)
    assert_near(found, stats.poisson.pmf(COUNTS, 3.0) @ excess / 6)
    assert found.stderr < 0.1 * found.value


def test_a_function_at_its_stationary_point_keeps_an_error_bar():
    square = mx.Statistic(lambda mean: (mean - 6.0) ** 2, total)
    for seed in range(8):
        assert_near(mx.expectation(CLAIMS, PARAMS, square, paths=4000, seed=seed), 0.0)


def test_a_denominator_that_may_be_zero_is_flagged():
    inverse = mx.Statistic(lambda mean: 1 / (mean - 6.0), total)
    with pytest.warns(mx.ReliabilityWarning, match="not finite and smooth"):
        mx.expectation(CLAIMS, PARAMS, inverse, paths=4000, seed=0)


@pytest.mark.slow
def test_an_infinite_variance_is_flagged():
    heavy = mx.Model(mx.Poisson(2.0, 1.0, dist.Pareto(1.0, 1.5)), CLAIMS.functional)
    with pytest.warns(mx.ReliabilityWarning):
        mx.expectation(heavy, {}, mx.Variance(total), paths=20_000, seed=0)


@pytest.mark.slow
def test_a_fano_factor_in_the_long_run_though_its_inputs_grow():
    arrivals = mx.Renewal(dist.Gamma(2.0, 2.0), mx.LongRun(), dist.Uniform(0.9, 1.1))
    found = mx.expectation(mx.Model(arrivals, CLAIMS.functional), {}, FANO, rtol=0.03, seed=0)
    assert_near(found, 0.5 + 0.04 / 12)


@pytest.mark.slow
def test_a_statistic_is_compared_and_runs_on_workers():
    rivals = {"auto": mx.Auto(), "pathwise": mx.Pathwise()}
    work = CLAIMS, PARAMS, FANO
    for result in mx.compare(*work, wrt="size", estimators=rivals, paths=8000, seed=0).values():
        assert_near(result["size"], 2.0)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        remote = mx.expectation(*work, paths=8000, seed=0, executor=pool)
    local = mx.expectation(*work, paths=8000, seed=0)
    assert (remote.value, remote.stderr) == pytest.approx((local.value, local.stderr))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mx.expectation(CLAIMS, PARAMS, mx.Quantile(0.5)), "Pass of="),
        (lambda: mx.expectation(CLAIMS, PARAMS, mx.exceeds(1.0)), "needs F to be an array"),
        (lambda: mx.expectation(CLAIMS, PARAMS, lambda f: f["sum"]), "neither in F"),
        (lambda: mx.expectation(CLAIMS, PARAMS, {}), "empty dict"),
        (lambda: mx.expectation(CLAIMS, PARAMS, {"a": 3}), r"payoff\['a'\] must be a function"),
        (lambda: mx.expectation(CLAIMS, PARAMS, mx.Variance), "call it"),
        (lambda: mx.Statistic({"a": total}, total), "come before the inputs"),
        (lambda: mx.Quantile(0.5, of="total"), "of must be a function"),
        (lambda: mx.hessian(CLAIMS, PARAMS, {"a": FANO}), "cannot be a Statistic"),
        (lambda: mx.differentiable(CLAIMS, FANO, paths=100), "cannot be a Statistic"),
        (lambda: mx.compare(CLAIMS, PARAMS, lambda f: f, estimators={"a": mx.Auto()}), "a dict"),
    ],
)
def test_what_cannot_be_served_is_refused(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
