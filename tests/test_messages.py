"""A refusal names its cause, and a remedy that suits what the user wrote."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import identity

import malliax as mx
from malliax._core.precision import in_float64
from malliax.engine.facts.admission import admit
from malliax.engine.request.request import Request


@pytest.mark.parametrize("rate", [dist.Gamma(2.0, 1.0), stats.gamma(2.0)])
def test_a_law_as_a_rate(rate):
    with pytest.raises(TypeError, match="MixedPoisson"):
        mx.Poisson(rate, 1.0)


def test_an_endless_horizon():
    with pytest.raises(ValueError, match=r"horizon must be finite.*LongRun"):
        mx.JumpProcess(lambda n, t: [1.0, 1.0 * n], [1, -1], 0, np.inf)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (mx.models.MG1(0.999, dist.Exponential(1.0)), r"load of 0\.999"),
        (mx.models.MonitoredParticles(1e7, dist.Exponential(1.0), 1.0), "lower rate"),
    ],
)
def test_a_system_that_settles_too_slowly(system, message):
    with pytest.raises(ValueError, match=message):
        mx.expectation(system.model, system.params, identity, paths=100, seed=0)


@pytest.mark.slow
def test_a_hazard_with_a_pole():
    def hazard(last, time):
        return 0.5 / jnp.sqrt(time - last)

    process = mx.JumpProcess(hazard, lambda last, event: event.time, 0.0, 1.0, bound=hazard)
    with pytest.raises(ValueError, match="hazard rate with a pole"):
        mx.sample(mx.Model(process, lambda p, e: e.count), {}, paths=9, seed=0)


@in_float64
def admitted(arrivals, params):
    def process(p):
        return mx.JumpProcess(lambda n, t: [arrivals(p, n), 1.0 * n], [1, -1], 0, 4.0)

    model = mx.Model(process, lambda p, e: e.count)
    return admit(Request(model, params, identity, wrt=None, paths=100, seed=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "arrivals", [lambda p, n: p["rate"] * (n < p["N"]), lambda p, n: p["rate"] * (p["N"] - n)]
)
def test_a_capacity_that_is_not_fixed(arrivals):
    with pytest.raises(ValueError, match=r"params\['N'\] acts as a whole number.*Fixed"):
        admitted(arrivals, {"rate": 2, "N": 3})


@pytest.mark.slow
def test_whole_values_of_real_parameters_pass():
    def arrivals(p, n):
        return jnp.where(n < 2, jnp.minimum(n + 1, p["most"]), 1 - p["balking"])

    assert admitted(arrivals, {"most": 2, "balking": 1}).names == ("most", "balking")
