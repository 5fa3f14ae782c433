"""Whole gradients in tables of parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import EXPONENTIAL, assert_right, auto, central, identity
from test_rare_events import sum_tail

import malliax as mx
from benchmarks.many_parameters import CASES, HOURLY_RATES


def assert_calibrated(estimate, exact):
    z = (estimate.value - exact) / estimate.stderr
    assert estimate.reliable, estimate.warnings
    assert estimate.unbiased
    assert np.abs(z).max() < 4.5
    # Together the entries are far sharper than each is.
    assert np.mean(estimate.value / exact) == pytest.approx(1, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("closed", [False, True], ids=["open", "closed at night"])
def test_a_week_of_hourly_rates(closed):
    table = HOURLY_RATES * (np.arange(168) % 24 >= 6 * closed)
    level = table.sum() + 5
    params = {"scale": 1.0, "table": table}
    result = mx.sensitivity(
        CASES["168 hourly rates"][0], params, mx.exceeds(level), wrt="table", paths=50_000, seed=0
    )
    assert_calibrated(result["table"], central(lambda x: sum_tail(x, level), table.sum()))


def test_a_hundred_weights():
    model = CASES["100 weights in F"][0]
    estimate = auto(model, {"scale": 1.0, "table": np.ones(100)}, mx.exceeds(110.0), 20_000)[
        "table"
    ]
    assert_calibrated(estimate, central(lambda x: sum_tail(100, 110 / x), 1.0, 1e-4) / 100)


def masked_root(weights, events):
    """Reverse mode turns the root's slope at 0, which the mask hides, into NaN."""
    sizes = jnp.where(events.marks > 1, events.marks - 1, 0.0) * weights[events.times.astype(int)]
    return events.sum(jnp.where(events.marks > 1, jnp.sqrt(sizes), 0.0))


def looped(weights, events):
    def step(state):
        k, value = state
        return k + 1, value + weights[events.times[k].astype(int)] * events.marks[k]

    return jax.lax.while_loop(lambda state: state[0] < events.count, step, (0, 0.0))[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("functional", "slope"),
    [(masked_root, np.exp(-1) * stats.expon().expect(np.sqrt) / 2), (looped, 1.0)],
)
def test_what_reverse_mode_cannot_follow_still_works(functional, slope):
    model = mx.Model(mx.Poisson(1.0, 12.0, EXPONENTIAL), lambda p, e: functional(p["w"], e))
    assert_right(auto(model, {"w": np.ones(12)}, identity, 20_000)["w"], np.full(12, slope))
