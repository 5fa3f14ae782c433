"""Paths that sit exactly on a kink: the result is flagged with both slopes, unless they agree."""

import re

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import linalg, stats
from support import EXPONENTIAL, assert_right, compilations, flagged, identity, total

import malliax as mx
from malliax.api.estimators import ties

COUNT, ARRIVALS = stats.poisson(3.0), mx.Poisson(3.0, 1.0)
CLAIMS = mx.Poisson(3.0, 1.0, mx.Empirical([1.0, 2.0, 3.0, 5.0]))
CAPPED = mx.Model(ARRIVALS, lambda p, e: jnp.minimum(e.count, p["x"]))
CAPPED_SLOPES = COUNT.sf([2, 3])
WORK = {"paths": 20_000, "seed": 0}


def assert_names_slopes(estimate, exact):
    pattern = r"is (\S+) ± (\S+) to the left and (\S+) ± (\S+) to the right"
    slopes, errors = (
        np.array(re.search(pattern, estimate.warnings[0]).groups(), float).reshape(2, 2).T
    )
    assert np.all(np.abs(slopes - exact) <= 4 * errors + 1e-9), (estimate.warnings, exact)
    assert errors.max() < abs(exact[1] - exact[0]) / 8


def queue(params):
    return mx.JumpProcess(lambda n, t: [2.5, jnp.minimum(n, params["x"])], [1, -1], 0, 8.0)


def mean_queue(servers):
    states = np.arange(60)
    rates = np.diag(np.full(59, 2.5), 1) + np.diag(np.minimum(states[1:], servers), -1)
    return linalg.expm(8 * (rates - np.diag(rates.sum(axis=1))))[0] @ states


def excess(params, events):
    return events.sum(jnp.where(events.marks > params["x"], events.marks - params["x"], 0.0))


# The model, the parameter, the target, and the slopes to the left and to the right.
CASES = {
    "a capacity": (CAPPED, 3.0, identity, CAPPED_SLOPES),
    "a deductible in the data": (mx.Model(CLAIMS, excess), 2.0, identity, [-2.25, -1.5]),
    "an atom on the payoff's kink": (
        mx.Model(ARRIVALS, lambda p, e: e.count + p["x"]),
        0.0,
        lambda f: jnp.abs(f - 3),
        2 * CAPPED_SLOPES[::-1] - 1,
    ),
    "a rate that is capped": (
        mx.Model(lambda p: mx.Poisson(jnp.clip(p["x"], 1.0, 2.0), 1.0), lambda p, e: e.count),
        2.0,
        identity,
        [1.0, 0.0],
    ),
    "a ratio": (
        mx.Model(ARRIVALS, lambda p, e: jnp.stack([jnp.minimum(e.count, p["x"]), e.count])),
        3.0,
        mx.Ratio(lambda f: f[0], lambda f: f[1]),
        CAPPED_SLOPES / 3,
    ),
    "a quantile": (
        mx.Model(ARRIVALS, lambda p, e: jnp.maximum(p["x"], 1.0) + e.latent, latent=dist.Normal()),
        1.0,
        mx.Quantile(0.7),
        [0.0, 1.0],
    ),
    "the servers of a queue": (
        mx.Model(queue, lambda p, e: e.state_at(8.0)),
        3.0,
        identity,
        np.diff([mean_queue(3 + 1e-6 * k) for k in (-1, 0, 1)]) / 1e-6,
    ),
    "a kink among differences": (
        mx.Model(mx.Poisson(1.0, 2.0), lambda p, e: e.sum((e.times > 1) & (e.times < p["x"]))),
        1.0,
        identity,
        [0.0, 1.0],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_kink_is_flagged_with_both_slopes(name):
    model, x, target, slopes = CASES[name]
    with flagged("has a kink"):
        estimate = mx.sensitivity(model, {"x": x}, target, **WORK)["x"]
    assert_names_slopes(estimate, slopes)


@pytest.mark.slow
def test_only_the_tied_entries_are_flagged():
    model = mx.Model(ARRIVALS, lambda p, e: jnp.minimum(e.count, p["x"]).sum())
    with flagged(r"'x'\[1\]"):
        estimate = mx.sensitivity(model, {"x": np.array([2.5, 3.0])}, identity, **WORK)["x"]
    assert estimate.flagged.tolist() == [False, True]


@pytest.mark.slow
def test_second_derivatives_at_a_kink():
    with flagged("The value has a kink"):
        assert_names_slopes(mx.hessian(CAPPED, {"x": 3}, identity, **WORK)["x", "x"], CAPPED_SLOPES)
    squared = mx.Model(ARRIVALS, lambda p, e: jnp.maximum(e.count - p["x"], 0.0) ** 2 / 2)
    with flagged("The gradient has a kink"):
        assert_names_slopes(
            mx.hessian(squared, {"x": 3}, identity, **WORK)["x", "x"], CAPPED_SLOPES
        )
    assert_right(mx.sensitivity(squared, {"x": 3}, identity, **WORK)["x"], -3 * COUNT.pmf(3))


def test_a_forward_difference_gives_the_slope_to_the_right():
    forward = mx.FiniteDifference(0.1, scheme="forward")
    result = mx.sensitivity(CAPPED, {"x": 3}, identity, estimator=forward, **WORK)
    assert_right(result["x"], CAPPED_SLOPES[1])


def test_a_tie_whose_slopes_agree_is_not_flagged():
    def scaled(params, events):
        return jnp.maximum(params["x"] * total(params, events), 0.0)

    model = mx.Model(mx.Poisson(1.0, 1.0, EXPONENTIAL), scaled)
    assert_right(mx.sensitivity(model, {"x": 2.0}, identity, **WORK)["x"], 1.0)


def test_no_tie_is_made_up_in_tiny_units():
    charges = mx.Poisson(3.0, 1.0, dist.Normal(0.0, 1e-15))
    model = mx.Model(charges, lambda p, e: e.sum(jnp.maximum(e.marks - p["x"], 0.0)))
    assert_right(mx.sensitivity(model, {"x": 0.0}, identity, **WORK)["x"], -1.5)


def test_the_search_for_ties_compiles_nothing(monkeypatch):
    model = mx.Model(ARRIVALS, lambda p, e: jnp.minimum(2.0 * e.count, p["x"]))
    with monkeypatch.context() as patch:
        patch.setattr(ties, "_reaches_a_kink", lambda problem: problem.rows([]))
        mx.sensitivity(model, {"x": 5.0}, identity, **WORK)
    with compilations() as compiled:
        assert_right(mx.sensitivity(model, {"x": 5.0}, identity, **WORK)["x"], COUNT.sf(2))
    assert not compiled
