"""A process that is written from the recipe in docs/architecture.md gets right derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import EXPONENTIAL, assert_right, central, identity, total

import malliax as mx
from malliax.paths.processes.base import Process

HORIZON = 3.0
PARAMS = {"rate": 2.0, "swing": 0.5}


class TwoRates(Process):
    """A mixed Poisson process: each path has the rate `rate + swing` or `rate − swing`."""

    def __init__(self, rate, swing, horizon, marks=None):
        self.rate, self.swing = rate, swing
        super().__init__(horizon, marks)

    @property
    def bound(self):
        return self.rate + abs(self.swing)

    def mean_intensity(self, times):
        return jnp.full(jnp.shape(times), self.rate, float)

    def intensity_at(self, times, key):
        return self.mean_intensity(times) + self.swing * jax.random.rademacher(key, ())

    def log_density(self, events):
        swings = self.swing * jnp.array([-1.0, 1.0])
        each = events.count * jnp.log(self.rate + swings) - swings * self.horizon
        return jnp.logaddexp(each[0], each[1]) - jnp.log(2.0)


def model(functional, marks=None):
    return mx.Model(lambda p: TwoRates(p["rate"], p["swing"], HORIZON, marks), functional)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [mx.Auto(), mx.FiniteDifference()], ids=["auto", "steps"])
def test_a_parameter_that_only_the_likelihood_shows(estimator):
    squared = model(lambda params, events: events.count**2)
    result = mx.sensitivity(squared, PARAMS, identity, estimator=estimator, paths=200_000, seed=0)
    # E[N²] = rate T + (rate² + swing²) T².
    assert_right(result["swing"], 2 * 0.5 * HORIZON**2, precision=0.1)
    assert_right(result["rate"], HORIZON + 2 * 2.0 * HORIZON**2)


def test_a_threshold_on_its_marks():
    def tail(swing=0.5, scale=1.0):
        counts = np.arange(1, 80)
        masses = sum(stats.poisson.pmf(counts, (2.0 + x) * HORIZON) for x in (swing, -swing)) / 2
        return stats.gamma.sf(12.0 / scale, counts) @ masses

    claims = model(lambda p, events: p["scale"] * total(p, events), EXPONENTIAL)
    result = mx.sensitivity(
        claims,
        {**PARAMS, "scale": 1.0},
        mx.exceeds(12.0),
        wrt=["swing", "scale"],
        paths=200_000,
        seed=0,
    )
    assert_right(result["swing"], central(tail, 0.5))
    assert_right(result["scale"], central(lambda x: tail(scale=x), 1.0))
    assert result["swing"].unbiased
