"""Paths that are not stored give what stored ones do, at the size of real networks too."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from master_equation import gradient
from scipy import linalg, stats
from support import assert_right, central, compilations, flagged, identity, long

import malliax as mx
from malliax._core.precision import in_float64
from malliax.engine.facts.admission import admit
from malliax.engine.request.request import Request

RATES = {"birth": 2.0, "death": 0.4}


def births(p, marks=None):
    return mx.JumpProcess(
        lambda x, t: [p["birth"], p["death"] * x[0]], [[1], [-1]], [0], 5.0, marks
    )


def mean_at(time, birth=2.0, death=0.4):
    return birth * -np.expm1(-death * time) / death


def mean_area(p, time=5.0):
    return (p["birth"] * time - mean_at(time, **p)) / p["death"]


@in_float64
def streaming_of(functional, params=RATES):
    request = Request(mx.Model(births, functional), params, identity, wrt=None, paths=2, seed=0)
    return admit(request).setup.streaming


def highest(state, event):
    level = state[0] + 1 - 2 * event.kind
    return level, jnp.maximum(state[1], level)


@pytest.mark.parametrize(
    ("functional", "streams"),
    [
        (lambda p, e: e.state_at([1.0, 5.0]) * e.count, True),
        (lambda p, e: e.sum((e.kinds == 1) * jnp.exp(-e.times) * e.states[:, 0]), True),
        (lambda p, e: e.fold(highest, (0, 0))[1] + e.integral(lambda x, t: x[0] * t), True),
        (lambda p, e: e.states.max(), False),
        (lambda p, e: replace(e, mask=e.mask & (e.kinds == 0)).count, False),
        (lambda p, e: e.sum(jnp.cumsum(e.kinds)), False),
        (lambda p, e: e.sum(e.times > e.count), False),
        (lambda p, e: e.state_at(e.sum(e.times) / 1000), False),
        (lambda p, e: jax.vmap(e.state_at)(jnp.arange(3.0)), False),
    ],
)
def test_a_path_is_stored_only_if_the_functional_needs_it(functional, streams):
    assert (streaming_of(functional) is not None) == streams


def test_a_functional_that_counts_the_slots_is_still_refused():
    with pytest.raises(ValueError, match="depends on the padding"):
        streaming_of(lambda p, e: e.count / len(e.times))


def test_a_parameter_inside_a_reading_has_no_streamed_score():
    found = streaming_of(lambda p, e: p["birth"] * e.integral(lambda x, t: p["death"] * x[0]))
    assert found.scored == ("birth",)


@pytest.mark.slow
def test_every_kind_of_reading():
    def functional(p, e):
        states = e.state_at([[4.0, 0.0], [1.0, 5.0]]).ravel()
        deaths = e.fold(lambda total, event: total + event.mark * event.kind, 0)
        return jnp.array([*(states + 1), e.count, deaths, e.integral(lambda x, t: x[0])])

    def exact(p):
        deaths = p["death"] * mean_area(p)
        states = mean_at(np.array([4.0, 0.0, 1.0, 5.0]), **p) + 1
        return np.array([*states, 5 * p["birth"] + deaths, 3 * deaths, mean_area(p)])

    model = mx.Model(lambda p: births(p, dist.Exponential(1 / 3)), functional)
    varying = np.array([0, 2, 3, 4, 5, 6])
    result = mx.sensitivity(model, RATES, lambda f: f[varying] * f[1], paths=40_000, seed=0)
    assert_right(result.baseline, exact(RATES)[varying])
    for name, slope in gradient(exact, RATES).items():
        assert_right(result[name], slope[varying])


@pytest.mark.slow
def test_a_branch_that_is_not_taken_does_not_spoil_the_score():
    def shared(p):
        def rates(n, time):
            return [1.0, jnp.where(n > 0, p["speed"] * n * n / n, 0.0)]

        return mx.JumpProcess(rates, [1, -1], 0, 5.0)

    model = mx.Model(shared, lambda p, e: e.state_at(e.horizon))
    result = mx.sensitivity(model, {"speed": 0.4}, identity, paths=40_000, seed=0)["speed"]
    assert_right(result, central(lambda x: mean_at(5.0, 1.0, x), 0.4, 1e-4))
    assert result.unbiased


@pytest.mark.slow
def test_a_sweep_compiles_nothing_however_long_the_paths_grow():
    model = mx.Model(births, lambda p, e: e.state_at(e.horizon)[0])
    mx.sensitivity(model, RATES, identity, rtol=0.05, seed=0)
    with compilations() as seen:
        for seed, birth in enumerate([3.0, 9.0, 30.0]):
            found = mx.sensitivity(model, RATES | {"birth": birth}, identity, rtol=0.05, seed=seed)
            assert_right(found["birth"], mean_at(5.0, 1.0), precision=0.06)
    assert not seen


@pytest.mark.slow
def test_a_traced_call_needs_no_room():
    model = mx.Model(births, lambda p, e: e.state_at(e.horizon)[0])
    mean = mx.differentiable(model, identity, paths=4000, params=RATES)
    value = jax.jit(mean)(RATES | {"birth": 200.0}, 0)
    assert abs(value - mean_at(5.0, 200.0)) < 4 * np.sqrt(mean_at(5.0, 200.0) / 4000)


@pytest.mark.parametrize("species", [pytest.param(6, marks=pytest.mark.slow), long(50)])
def test_a_linear_network_against_its_matrix_exponential(species):
    sources, unit = np.tile(np.arange(species), 2), np.eye(species, dtype=int)
    changes = np.vstack([np.roll(unit, 1, 1), np.roll(unit, 4, 1)]) - unit[sources]
    start, rates = np.full(species, 50 // species), np.linspace(0.5, 1.5, 2 * species)

    def mean(rates):
        return (start @ linalg.expm(unit[sources].T @ (rates[:, None] * changes)))[3]

    model = mx.Model(
        lambda p: mx.JumpProcess(lambda x, t: p["k"] * x[sources], changes, start, 1.0),
        lambda p, e: e.state_at(e.horizon)[3],
    )
    result = mx.sensitivity(model, {"k": rates}, identity, paths=10_000, seed=0)["k"]
    exact = [central(lambda x, e=e: mean(rates + x * e), 0.0, 1e-5) for e in np.eye(len(rates))]
    # Without the martingale control the error is 3%.
    assert_right(result, np.array(exact), precision=0.012)


@pytest.mark.long
def test_differences_near_criticality():
    def process(p):
        return mx.JumpProcess(lambda n, t: [p["birth"] * n, 1.0 * n], [1, -1], 1, 20.0)

    def survival(birth):
        return (birth - 1) / (birth - np.exp((1 - birth) * 20.0))

    model = mx.Model(process, lambda p, e: e.state_at(e.horizon))
    work = model, {"birth": 0.99}, mx.exceeds(0)
    result = mx.sensitivity(*work, estimator=mx.FiniteDifference(), paths=40_000, seed=0)
    assert_right(result["birth"], central(survival, 0.99, 1e-4), precision=0.1)


@pytest.mark.long
def test_estimators_share_paths_that_are_not_stored():
    model = mx.Model(births, lambda p, e: e.state_at(e.horizon)[0])
    rivals = {"auto": mx.Auto(), "score": mx.LikelihoodRatio(), "steps": mx.FiniteDifference(0.1)}
    work = model, RATES, mx.exceeds(5)
    found = mx.compare(*work, wrt="birth", estimators=rivals, paths=50_000, seed=0)
    for result in found.values():
        assert_right(result["birth"], stats.poisson.pmf(5, mean_at(5.0)) * mean_at(5.0, 1.0))
    assert len({float(x.baseline) for x in found.values()}) == 1


def units(p):
    changes = np.vstack([np.eye(5, dtype=int), -np.eye(5, dtype=int)])
    return mx.JumpProcess(lambda x, t: jnp.append(0.2 * (1 - x), 5.0 * x), changes, [0] * 5, 2.0)


@pytest.mark.slow
def test_a_rare_product_of_states_is_not_overlooked():
    """Plain paths give 1.6, and the outages bring the mean to 33."""

    def cost(x, time):
        return x.sum() + 1e7 * x[0] * x[1] * x[2] * x[3] * x[4]

    model = mx.Model(units, lambda p, e: e.integral(cost))
    with flagged("importance sampling could not"):
        mx.expectation(model, {}, identity, paths=20_000, seed=0)


@pytest.mark.slow
def test_a_rare_row_of_a_table_of_states():
    costs = np.append(np.arange(12.0), 1e5)
    generator = np.diag([0.4] * 12, 1) + np.diag([1.0] * 12, -1)
    chances = linalg.expm(10 * (generator - np.diag(generator.sum(axis=1))))[0]
    queue = mx.JumpProcess(lambda n, t: [0.4 * (n < 12), 1.0 * (n > 0)], [1, -1], 0, 10.0)
    model = mx.Model(queue, lambda p, e: jnp.asarray(costs)[e.state_at(10.0)])
    assert_right(mx.expectation(model, {}, identity, paths=20_000, seed=0), chances @ costs)


@pytest.mark.slow
def test_a_rare_initial_state():
    yule = mx.JumpProcess(lambda n, t: [1.0 * n], [1], dist.Bernoulli(1e-5), 1.0)
    model = mx.Model(yule, lambda p, e: e.state_at(e.horizon))
    found = mx.expectation(model, {}, mx.exceeds(3.5), paths=20_000, seed=0)
    assert_right(found, 1e-5 * (1 - np.exp(-1)) ** 3)
