"""Models and assertions that several test files share."""

import contextlib
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import malliax as mx
from malliax.engine.run import source, widths

ROOT = Path(__file__).parents[1]
# Table 1's exact values, from the delay equation of the generalised Dickman law.
DICKMAN = np.genfromtxt(ROOT / "tests" / "dickman.csv", delimiter=",", names=True)
EXPONENTIAL = dist.Exponential(1.0)
DECAY = {"decay": 0.5}
# ∂P(F > 2)/∂decay at equilibrium, with rate 1 and decay 0.5.
UNIT_SLOPE, EXPONENTIAL_SLOPE = -1.5915103, -1.176019


def shot_noise(horizon, marks=None, rate=1.0):
    def kernel(params, time, mark):
        return mark * jnp.exp(-params["decay"] * (horizon - time))

    return mx.Model(mx.Poisson(rate, horizon, marks), mx.Additive(kernel))


def saturation(params, events):
    return events.sum(events.marks * jnp.exp(-params["decay"] * (events.horizon - events.times)))


def scanned_saturation(params, events):
    """The same F by its recursion, which is wrong unless the events are in order."""

    def step(state, slot):
        (level, last), (time, mark, is_event) = state, slot
        level_now = level * jnp.exp(-params["decay"] * jnp.abs(time - last)) + mark
        return (jnp.where(is_event, level_now, level), jnp.where(is_event, time, last)), None

    start = (jnp.zeros(()), jnp.zeros(()))
    (level, last), _ = jax.lax.scan(step, start, (events.times, events.marks, events.mask))
    return level * jnp.exp(-params["decay"] * (events.horizon - last))


def identity(value):
    return value


def total(params, events):
    return events.sum(events.marks)


def auto(model, params, payoff, paths=100_000):
    return mx.sensitivity(model, params, payoff, paths=paths, seed=0)


def central(function, x, step=0.01):
    return (function(x + step) - function(x - step)) / (2 * step)


def compound_tail(cdf, mean_count, level, step=2e-4, size=1 << 18):
    """P(a compound Poisson sum > level), by the FFT of its positive terms rounded to a lattice."""
    edges = step * (np.arange(size) + 0.5)
    masses = np.diff(cdf(edges), prepend=0.0)
    damping = np.exp(-20 * np.arange(size) / size)
    law = np.fft.irfft(np.exp(mean_count * (np.fft.rfft(masses * damping) - 1))) / damping
    return 1 - np.interp(level, edges, np.cumsum(law))


def z_scores(estimate, exact):
    return np.abs(estimate.value - exact) / estimate.stderr


def assert_right(estimate, exact, precision=0.05):
    """Reliable, within 4 standard errors, and precise enough for that to mean something."""
    assert estimate.reliable, estimate.warnings
    assert np.all(z_scores(estimate, exact) < 4), (estimate, exact)
    assert np.max(estimate.stderr) < precision * np.max(np.abs(exact)), estimate


def assert_covers(estimate, exact, largest_error):
    """Like `assert_right`, for a value near 0 or one that has no noise."""
    assert estimate.reliable, estimate.warnings
    assert np.all(np.abs(estimate.value - exact) <= 4 * estimate.stderr + 1e-9), (estimate, exact)
    assert np.max(estimate.stderr) < largest_error, estimate


def long(*case):
    return pytest.param(*case, marks=pytest.mark.long)


@contextlib.contextmanager
def long_runs():
    """Treat every run as a long one, which goes by tiles and has a narrower width."""
    with (
        mock.patch.object(source, "TUNING", source.TUNING._replace(long_run=0)),
        mock.patch.object(widths, "TUNING", widths.TUNING._replace(slots_for_extra_widths=(0,))),
    ):
        yield


def flagged(cause):
    return pytest.warns(mx.ReliabilityWarning, match=cause)


_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, duration, **details: (
        event.endswith("backend_compile_duration") and _COMPILED.append(details)
    )
)


@contextlib.contextmanager
def compilations():
    """Afterwards holds one entry for each program that XLA compiled."""
    seen, before = [], len(_COMPILED)
    yield seen
    seen += _COMPILED[before:]
