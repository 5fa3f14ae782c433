"""Parts of a result that plain paths would not meet are sampled, or else flagged."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support import EXPONENTIAL, assert_right, flagged, identity, long, total

import malliax as mx

COUNTS = np.arange(1, 300)
TEN = mx.Poisson(1.0, 10.0, EXPONENTIAL)
SCALED = mx.Model(TEN, lambda p, e: p["x"] * total(p, e))
RUN = {"paths": 40_000, "seed": 0}


def tail(count, u):
    return special.gammaincc(COUNTS, u) @ stats.poisson.pmf(COUNTS, count)


def density(count, u):
    return stats.gamma.pdf(u, COUNTS) @ stats.poisson.pmf(COUNTS, count)


def with_class(chance):
    return mx.Poisson(1.0, 10.0, mx.Joint(EXPONENTIAL, dist.Bernoulli(chance)))


def with_fine(value):
    return value + 1e6 * (value > 45.0)


CATASTROPHES = mx.Model(
    with_class(2e-7), lambda p, e: p["x"] * e.sum(e.marks[:, 0] * (1 + 1e6 * e.marks[:, 1]))
)


@pytest.mark.slow
def test_a_catastrophe_beside_ordinary_losses():
    assert_right(mx.expectation(CATASTROPHES, {"x": 1.0}, identity, **RUN), 12.0, 0.01)


@pytest.mark.slow
def test_a_target_for_the_error_does_not_stop_before_the_catastrophe():
    run = {"paths": 10**9, "seed": 0, "target_stderr": 0.1}
    assert_right(mx.expectation(CATASTROPHES, {"x": 1.0}, identity, **run), 12.0, 0.01)


def test_a_named_estimator_keeps_plain_paths_and_says_what_they_miss():
    with flagged("too rare for this run"):
        found = mx.sensitivity(CATASTROPHES, {"x": 1.0}, identity, estimator=mx.Pathwise(), **RUN)
    assert "importance" not in found["x"].method


@pytest.mark.slow
def test_differentiable_says_so_too():
    with flagged("too rare for this run"):
        mx.differentiable(
            CATASTROPHES, identity, estimator=mx.Pathwise(), paths=40_000, params={"x": 1.0}
        )


def fine_inside(params, events):
    return with_fine(params["x"] * total(params, events))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "payoff"), [(SCALED, with_fine), long(mx.Model(TEN, fine_inside), identity)]
)
def test_a_fine_on_a_rare_breach(model, payoff):
    result = mx.sensitivity(model, {"x": 1.0}, payoff, **RUN)
    assert_right(result.baseline, 10 + 1e6 * tail(10, 45.0), 0.01)
    assert_right(result["x"], 10 + 45e6 * density(10, 45.0), 0.1)


def test_a_branch_that_only_many_events_together_take():
    def overloaded(params, events):
        return events.count + jnp.where(events.count > 34, 1e10, 0.0)

    found = mx.expectation(mx.Model(mx.Poisson(1.0, 10.0), overloaded), {}, identity, **RUN)
    assert_right(found, 10 + 1e10 * stats.poisson.sf(34, 10), 0.02)


@pytest.mark.parametrize(
    "functional",
    [
        lambda p, e: jnp.maximum(total(p, e) - 8.0, 0.0),
        lambda p, e: jnp.log(jnp.maximum(1 + total(p, e), 1e-300)),
        lambda p, e: jnp.minimum(total(p, e), 60.0),
    ],
    ids=["a layer", "a guard", "a far cap"],
)
def test_a_model_with_no_such_part_keeps_plain_paths(functional):
    found = mx.expectation(mx.Model(TEN, functional), {}, identity, **RUN)
    assert found.reliable
    assert found.method == "plain Monte Carlo"


@pytest.mark.long
def test_a_jump_in_the_parameter_on_one_claim_in_ten_thousand():
    def paid(p, e):
        size, is_rare = e.marks.T
        return e.sum(jnp.where(size > p["x"], size - p["x"] + 1000 * is_rare, 0.0))

    found = mx.sensitivity(mx.Model(with_class(1e-4), paid), {"x": 1.0}, identity, **RUN)["x"]
    assert_right(found, -11 / np.e, 0.02)


@pytest.mark.parametrize("shape", [0.95, long(1.05)])
def test_a_shortfall_that_is_infinite_or_nearly_so_says_that(shape):
    model = mx.Model(mx.Poisson(1.0, 10.0, dist.Pareto(1.0, shape)), total)
    with flagged("infinite or nearly so"):
        found = mx.expectation(model, {}, mx.Shortfall(0.99), **RUN)
    assert not any("more paths" in x for x in found.warnings)


@pytest.mark.long
def test_a_way_that_needs_two_rare_failures():
    failures = dist.Bernoulli(np.array([0.003, 0.003])).to_event(1)
    model = mx.Model(TEN, lambda p, e: (1 + 0.8 * e.latent.prod()) * total(p, e), latent=failures)
    exact = 9e-6 * tail(10, 52 / 1.8) + (1 - 9e-6) * tail(10, 52.0)
    assert_right(mx.expectation(model, {}, mx.exceeds(52.0), **RUN), exact)


@pytest.mark.long
def test_a_parameter_that_acts_on_a_minor_way():
    def either(p, e):
        return jnp.maximum(total(p, e) / 35.0, p["x"] * e.latent / 5.8)

    model = mx.Model(TEN, either, latent=dist.Normal())
    found = mx.sensitivity(model, {"x": 1.0}, mx.exceeds(1.0), **RUN)["x"]
    assert_right(found, 5.8 * stats.norm.pdf(5.8) * (1 - tail(10, 35.0)), 0.1)


@pytest.mark.long
def test_any_of_ten_lines_passes_a_rare_level():
    def lines(p, e):
        return e.sum(e.marks[:, 1:] * (e.marks[:, :1] == np.arange(10)))

    process = mx.Poisson(1.0, 20.0, mx.Joint(dist.Categorical(np.ones(10) / 10), EXPONENTIAL))
    found = mx.expectation(mx.Model(process, lines), {}, lambda f: jnp.any(f > 22.0), **RUN)
    assert_right(found, 1 - (1 - tail(2, 22.0)) ** 10, 0.1)
    # A scalar F hides the ways from the first search.
    worst = mx.Model(process, lambda p, e: lines(p, e).max())
    found = mx.expectation(worst, {}, mx.exceeds(22.0), **RUN)
    assert_right(found, 1 - (1 - tail(2, 22.0)) ** 10, 0.1)


@pytest.mark.long
def test_a_heavy_tailed_vector_law_is_tilted():
    pair = dist.MultivariateStudentT(4.0, np.zeros(2), np.linalg.cholesky([[1, 0.5], [0.5, 1]]))
    model = mx.Model(mx.Poisson(1.0, 10.0, pair), lambda p, e: e.sum(1 + 0.1 * e.marks[:, 0]))
    x = np.arange(2**18) / 512
    x = np.where(x > 200, x - 512, x)
    masses = np.fft.irfft(np.exp(10 * (np.fft.rfft(stats.t.pdf(x, 4, 1, 0.1) / 512) - 1)))
    assert_right(mx.expectation(model, {}, mx.exceeds(31.0), **RUN), masses[x >= 31].sum())


@pytest.mark.slow
def test_a_law_that_cannot_be_tilted_is_flagged_if_f_depends_on_it():
    wide = dist.Exponential(np.ones(30)).to_event(1)
    model = mx.Model(mx.Poisson(1.0, 10.0, wide), lambda p, e: e.sum(e.marks[:, 0]))
    with flagged("cannot reach the tails of the marks"):
        mx.expectation(model, {}, mx.exceeds(34.0), **RUN)
