"""A rare stream, row or reaction does not hide behind a common one."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import linalg, stats
from support import EXPONENTIAL, assert_right, auto, central, flagged, identity, long, total

import malliax as mx

PATHS = 20_000


def catalogue(losses, rates):
    return mx.Poisson(rates.sum(), 1.0, mx.Empirical(losses, rates))


def effects_on_tail(losses, rates, level):
    """P(S + loss > level) − P(S > level) for each loss, where S is the sum of them all."""
    intensity = np.bincount(losses, rates, 2048)
    below = np.cumsum(np.fft.irfft(np.exp(np.fft.rfft(intensity) - intensity.sum())))
    return np.array([below[int(level)] - below[int(level) - x] * (x < level) for x in losses])


@pytest.mark.slow
def test_each_of_two_catalogues_has_a_rare_row():
    losses = {"wind": [1, 2, 4, 30], "quake": [1, 3, 50, 200]}
    rates = {"wind": [1.0, 0.5, 0.2, 1e-4], "quake": [0.3, 1e-7, 1e-3, 0.0]}
    model = mx.Model(lambda p: mx.Streams({x: catalogue(losses[x], p[x]) for x in losses}), total)
    found = auto(model, rates, mx.exceeds(6.5), PATHS)
    exact = effects_on_tail(*(np.concatenate([*x.values()]) for x in (losses, rates)), 6.5)
    assert_right(found["wind"], exact[:4], 0.01)
    assert_right(found["quake"], exact[4:], 0.01)


@pytest.mark.slow
def test_a_rare_catalogue_beside_a_busy_stream():
    def book(p):
        motor = mx.Poisson(p["motor"], 1.0)
        return mx.Streams({"motor": motor, "quake": catalogue([1, 3, 50], p["quake"])})

    params = {"motor": 30.0, "quake": [1e-2, 1e-3, 1e-5]}
    found = auto(mx.Model(book, total), params, mx.exceeds(38.5), PATHS)
    exact = effects_on_tail([1, 1, 3, 50], [30.0, *params["quake"]], 38.5)
    assert_right(found["motor"], exact[0])
    assert_right(found["quake"], exact[1:], 0.01)


@pytest.mark.slow
def test_two_tables_in_one_mark():
    sizes, factors = np.array([1.0, 1e4]), np.array([1.0, 3.0, 500.0])

    def claims(p):
        rare = jnp.array([0.5, 0.5 - p["b"], p["b"]])
        first = dist.Categorical(jnp.array([1 - p["a"], p["a"]]))
        return mx.Poisson(4.0, 1.0, mx.Joint(first, EXPONENTIAL, dist.Categorical(rare)))

    def paid(p, events):
        size, amount, factor = events.marks.T
        tables = jnp.asarray(sizes)[size.astype(int)] * jnp.asarray(factors)[factor.astype(int)]
        return events.sum(amount * tables)

    found = auto(mx.Model(claims, paid), {"a": 0.0, "b": 0.0}, identity, PATHS)
    assert_right(found["a"], 4 * 9999 * 2.0, 0.02)
    assert_right(found["b"], 4 * 497.0, 0.02)


@pytest.mark.slow
def test_the_shape_of_the_marks_of_a_rare_stream():
    def book(p):
        storms = mx.Poisson(1e-5, 1.0, dist.Poisson(p["size"]))
        return mx.Streams({"motor": mx.Poisson(30.0, 1.0, dist.Poisson(2.0)), "storms": storms})

    assert_right(auto(mx.Model(book, total), {"size": 5.0}, identity, PATHS)["size"], 1e-5, 0.1)


def cell(toxicity):
    """A drug speeds up a protein's decay, and rarely kills the cell."""

    def process(p):
        def rates(state, time):
            protein, alive = state
            return [20.0 * alive, (1 + p["dose"]) * protein, toxicity * p["dose"] * protein]

        def jump(state, event):
            return jnp.where(event.kind == 2, 0, state + jnp.array([1 - 2 * event.kind, 0]))

        return mx.JumpProcess(rates, jump, [0, 1], 5.0)

    return mx.Model(process, lambda p, events: events.state_at(events.horizon))


def cell_mean(toxicity, cost, dose):
    counts = np.arange(80.0)
    generator = np.diag(np.full(79, 20.0), 1) + np.diag((1 + dose) * counts[1:], -1)
    generator -= np.diag(generator.sum(axis=1) + toxicity * dose * counts)
    alive = linalg.expm(5 * generator)[0]
    return alive @ counts - cost * (1 - alive.sum())


@pytest.mark.parametrize(("toxicity", "cost"), [long(1e-3, 0.0), long(1e-6, 1e6)])
def test_a_parameter_moves_a_common_reaction_and_a_rare_one(toxicity, cost):
    found = auto(cell(toxicity), {"dose": 1e-4}, lambda x: x[0] - cost * (1 - x[1]), PATHS)["dose"]
    assert_right(found, central(lambda x: cell_mean(toxicity, cost, x), 1e-4, 1e-3))
    assert found.unbiased


@pytest.mark.slow
def test_a_named_score_says_that_it_misses_the_rare_reaction():
    work = cell(1e-3), {"dose": 1e-4}, lambda x: x[0]
    with flagged("too few such events"):
        mx.sensitivity(*work, estimator=mx.LikelihoodRatio(), paths=2000, seed=0)


@pytest.mark.slow
def test_a_parameter_moves_a_common_rate_and_the_chance_of_a_disaster():
    model = mx.Model(
        lambda p: mx.Poisson(10 + p["load"], 1.0),
        lambda p, events: events.count + 1e3 * events.latent,
        latent=lambda p: dist.Bernoulli(1e-3 * p["load"]),
    )
    assert_right(auto(model, {"load": 1e-4}, identity, PATHS)["load"], 2.0)


@pytest.mark.long
def test_a_rare_stream_is_a_minor_way_to_a_rare_event():
    def book(p):
        quakes = mx.Poisson(2e-5 * p["x"], 1.0, 100.0)
        return mx.Streams({"motor": mx.Poisson(10 + p["x"], 1.0), "quakes": quakes})

    found = auto(mx.Model(book, total), {"x": 1e-6}, mx.exceeds(27.5), PATHS)["x"]
    assert_right(found, stats.poisson.pmf(27, 10.0) + 2e-5, 0.1)
