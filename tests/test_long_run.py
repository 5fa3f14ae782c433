"""Limits as the horizon grows, against steady states that are known in closed form."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import EXPONENTIAL, assert_right, central, flagged, identity, saturation

import malliax as mx
from malliax.api.long_run.horizons import first_horizon
from malliax.api.long_run.limits import extrapolated, is_average, remainder
from malliax.engine.request.request import Request

FOREVER = mx.LongRun()
JOBS = mx.Poisson(1.0, FOREVER, EXPONENTIAL)
PULSES = mx.Model(JOBS, saturation)
HORIZONS = 2.0 ** np.arange(8)[:, None]


def waits(p, events):
    def arrive(state, job):
        start = jnp.maximum(state[0], job.time)
        return start + job.mark / p["speed"], state[1] + start - job.time

    free_at, waited = events.fold(arrive, (0.0, 0.0))
    return jnp.array([waited, events.count, jnp.maximum(free_at - events.horizon, 0.0)])


MEAN_WAIT = mx.Ratio(lambda f: f[0], lambda f: f[1])


def bias_of(values, error=1e-4):
    return remainder(values, np.full(values.shape, error), witnesses=2).bias


@pytest.mark.parametrize("power", [0.25, 0.5])
def test_the_bias_of_a_power_is_found(power):
    assert bias_of(1 - HORIZONS**-power) == pytest.approx(128**-power, rel=0.2)


@pytest.mark.parametrize("values", [HORIZONS, np.log(HORIZONS), np.sqrt(HORIZONS)])
def test_growth_has_no_limit(values):
    assert np.isinf(bias_of(values))


def test_two_horizons_that_agree_by_chance_settle_nothing():
    assert bias_of(np.array([[0.0], [1.0], [0.0], [1.0], [1.0]])) >= 1


def test_extrapolation_removes_the_bias_of_an_average():
    values = 1 - 3 / HORIZONS
    assert is_average(values, 1 / HORIZONS)
    assert not is_average(values, np.ones(values.shape))
    assert bias_of(extrapolated(values, values)[0]) == 0


def test_a_state_at_the_horizon():
    """With exponential pulses, the level has a Gamma law in the steady state."""
    found = mx.sensitivity(PULSES, {"decay": 0.1}, mx.exceeds(10.0), seed=0)
    assert_right(found.baseline, stats.gamma(10).sf(10))
    assert_right(found["decay"], central(lambda x: stats.gamma(1 / x).sf(10), 0.1, 1e-5), 0.011)
    assert found["decay"].horizon > 100
    assert found["decay"].seed == 0


@pytest.mark.long
def test_a_ratio_of_totals_is_extrapolated():
    found = mx.sensitivity(mx.Model(JOBS, waits), {"speed": 1.25}, MEAN_WAIT, rtol=0.03, seed=0)
    assert_right(found.baseline, 3.2)
    assert_right(found["speed"], -15.36, 0.033)
    assert "extrapolated" in found["speed"].method


@pytest.mark.long
def test_an_overloaded_queue_is_flagged():
    with flagged("has not settled"):
        found = mx.sensitivity(mx.Model(JOBS, waits), {"speed": 0.95}, MEAN_WAIT, seed=0)
    assert not found.baseline.reliable


@pytest.mark.slow
def test_a_rate_that_repeats():
    def daily(horizon):
        rate = mx.NonHomogeneousPoisson(lambda t: 2 + jnp.sin(2 * np.pi * t), horizon, 1.0, bound=3)
        return mx.Model(rate, saturation)

    found = mx.expectation(daily(mx.LongRun(period=1.0)), {"decay": 3.0}, identity, seed=0)
    assert_right(found, 2 / 3 - 2 * np.pi / (9 + 4 * np.pi**2))
    assert found.horizon % 1 == 0


@pytest.mark.slow
def test_a_rare_failure_beside_fast_events():
    """Failures are so rare that the first thousands of events show next to none."""

    def rates(down, time):
        return [10.0, 0.002 * (1 - down), 0.018 * down]

    machine = mx.Model(
        mx.JumpProcess(rates, [0, 1, -1], 0, FOREVER), lambda p, e: e.state_at(e.horizon)
    )
    assert_right(mx.expectation(machine, {}, lambda down: 1 - down, seed=0), 0.9)


@pytest.mark.long
def test_a_quantile_and_a_second_derivative():
    def quantile(decay):
        return stats.gamma(1 / decay).ppf(0.9)

    run = {"rtol": 0.03, "seed": 0}
    found = mx.sensitivity(PULSES, {"decay": 0.2}, mx.Quantile(0.9), **run)
    assert_right(found["decay"], central(quantile, 0.2, 1e-5))
    assert_right(mx.hessian(PULSES, {"decay": 0.2}, identity, **run)["decay", "decay"], 250.0)


@pytest.mark.long
def test_estimators_are_compared_in_the_limit_on_streams():
    both = mx.Streams({"a": JOBS, "b": mx.Renewal(dist.Gamma(2.0, 4.0), FOREVER, EXPONENTIAL)})
    rivals = {"auto": mx.Auto(), "differences": mx.FiniteDifference()}
    found = mx.compare(
        mx.Model(both, saturation), {"decay": 0.5}, identity, estimators=rivals, paths=4000, seed=0
    )
    for result in found.values():
        assert_right(result["decay"], -12.0)


@pytest.mark.long
def test_a_rare_long_job_counts_in_a_ready_made_queue():
    kinds = dist.Categorical(np.array([0.9999, 0.0001]))
    jobs = dist.MixtureSameFamily(kinds, dist.Exponential(np.array([1.0, 0.01])))
    queue = mx.models.MG1(0.5, jobs)
    found = mx.expectation(queue.model, queue.params, mx.exceeds(20.0), paths=100_000, seed=0)
    assert_right(found, queue.workload_tail(20.0))


def test_an_entry_point_that_takes_no_limit_says_so():
    with pytest.raises(ValueError, match="horizon must be a number"):
        mx.sample(PULSES, {"decay": 0.5}, paths=10, seed=0)
    with pytest.raises(ValueError, match="horizon must be a number"):
        mx.differentiable(PULSES, identity, paths=10, params={"decay": 0.5})
    with pytest.raises(ValueError, match="period must be positive"):
        mx.LongRun(period=0.0)


@pytest.mark.long
def test_a_buffer_that_fills_late():
    """Every job is admitted until the buffer is full, and then only as many as are served."""

    def throughput(p, events):
        def arrive(state, job):
            start = jnp.maximum(state[0], job.time)
            fits = start - job.time < 100
            return start + fits * job.mark, state[1] + fits

        return events.fold(arrive, (0.0, 0))[1] / events.horizon

    model = mx.Model(mx.Poisson(1.2, FOREVER, EXPONENTIAL), throughput)
    assert_right(mx.expectation(model, {}, identity, seed=0), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("period", [None, 1.0])
def test_equal_gaps_have_a_phase_that_the_doubling_misses(period):
    """The pulse has faded at every phase but the one just after an event."""

    def level(p, events):
        ages = events.horizon - events.times
        return events.latent + events.sum(jnp.exp(-100 * ages))

    model = mx.Model(mx.Renewal(1.0, mx.LongRun(period)), level, latent=dist.Uniform())
    if period:
        assert_right(mx.expectation(model, {}, identity, seed=0), 1.5)
        return
    with flagged("but 1.[45].* at the horizon"):
        mx.expectation(model, {}, identity, seed=0)


@pytest.mark.slow
def test_an_average_under_equal_gaps_needs_no_period():
    model = mx.Model(mx.Renewal(0.7, FOREVER, EXPONENTIAL), lambda p, e: e.sum(e.marks) / e.horizon)
    assert_right(mx.expectation(model, {}, identity, seed=0), 1 / 0.7)


@pytest.mark.slow
def test_a_search_that_runs_out_of_room_is_flagged():
    """The process explodes at an event that only the third horizon meets."""
    births = mx.JumpProcess(lambda n, time: [jnp.where(n < 120, 1.0, 1e6)], [1], 0, FOREVER)
    model = mx.Model(births, lambda p, e: e.state_at(e.horizon))
    with flagged("has not settled by the horizon 62"):
        mx.expectation(model, {}, identity, rtol=0.1, seed=0)


def test_nearby_rates_share_their_horizons():
    model = mx.Model(lambda p: mx.Poisson(p["rate"], FOREVER), lambda p, e: e.count)
    assert len({first_horizon(Request(model, {"rate": x}, identity), None) for x in (1, 1.1)}) == 1
