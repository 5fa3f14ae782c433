"""Projection onto the threshold: what it serves, and what it detects."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import DECAY, EXPONENTIAL, assert_right, central, flagged, shot_noise, total

import malliax as mx
from malliax.api.estimators import projection
from malliax.engine.facts.jumps.breakpoints import _first_of_each
from malliax.methods.projection.candidate import WindowedProjection

COUNTS = np.arange(1, 60)


def projected(functional, payoff, marks=EXPONENTIAL, value=1.0, **options):
    model = mx.Model(mx.Poisson(1.0, 5.0, marks), lambda p, e: functional(p["c"], e), **options)
    work = {"estimator": mx.Projection(), "paths": 40_000, "seed": 0}
    return mx.sensitivity(model, {"c": value}, payoff, **work)["c"]


def scaled(c, events):
    return c * total({}, events)


def density(x, shape=1):
    """Of the sum of a Poisson(5) number of Gamma(shape) marks."""
    return stats.gamma(shape * COUNTS).pdf(np.asarray(x)[..., None]) @ stats.poisson(5).pmf(COUNTS)


@pytest.mark.slow
def test_many_thresholds_and_one_that_few_paths_reach():
    levels = np.array([0.1, 5.0, 12.0, 20.0])
    estimate = projected(scaled, mx.exceeds(levels))
    assert_right(estimate, levels * density(levels), precision=0.01)
    assert estimate.stderr[-1] < 0.3 * estimate.value[-1]


@pytest.mark.slow
def test_gamma_marks():
    estimate = projected(scaled, mx.exceeds(3.0), dist.Gamma(0.6, 1.0))
    assert_right(estimate, 3 * density(3.0, 0.6), precision=0.01)


@pytest.mark.slow
def test_a_payoff_with_steps_and_slopes():
    estimate = projected(scaled, lambda f: jnp.stack([jnp.floor(f / 4), f * ((f > 2) & (f < 6))]))
    steps, inside = 4.0 * np.arange(1, 30), np.linspace(2, 6, 2001)
    band = np.trapezoid(inside * density(inside), inside) + 4 * density(2.0) - 36 * density(6.0)
    assert_right(estimate, np.array([steps @ density(steps), band]), precision=0.02)


@pytest.mark.slow
def test_a_latent_variable_that_works_against_the_marks():
    def tail(c):
        counts = np.arange(60)
        return stats.poisson(5).pmf(counts) @ stats.norm(-counts, np.sqrt(c**2 + counts)).sf(-3)

    estimate = projected(
        lambda c, e: c * e.latent - total({}, e),
        mx.exceeds(-3.0),
        dist.Normal(1.0, 1.0),
        2.0,
        latent=dist.Normal(),
    )
    assert_right(estimate, central(tail, 2.0, 1e-4), precision=0.02)


def test_the_largest_of_bounded_marks():
    def largest(c, events):
        return c * jnp.where(events.mask, events.marks, 0.0).max()

    estimate = projected(largest, mx.exceeds(0.8), dist.Uniform(0.0, 1.0))
    assert_right(estimate, 5 * 0.8 * np.exp(-5 * 0.2), precision=0.02)


@pytest.mark.parametrize(
    ("functional", "cause"),
    [
        (lambda c, e: c * (total({}, e) - 5) ** 2, "not monotone"),
        (lambda c, e: c * e.sum(e.marks + 0.01 * (e.marks > 3)), "F jumps"),
        (lambda c, e: c * e.sum(jnp.minimum(e.marks, 1.0) * e.times), "does not move"),
        (lambda c, e: c * jnp.minimum(total({}, e), 4.0), "atom"),
    ],
)
def test_what_would_make_it_wrong_is_flagged(functional, cause):
    with flagged(cause):
        assert not projected(functional, mx.exceeds(4.0)).reliable


def test_what_it_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="moves with continuous marks"):
        projected(lambda c, e: c * e.count, mx.exceeds(4.0), None)
    with pytest.raises(ValueError, match="scalar F"):
        projected(lambda c, e: jnp.stack([scaled(c, e), e.count]), mx.exceeds(4.0))


def test_a_step_that_is_found_twice_counts_once():
    below = np.nextafter(4.0, 0.0)
    sides = np.array([[below, 4.0, below], [below, 4.0, 4.0]])
    # The second is another step at the same place, as a test for equality has.
    values = np.array([[[0.0, 1.0, 0.0]], [[1.0, 0.0, 1.0]]])
    assert _first_of_each(sides, values).tolist() == [True, True, False]


def test_a_window_that_holds_many_events_moves_those_alone(monkeypatch):
    def boxed(survey):
        narrow, _ = next(WindowedProjection.propose(survey))
        assert narrow.direction.is_sharp
        return narrow

    monkeypatch.setattr(projection, "first_projection", boxed)
    model, run = shot_noise(40.0, EXPONENTIAL, rate=5.0), {"paths": 20_000, "seed": 0}
    found = mx.sensitivity(model, DECAY, mx.exceeds(11.0), estimator=mx.Projection(), **run)
    assert_right(found["decay"], central(lambda x: stats.gamma(5 / x).sf(11.0), 0.5, 1e-4), 0.02)
