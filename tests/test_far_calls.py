"""`differentiable` far from its tuning point, or after a closure has changed."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import EXPONENTIAL, compilations, identity, long, total

import malliax as mx
from malliax.api.differentiable.retuning import _distance
from malliax.models import MG1, FluidQueue, InsuranceReserve, ShotNoise

CLAIMS = mx.Poisson(2.0, 1.0, EXPONENTIAL)


def assert_mean(function, params, exact, precision=0.02):
    values = np.array([function(params, key) for key in range(16)], float)
    assert abs(values.mean() - exact) < 4.5 * stats.sem(values) < 4.5 * precision * exact, values


@pytest.mark.slow
def test_a_changed_closure_is_seen():
    limit, loading = 1.0, np.ones(1)
    model = mx.Model(CLAIMS, lambda p, e: p["share"] * e.sum(jnp.minimum(e.marks, limit)))
    params, options = {"share": 1.0}, {"estimator": mx.Pathwise(), "paths": 2000}
    mean = mx.differentiable(model, lambda x: (x * loading).sum(), params=params, **options)
    assert_mean(mean, params, -2 * np.expm1(-1.0))
    limit = 3.0
    assert_mean(mean, params, -2 * np.expm1(-3.0))
    loading[0] = 1.5
    assert_mean(jax.jit(lambda *x: jax.grad(mean)(*x)["share"]), params, -3 * np.expm1(-3.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "name", "allowed", "refused"),
    [
        (MG1(0.5, EXPONENTIAL), "speed", 0.95, [0.55, 0.4]),
        long(InsuranceReserve(0.5, EXPONENTIAL, 1.0, reserve=2.0), "premium", 0.95, [0.55, 0.4]),
        long(ShotNoise(1.0, 2.0), "decay", 1.5, [0.5]),
        long(FluidQueue(2.0, 1.0, EXPONENTIAL, 3.0), "drain", 0.97, [0.55, 0.4]),
    ],
)
def test_a_system_that_cannot_settle_is_refused(system, name, allowed, refused):
    params = {name: system.params[name]}
    mean = mx.differentiable(
        system.model, identity, estimator=mx.Pathwise(), paths=500, params=params
    )
    compiled = jax.jit(mean)
    assert np.isfinite(compiled({name: allowed}, 0)).all()
    for value in refused:
        assert np.isnan(compiled({name: value}, 0)).all()
        with pytest.raises(ValueError, match="Build the system with"):
            jax.jacfwd(mean)({name: value}, 0)


@pytest.mark.slow
def test_a_fine_that_has_become_rare_is_found():
    model = mx.Model(mx.Poisson(10.0, 1.0, dist.Uniform()), total)
    cost = mx.differentiable(
        model, lambda p, x: x + 1e7 * (x > p["cap"]), paths=5_000, params={"cap": 8.0}
    )
    compiled = jax.jit(cost)
    # At 13 some calls have one hit, and most have none.
    assert np.isnan([compiled({"cap": x}, key) for x in (13.0, 16.0) for key in range(8)]).all()
    assert_mean(compiled, {"cap": 40.0}, 5.0)
    # 5 + 1e7 P(S > 16), with the compound Poisson law of S by FFT.
    assert_mean(cost, {"cap": 16.0}, 17.2918)
    with compilations() as seen:
        cost({"cap": 15.5}, 0)
    assert not seen


@pytest.mark.long
def test_a_catastrophe_that_has_become_rare_is_found():
    model = mx.Model(
        CLAIMS,
        lambda params, events: total(params, events) + 1e8 * events.latent,
        latent=lambda params: dist.Bernoulli(params["chance"]),
    )
    mean = mx.differentiable(model, identity, paths=5_000, params={"chance": 0.05})
    assert np.isnan(jax.jit(mean)({"chance": 1e-7}, 0))
    assert_mean(mean, {"chance": 1e-7}, 12.0)


@pytest.mark.long
def test_a_ratio_whose_sides_have_come_to_agree():
    def shares(params, events):
        return jnp.stack([events.sum(events.marks < params["cap"]), events.count])

    ratio = mx.Ratio(lambda x: x[0], lambda x: x[1])
    paid = mx.differentiable(mx.Model(CLAIMS, shares), ratio, paths=50_000, params={"cap": 1.0})
    assert_mean(paid, {"cap": 1.2}, -np.expm1(-1.2))
    with jax.enable_x64(True):
        assert_mean(lambda *x: 1 - paid(*x), {"cap": 15.0}, np.exp(-15.0), 0.1)


@pytest.mark.long
def test_a_source_of_events_that_has_become_rare():
    def book(params):
        rates = jnp.array([1 + params["x"], 1e-2 * params["x"]])
        return mx.Poisson(rates.sum(), 1.0, mx.Empirical([1.0, 1e4], rates))

    model = mx.Model(book, lambda params, events: jnp.minimum(total(params, events), 1e4))
    mean = mx.differentiable(model, identity, paths=5_000, params={"x": 5.0})
    assert_mean(lambda *x: jax.grad(mean)(*x)["x"], {"x": 1e-6}, 1 + 1e-2 * (1e4 - 1))


@pytest.mark.slow
def test_a_tail_that_has_become_heavy_is_refused_and_a_descent_is_not():
    model = mx.Model(CLAIMS, lambda params, events: events.sum(jnp.exp(params["a"] * events.marks)))
    options = {"estimator": mx.Pathwise(), "params": {"a": 0.1}, "paths": 1000}
    mean = mx.differentiable(model, identity, **options)
    # The mean is 2 / (1 − a), which is infinite from 1 on.
    assert np.isnan(jax.jit(mean)({"a": 1.0}, 0))
    with pytest.raises(ValueError, match="heavy tail"):
        mean({"a": 1.0}, 0)
    a = 0.3
    for key in range(60):
        a -= 0.5 * float(jax.grad(lambda x, key=key: (mean({"a": x}, key) - 1) ** 2 / 4)(a))
    assert a == pytest.approx(-1.0, abs=0.15)


def test_only_a_positive_parameter_is_far_by_a_factor():
    assert _distance({"x": 1e-3}, {"x": 1e-7}) > 0.99
    assert _distance({"x": 1e-3}, {"x": -1e-7}) < 0.01
