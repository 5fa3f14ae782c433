"""A call needs only its question: it stops at a precision, on a plan that no cap steers."""

from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import EXPONENTIAL, assert_covers, assert_right, flagged, identity, total, z_scores

import malliax as mx
from malliax.engine.request import problem

SCALED = mx.Model(mx.Poisson(3.0, 1.0, EXPONENTIAL), lambda p, e: p["x"] * e.sum(e.marks))
ONE, COUNTS = {"x": 1.0}, np.arange(1, 80)


def tail(u):
    return stats.poisson.pmf(COUNTS, 3.0) @ stats.gamma.sf(u, COUNTS[:, None])


def slope(u):
    """∂P(xS > u)/∂x at x = 1."""
    return u * (stats.poisson.pmf(COUNTS, 3.0) @ stats.gamma.pdf(u, COUNTS[:, None]))


def relative(estimate):
    return estimate.stderr / np.abs(estimate.value)


def test_the_default_is_one_percent_on_a_fresh_seed_that_is_recorded():
    first, second = (mx.expectation(SCALED, ONE, mx.exceeds(3.0)) for _ in range(2))
    assert first.seed != second.seed
    assert 0.005 < relative(first) <= 0.01
    assert mx.expectation(SCALED, ONE, mx.exceeds(3.0), seed=first.seed).value == first.value
    assert first.version == mx.__version__ == version("malliax")


def test_each_output_is_resolved_alone():
    levels = np.array([2.0, 8.0])
    found = mx.sensitivity(SCALED, ONE, mx.exceeds(levels), seed=0)["x"]
    assert_right(found, slope(levels))
    assert np.all(relative(found) <= 0.01)


@pytest.mark.slow
def test_a_rare_output_is_resolved_beside_a_common_one():
    levels = np.array([2.0, 30.0])
    found = mx.expectation(SCALED, ONE, mx.exceeds(levels), rtol=0.02, seed=0)
    assert_right(found, tail(levels))
    assert np.all(relative(found) <= 0.02)


def test_a_parameters_components_are_judged_against_their_largest():
    model = mx.Model(
        SCALED.process, lambda p, e: p["x"] @ jnp.array([e.count, e.sum(e.times - 0.5)])
    )
    found = mx.sensitivity(model, {"x": [1.0, 1.0]}, identity, seed=0)["x"]
    assert_covers(found, [3.0, 0.0], 0.031)
    assert found.paths < 10_000


@pytest.mark.parametrize("theta", [0.0, 1e-9, 1.0])
def test_a_result_near_zero_ends_and_a_small_parameter_loosens_nothing(theta):
    signed = mx.Poisson(3.0, 1.0, dist.Normal())
    model = mx.Model(signed, lambda p, e: e.sum((1 + p["x"]) * e.marks + p["y"] * e.marks**2))
    run = {"rtol": 0.05, "seed": 0}
    assert_covers(mx.expectation(model, {"x": theta, "y": 0.0}, identity, **run), 0.0, 0.01)
    found = mx.sensitivity(model, {"x": theta, "y": theta}, identity, **run)
    assert_covers(found["x"], 0.0, 0.01)
    assert_right(found["y"], 3.0)


def test_an_entry_that_meets_either_target_is_done():
    work, run = (SCALED, ONE, mx.exceeds([2.0, 8.0])), {"seed": 0}
    each = mx.expectation(*work, target_stderr=[0.002, np.inf], **run)
    assert 0.001 < each.stderr[0] <= 0.002
    either = mx.expectation(*work, target_stderr=0.003, rtol=0.01, **run)
    assert either.reliable
    assert either.stderr[0] > 0.003
    assert relative(either)[1] > 0.01


def test_a_cap_that_is_not_reached_changes_nothing():
    work, run = (SCALED, ONE, mx.exceeds(3.0)), {"rtol": 0.005, "seed": 0}
    with ThreadPoolExecutor(2) as pool:
        ways = {"paths": 60_000}, {"paths": 10**9}, {}, {"executor": pool}
        found = [mx.sensitivity(*work, **run, **way)["x"] for way in ways]
    assert len({(x.paths, x.method) for x in found}) == 1
    assert [x.value for x in found] == pytest.approx([found[0].value] * 4, rel=1e-12)


def test_a_missed_target_flags_its_own_entries():
    with flagged("rtol=0.01 was not reached within the cap of 20,000 paths. Raise paths to"):
        found = mx.expectation(SCALED, ONE, mx.exceeds([2.0, 7.0]), paths=20_000, rtol=0.01, seed=0)
    assert found.flagged.tolist() == [False, True]
    assert found.paths == 20_000


@pytest.mark.slow
def test_better_methods_are_tried_before_the_cap_is_blamed():
    model = mx.Model(mx.Poisson(2.0, 10.0), lambda p, e: e.sum((11 - e.times) ** -p["x"]))
    work, run = (model, {"x": 1.5}, mx.exceeds(3.0)), {"rtol": 0.003, "seed": 0}
    assert mx.sensitivity(*work, **run)["x"].paths > 20_000
    assert_right(mx.sensitivity(*work, **run, paths=20_000)["x"], -1.036093)


@pytest.mark.slow
def test_a_long_run_is_planned_again_with_better_methods(monkeypatch):
    limits = problem.LIMITS._replace(brief_slots=(1e6, 1e6), first_stage=(8192, 8192))
    monkeypatch.setattr(problem, "LIMITS", limits)
    work = SCALED, ONE, mx.exceeds(3.0)
    short, long = (mx.sensitivity(*work, rtol=x, seed=0)["x"] for x in (0.02, 0.001))
    assert "quasi-random" not in short.method
    assert "quasi-random" in long.method
    assert_right(long, slope(3.0))
    assert relative(long) <= 0.001


@pytest.mark.slow
def test_ratios_quantiles_and_second_derivatives_take_rtol():
    run, u = {"rtol": 0.02, "seed": 0}, 3.0
    quantile = mx.Quantile(1 - tail(u)[0])
    mean_size = mx.Model(SCALED.process, lambda p, e: jnp.array([p["x"] * total(p, e), e.count]))
    ratio = mx.Ratio(lambda f: f[0], lambda f: f[1])
    for found, exact in (
        (mx.expectation(SCALED, ONE, quantile, **run), u),
        (mx.sensitivity(SCALED, ONE, quantile, **run)["x"], u),
        (mx.expectation(mean_size, ONE, ratio, **run), 1.0),
        (mx.sensitivity(mean_size, ONE, ratio, **run)["x"], 1.0),
        (mx.hessian(SCALED, ONE, jnp.square, **run)["x", "x"], 30.0),
    ):
        assert_right(found, exact)
        assert relative(found) <= 0.02


def test_stopping_at_a_target_keeps_the_coverage():
    runs = [mx.expectation(SCALED, ONE, mx.exceeds(7.0), rtol=0.04, seed=n) for n in range(300)]
    assert 0.91 < np.mean([z_scores(x, tail(7.0)) < 1.96 for x in runs]) < 0.985


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rtol": 5}, "rtol must lie between 0 and 1"),
        ({"rtol": 0.0}, "rtol must lie between 0 and 1"),
        ({"rtol": [0.1, 0.1]}, "rtol must be one number"),
        ({"target_stderr": [0.1, -0.1]}, "target_stderr must be positive"),
        ({"target_stderr": [0.1] * 3}, r"target_stderr has the shape \(3,\)"),
    ],
)
def test_a_bad_target_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        mx.sensitivity(SCALED, ONE, mx.exceeds([1.0, 2.0]), **arguments)


def test_a_seed_gives_the_same_numbers_whatever_ran_before():
    work = SCALED, ONE, mx.exceeds(4.0)
    first = mx.sensitivity(*work, seed=3)["x"]
    mx.sensitivity(SCALED, {"x": 2.0}, mx.exceeds(1.0), seed=4)
    assert mx.sensitivity(*work, seed=3)["x"].value == first.value


@pytest.mark.slow
def test_more_paths_give_no_larger_error_where_quasi_random_ones_begin():
    model = mx.Model(mx.Poisson(2.0, 10.0), lambda p, e: e.sum((11 - e.times) ** -p["x"]))
    work = model, {"x": 1.5}, mx.exceeds(np.linspace(1.5, 5.0, 8))
    fewer, more = (mx.sensitivity(*work, paths=n, seed=0)["x"] for n in (65_000, 70_000))
    assert abs(more.value[3] + 1.036093) < 4 * more.stderr[3]
    assert np.all(more.stderr < 1.3 * fewer.stderr)


def layer_slope(width):
    """∂/∂k of E[clip((S − k) / width, 0, 1) + k S / 10] at k = 3."""
    return 0.3 + (tail(3.0 + width) - tail(3.0)) / width


@pytest.mark.slow
def test_a_run_never_stops_before_it_could_meet_a_ramp():
    def payoff(params, value):
        return jnp.clip((value - params["k"]) / 0.003, 0, 1) + params["k"] * value / 10

    for seed in range(12):
        found = mx.sensitivity(SCALED, ONE | {"k": 3.0}, payoff, wrt="k", rtol=0.03, seed=seed)
        assert_right(found["k"], layer_slope(0.003))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("legs", "layer"),
    [
        (lambda x: jnp.maximum(x - jnp.array([0.0, 1e-6]), 0), lambda f: (f[0] - f[1]) / 1e-6),
        (lambda x: jnp.maximum(x, 0)[None], lambda f: jnp.minimum(f[0] / 1e-6, 1)),
    ],
)
def test_a_ramp_that_f_and_the_payoff_make_together(legs, layer):
    def functional(params, events):
        return jnp.append(
            legs(total(params, events) - params["k"]), params["k"] * total(params, events)
        )

    model = mx.Model(SCALED.process, functional)
    found = mx.sensitivity(model, {"k": 3.0}, lambda f: layer(f) + f[-1] / 10, rtol=0.03, seed=0)
    assert_right(found["k"], layer_slope(1e-6))


def test_a_doubt_that_stays_does_not_take_the_run_to_its_cap():
    with flagged("Use more paths"):
        found = mx.expectation(SCALED, ONE, lambda f: f * (f < 0), seed=0)
    assert 100_000 < found.paths <= 1 << 18
