"""Each way of being wrong sets `.reliable` and warns with its cause."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from support import DECAY, flagged, saturation, shot_noise

import malliax as mx

PROCESS = mx.Poisson(1.0, 10.0)


def slope(functional, estimator, payoff=None, process=PROCESS):
    work = mx.Model(process, functional), DECAY, payoff or mx.exceeds(2.0)
    return mx.sensitivity(*work, estimator=estimator, paths=50_000, seed=0)["decay"]


@pytest.mark.slow
@pytest.mark.parametrize("payoff", [mx.exceeds(2.0), lambda f: f + (f > 3), jnp.floor])
def test_pathwise_flags_a_step(payoff):
    with flagged("payoff has a step"):
        assert not slope(saturation, mx.Pathwise(), payoff).reliable


@pytest.mark.slow
def test_pathwise_accepts_a_kink_written_with_a_comparison():
    assert slope(saturation, mx.Pathwise(), lambda f: jnp.where(f > 2, f - 2, 0.0)).reliable


@pytest.mark.parametrize(
    "hidden",
    [
        lambda a, e: e.sum(e.times < 10 * a),
        lambda a, e: e.sum(jnp.floor(a * e.times)),
        lambda a, e: e.sum(jnp.arange(20.0)[(a * e.times).astype(int)]),
        lambda a, e: jax.lax.stop_gradient(a),
    ],
    ids=["comparison", "floor", "index", "stop_gradient"],
)
def test_a_dependence_that_autodiff_misses(hidden):
    def functional(params, events):
        return saturation(params, events) + 0.1 * hidden(params["decay"], events)

    with flagged("autodiff cannot see"):
        assert not slope(functional, mx.Pathwise(), jnp.sin).reliable


def test_the_identity_check_catches_an_invalid_weight():
    """This w is all but a step, so V has a flux through t = 5 that no weight accounts for."""
    estimator = mx.Malliavin(lambda t, horizon: t * (horizon - t) * (2 + jnp.tanh(1e12 * (t - 5))))
    with flagged("identity check fails"):
        assert not slope(saturation, estimator).reliable


@pytest.mark.slow
def test_a_small_jump_in_the_marks_density():
    parts = [dist.Uniform(0.0, 1.0), dist.Uniform(0.0, 3.0)]
    support = dist.constraints.interval(0.0, 3.0)
    marks = dist.MixtureGeneral(dist.Categorical(np.array([0.01, 0.99])), parts, support=support)
    with flagged("a density or the ratio"):
        estimate = slope(saturation, mx.Malliavin(mx.Marks()), process=mx.Poisson(1.0, 4.0, marks))
    assert not estimate.reliable


def test_a_wide_finite_difference_is_flagged_for_its_bias():
    with flagged("leaves a bias"):
        assert not slope(saturation, mx.FiniteDifference(0.1, scheme="forward")).reliable


def test_heavy_tails_are_flagged_in_an_expectation():
    model = mx.Model(PROCESS, lambda p, events: events.sum(events.times**-1.5))
    with flagged("heavy-tailed"):
        assert not mx.expectation(model, {}, lambda f: f, paths=100_000, seed=0).reliable


@pytest.mark.parametrize("payoff", [lambda f: f, mx.exceeds(0.5)], ids=["mean", "threshold"])
def test_non_finite_samples_are_counted(payoff):
    model = mx.Model(
        mx.Poisson(1.0, 1.0), lambda p, events: events.sum(events.times) / events.count
    )
    with flagged("non-finite"):
        estimate = mx.expectation(model, {}, payoff, paths=10_000, seed=0)
    assert np.isnan(estimate.value)
    assert estimate.nonfinite == pytest.approx(10_000 / np.e, abs=4 * 48)


@pytest.mark.slow
def test_a_warning_points_at_the_callers_line():
    with flagged("Too few paths") as caught:
        mx.expectation(shot_noise(10.0), DECAY, mx.exceeds(50.0), paths=1000, seed=0)
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_cross_check_passes_a_valid_weight(capsys):
    verdict = mx.cross_check(shot_noise(10.0), DECAY, mx.exceeds(2.0), estimator=mx.Malliavin())
    assert verdict.passed
    assert "PASSED" in capsys.readouterr().out


def test_cross_check_fails_a_wrong_estimator_that_nothing_else_flags(capsys):
    class TooLarge(mx.Estimator):
        takes_any_payoff = False

        def sample(self, model, params, payoff, events, *, wrt, key):
            terms = mx.weight_terms(model.functional, params, events, wrt=wrt, perturbation=mx.sine)
            return 1.2 * terms.weight * payoff(terms.value)

    verdict = mx.cross_check(shot_noise(10.0), DECAY, mx.exceeds(2.0), estimator=TooLarge())
    assert [record["outcome"] for record in verdict.to_records()] == ["DISAGREES"] * 2
    assert "FAILED" in capsys.readouterr().out


@pytest.mark.slow
def test_cross_check_lets_no_flagged_reference_refute_an_estimate():
    window = mx.Model(PROCESS, lambda p, events: events.sum(events.times < p["width"]))
    verdict = mx.cross_check(window, {"width": 2.0}, mx.exceeds(2), paths=20_000)
    assert [record["outcome"] for record in verdict.to_records()] == ["agrees", "flagged"]


def test_warnings_do_not_speak_of_what_is_not_there():
    with flagged("rarer value") as caught:
        mx.expectation(shot_noise(10.0), DECAY, lambda f: f < 0, paths=1000, seed=0)
    assert "threshold" not in str(caught[0].message)
    model = mx.Model(lambda p: mx.Poisson(p["rate"], 3.0), lambda p, events: events.count)
    work = {"estimator": mx.LikelihoodRatio(), "paths": 1000, "seed": 0}
    with flagged("too few such events"):
        estimate = mx.sensitivity(model, {"rate": 1e-9}, mx.exceeds(0.5), **work)["rate"]
    assert not any(re.search(r"\d{7}|LikelihoodRatio", text) for text in estimate.warnings)
