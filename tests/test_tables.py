"""Functionals with many components, and parameters that are looked up by a mark or a time."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import EXPONENTIAL, assert_right, identity, long

import malliax as mx

COUNTS = np.arange(1, 100)
RUN = {"paths": 20_000, "seed": 0}


def by_period(periods):
    def totals(params, events):
        period = jnp.floor(events.times)[:, None] == np.arange(periods)
        return params["x"] * events.sum(events.marks[:, None] * period)

    return mx.Model(mx.Poisson(1.0, float(periods), EXPONENTIAL), totals)


@pytest.mark.parametrize("periods", [12, long(100)])
def test_the_worst_of_many_periods(periods):
    chances, u = stats.poisson.pmf(COUNTS, 1.0), np.log(periods) + 2
    below = 1 - stats.gamma.sf(u, COUNTS) @ chances
    exact = periods * below ** (periods - 1) * u * stats.gamma.pdf(u, COUNTS) @ chances
    found = mx.sensitivity(by_period(periods), {"x": 1.0}, lambda f: f.max() > u, **RUN)["x"]
    assert_right(found, exact, 0.1)


def test_too_many_components_are_refused():
    with pytest.raises(ValueError, match="5,000 numbers, and the limit is 4,096"):
        mx.sensitivity(by_period(5000), {"x": 1.0}, jnp.max, **RUN)


def tariff(params, events):
    size, kind = events.marks.T
    season = params["season"][(events.times > 1.0).astype(int)]
    return events.sum(size * params["price"][kind.astype(int)] * season)


TARIFF = mx.Model(
    mx.Poisson(2.0, 2.0, mx.Joint(EXPONENTIAL, dist.Categorical(np.array([0.25, 0.75])))), tariff
)
TABLES = {"price": np.array([2.0, 1.0]), "season": np.array([1.0, 3.0])}


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["sensitivity", long("compare"), long("cross_check")])
def test_tables_indexed_by_marks_and_times_under_a_threshold(entry):
    work = TARIFF, TABLES, mx.exceeds(8.0)
    if entry == "cross_check":
        assert mx.cross_check(*work, wrt="price", **RUN).passed
        return
    if entry == "compare":
        found = mx.compare(*work, estimators={"auto": mx.Auto()}, **RUN)["auto"]
    else:
        found = mx.sensitivity(*work, **RUN)
    # F's characteristic function gives its density, and so the derivative in a common factor.
    w, scales = np.arange(0.005, 300, 0.01), np.outer(TABLES["price"], TABLES["season"]).ravel()
    exponent = (1 / (1 - 1j * np.outer(w, scales))) @ np.repeat([0.5, 1.5], 2)
    transform = np.exp(-4.0) * (np.exp(exponent) - 1 - exponent)
    single = np.exp(-4.0) * stats.expon.pdf(8.0, scale=scales) @ np.repeat([0.5, 1.5], 2)
    exact = 8 * (single + 0.01 / np.pi * np.sum(transform * np.exp(-8j * w)).real)
    for name, table in TABLES.items():
        assert found[name].reliable
        assert abs(found[name].value @ table - exact) < 4 * found[name].stderr @ table < 0.1 * exact


@pytest.mark.slow
def test_such_tables_in_second_derivatives_and_under_grad():
    mixed = mx.hessian(TARIFF, TABLES, identity, **RUN)["price", "season"]
    assert_right(mixed, np.outer([0.5, 1.5], [1.0, 1.0]))
    mean = mx.differentiable(TARIFF, identity, paths=20_000, params=TABLES)
    np.testing.assert_allclose(jax.grad(mean)(TABLES, 0)["price"], [2.0, 6.0], rtol=0.05)
