"""The batch loop: exact counts, precision, stopping, and what gets compiled."""

import io
import os
import signal
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import DECAY, assert_right, compilations, flagged, identity, saturation, shot_noise

import malliax as mx
from malliax.engine.run import loop, widths
from malliax.results.moments import Moments

COUNT = mx.Model(mx.Poisson(3.0, 2.0), lambda params, events: events.count)


@given(st.lists(st.floats(-1e3, 1e3), min_size=4, max_size=30), st.integers(1, 3))
def test_merged_moments_are_those_of_all_the_samples(numbers, cut):
    samples = np.array(numbers)
    merged = Moments.of(samples[:cut]).merge(Moments.of(samples[cut:]))
    centred = samples - samples.mean()
    for power, found in ((2, merged.m2), (3, merged.m3), (4, merged.m4)):
        assert found == pytest.approx((centred**power).sum(), abs=1e-11 * 1e3**power)


def test_a_large_offset_does_not_spoil_the_variance():
    plain, shifted = (
        mx.expectation(COUNT, {}, payoff, paths=20_000, seed=0)
        for payoff in (identity, lambda n: n + 1e12)
    )
    assert shifted.variance == pytest.approx(plain.variance, rel=1e-5)


def test_an_estimate_is_the_mean_of_the_samples():
    samples = mx.sample(COUNT, {}, paths=5_001, seed=3)
    estimate = mx.expectation(COUNT, {}, identity, paths=5_001, seed=3)
    assert (estimate.value, estimate.variance) == pytest.approx(
        (samples.mean(), samples.var(ddof=1))
    )
    assert estimate.interval(0.9) == pytest.approx(
        stats.t.interval(0.9, 5_000, samples.mean(), stats.sem(samples))
    )


def test_paths_that_outgrow_the_usual_width_keep_every_event(monkeypatch):
    monkeypatch.setattr(widths, "TUNING", widths.WidthTuning(overflow_share=0.5))
    assert_right(
        mx.expectation(COUNT, {}, mx.exceeds(14.0), paths=400_000, seed=0), stats.poisson(6).sf(14)
    )


def test_sampled_events_ascend_and_are_uniform():
    paths = mx.sample_events(shot_noise(100.0), DECAY, paths=3_000, seed=0)
    assert all(np.all(np.diff(events.times) >= 0) for events in paths)
    assert max(events.count for events in paths) > 128
    times = np.concatenate([events.times[events.mask] for events in paths])
    assert stats.kstest(times, stats.uniform(0, 100).cdf).pvalue > 1e-3


def test_a_million_events_a_path():
    model = mx.Model(mx.Poisson(1e6, 1.0), mx.Additive(lambda params, time, mark: time))
    totals = mx.sample(model, {}, paths=4, seed=0)
    np.testing.assert_allclose(totals, 5e5, atol=4 * np.sqrt(1e6 / 3))


def test_a_rate_of_zero_gives_empty_paths():
    assert not mx.sample(mx.Model(mx.Poisson(0.0, 1.0), saturation), DECAY, paths=3, seed=0).any()


def test_nothing_is_rounded_to_float32():
    value = 1 + 1e-12
    model = mx.Model(mx.Poisson(1.0, 1.0), lambda p, events: p["x"] * (events.count > 0))
    payoff = mx.exceeds([1 + 5e-13, 1 - 5e-13])
    estimate = mx.expectation(model, {"x": value}, payoff, paths=1000, seed=0)
    assert estimate.value[0] == estimate.value[1] > 0.5
    assert estimate.value.dtype == np.float64
    assert jnp.ones(1).dtype == np.float32


def test_a_sweep_compiles_once():
    def run(decay, level, paths, seed):
        model = mx.Model(
            lambda p: mx.Poisson(p["rate"], 10.0),
            mx.Additive(lambda p, t, _: jnp.exp(-p["decay"] * t)),
        )
        params = {"decay": decay, "rate": 1 + decay / 100}
        return mx.sensitivity(model, params, mx.exceeds(level), paths=paths, seed=seed)

    with compilations() as first:
        run(0.5, 2.0, 2_000, 0)
    with compilations() as later:
        run(0.6, 1.5, 30_001, 1)
    assert first
    assert not later


def test_a_changed_closure_is_not_served_from_the_cache():
    factor = np.ones(300)
    model = mx.Model(COUNT.process, lambda params, events: (factor * events.count).mean())
    before = mx.sample(model, {}, paths=5, seed=0)
    factor *= 2
    np.testing.assert_allclose(mx.sample(model, {}, paths=5, seed=0), 2 * before)


@pytest.mark.slow
def test_batches_that_call_lapack_do_not_deadlock():
    marks = dist.MultivariateNormal(np.zeros(2), np.array([[1.0, 0.5], [0.5, 1.0]]))

    def determinant(params, events):
        corner = events.sum(events.marks).prod()
        return jnp.linalg.det(jnp.eye(4).at[0, 0].add(corner))

    model = mx.Model(mx.Poisson(1.0, 2.0, marks), determinant)
    assert_right(mx.expectation(model, {}, identity, paths=200_000, seed=0), 2.0)


def test_a_target_standard_error_stops_the_run():
    estimate = mx.expectation(COUNT, {}, identity, paths=10**9, seed=0, target_stderr=0.01)
    assert_right(estimate, 6.0)
    assert estimate.stderr <= 0.01
    assert estimate.paths < 2 * 6 / 0.01**2


@pytest.mark.slow
def test_a_target_is_met_where_the_controls_cancel_all_that_a_run_sees():
    model = mx.Model(lambda p: mx.Poisson(p["rate"], 2.0), lambda p, events: events.count)
    work = {"paths": 10**7, "seed": 0, "target_stderr": 2e-5}
    estimate = mx.sensitivity(model, {"rate": 3.0}, lambda n: 1.0 * (n > 0) + n, **work)["rate"]
    assert estimate.reliable
    assert estimate.stderr <= 2e-5


def test_a_target_out_of_reach_is_reported():
    with flagged("not reached within the cap"):
        estimate = mx.expectation(COUNT, {}, identity, paths=5_000, seed=0, target_stderr=1e-4)
    assert estimate.paths == 5_000


def test_ctrl_c_ends_a_run_that_would_take_days():
    mx.expectation(COUNT, {}, identity, paths=100, seed=0)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            mx.expectation(COUNT, {}, identity, paths=10**13, seed=0)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("malliax")]


@pytest.mark.parametrize(
    ("terminal", "asked", "shown"),
    [(True, None, True), (False, None, False), (False, True, True), (True, False, False)],
)
def test_the_progress_bar(terminal, asked, shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(loop, "_QUIET_SECONDS", 0)
    mx.expectation(COUNT, {}, identity, paths=10_000, seed=0, progress=asked)
    assert ("paths" in stream.getvalue()) == shown


def test_entry_points_refuse_traced_parameters():
    with pytest.raises(TypeError, match="Use differentiable"):
        jax.grad(lambda x: mx.expectation(COUNT, {"x": x}, identity, paths=10, seed=0).value)(1.0)
