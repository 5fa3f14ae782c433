"""Every exact result is the same in any units of time and of size."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import malliax as mx
from malliax import models

# Each takes the units of time t and of size s, and gives its results without units.


def shot_noise(t, s):
    counter = models.ShotNoise(2 / t, 0.5 / t, dist.Uniform(0.0, s), horizon=3 * t, start=0.3 * s)
    steady = models.ShotNoise(2 / t, 0.5 / t, s)
    return [
        *(counter.cdf(1.2 * s), counter.transform(1 / s), counter.density(1.2 * s) * s),
        *(steady.tail_derivative(3.3 * s) / t, steady.registration_probability(3.3 * s)),
    ]


def compound(t, s):
    total = models.CompoundPoisson(2 / t, 3 * t, dist.StudentT(9.0, s, s))
    few = models.CompoundPoisson(2 / t, t, mx.Empirical(s * np.arange(1.0, 30.0)))
    return [total.cdf(4 * s), total.moment(3) / s**3, few.cdf(7 * s), few.transform(0.1 / s)]


def additive(t, s):
    kernel = mx.Additive(lambda p, time, mark: mark * jnp.exp(-time / p["t"]))
    process = mx.Poisson(2 / t, 3 * t, dist.Exponential(1 / s))
    law = models.AdditiveLaw(mx.Model(process, kernel), {"t": t})
    return [law.cdf(2 * s), law.transform(1 / s)]


def insurance(t, s):
    def insurer(horizon):
        return models.InsuranceReserve(1 / t, dist.Gamma(2.0, 2 / s), 1.2 * s / t, 2 * s, horizon)

    edge = models.InsuranceReserve(1 / t, dist.Gamma(2.0, 2 / s), 1.2 * s / t, 0.0)
    slope = edge.exact_derivative(lambda x: x.ruin_probability, "reserve")
    return [*(insurer(x * t).ruin_probability for x in (3, 200, np.inf)), slope * s]


def single_server(t, s):
    queue = models.MG1(0.7 / t, dist.Exponential(1 / s), speed=s / t, horizon=100 * t)
    return [
        *(queue.load, queue.mean_waiting_time / t, queue.mean_busy_period / t),
        *(queue.waiting_time_tail(2 * t), queue.workload_tail(s), queue.transient_tail(s)),
        *queue.busy_period_cdf(t * np.array([2.0, 90.0])),
    ]


def parallel_queues(t, s):
    queues = models.ParallelQueues(1 / t, mx.Joint(dist.Exponential(1 / t), dist.Uniform(0.0, t)))
    return [
        *(queues.mean_dead_time / t, queues.registration_probability, queues.busy_period_mean),
        *(
            queues.empty_probability(3),
            queues.busy_period_pgf(0.5),
            queues.busy_period_probability(2),
        ),
        *(queues.number_present(t).mean(), queues.departures(t).mean()),
        *(t * rate for rate in queues.true_rates(0.2 / t)),
    ]


def paired(t, s):
    pulses = mx.Joint(dist.Gamma(2.0, 1 / s), dist.Exponential(1.0))
    pair = models.PairedCounters(2 / t, [1 / t, 2 / t], pulses)
    plain = models.PairedCounters(2 / t, 1 / t, dist.Exponential(1 / s))
    return [
        *(pair.cdf(3 * s, 1.0), pair.transform(1 / s, 1.0), pair.correlation, pair.mean[0] / s),
        *(
            plain.density(s, 2 * s) * s**2,
            plain.levy_density(s, s) * s**2,
            plain.covariance[0, 1] / s**2,
        ),
    ]


def telegraph(t, s):
    counter = models.TelegraphCounter(1 / t, 0.8, 0.4 / t, t)
    return [
        *(counter.count_moment(4), counter.count_probability(3), counter.signal_atom),
        *(counter.signal_moment(4) / t**4, counter.signal_density(t / 2) * t),
        *(counter.lifetime_density(t) * t, counter.residual_lifetime_density(t) * t),
    ]


def fluid(t, s):
    queue = models.FluidQueue(3 * s / t, 1.5 * s / t, dist.Uniform(0.0, 2 * t), 2 * t)
    return [
        queue.load,
        queue.input_rate * t / s,
        queue.mean_content / s,
        queue.mean_content_seen_by_fluid / s,
    ]


def monitoring(t, s):
    service = models.Parallel(dist.Uniform(0.0, t), exhaustive=True)
    system = models.MonitoredParticles(1 / t, dist.Weibull(t, 2.0), dist.Uniform(t / 2, t), service)
    best = system.optimal_period(0.2 * s, particle=s / t, service=s / t)
    return [
        *(system.detection_probability, system.transform(1 / t, 0.5), system.count_probability(2)),
        *(system.time_cdf(2 * t), system.covariance / t, best.period / t, best.cost * t / s),
        *(system.means / np.array([1, t, 1, 1, t, t, t])),
        system.performance.time,
    ]


SYSTEMS = [
    *(shot_noise, compound, additive, insurance, single_server),
    *(parallel_queues, paired, telegraph, fluid, monitoring),
]


@functools.cache
def in_plain_units(system):
    return system(1.0, 1.0)


@pytest.mark.parametrize("system", SYSTEMS)
@settings(max_examples=2)
@given(st.floats(-12, 12), st.floats(-12, 12))
@example(12.0, -12.0)
@example(-12.0, 12.0)
def test_units_do_not_matter(system, time, size):
    tolerance = 2e-5 if system in (additive, paired) else 1e-6
    if time or size:
        found = system(10**time, 10**size)
        assert_allclose(found, in_plain_units(system), rtol=tolerance, atol=tolerance)
