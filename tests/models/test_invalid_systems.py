"""Invalid arguments of the ready-made models get errors that name them."""

import numpyro.distributions as dist
import pytest
from support import EXPONENTIAL

import malliax as mx
from malliax import models


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.ShotNoise(1.0, 0.0), "decay must be positive"),
        (lambda: models.ShotNoise(1.0, 1.0, dist.Normal()), "pulses must be positive"),
        (lambda: models.ShotNoise(1.0, 1.0, start=2.0), "start can be a level only"),
        (lambda: models.ShotNoise(1.0, 1.0, start="full"), "start must be one of"),
        (lambda: models.ShotNoise(1.0, 1.0, shape=lambda x: 1 / (1 + x)).model, "shape fades"),
        (lambda: models.ShotNoise(1.0, 1.0).transform(-1.0), "s must be zero or positive"),
        (lambda: models.ShotNoise(1.0, 1.0).tail_derivative(1.0, "alpha"), "wrt must be one of"),
        (lambda: models.PairedCounters(1.0, [1, 2, 3], EXPONENTIAL), "decay must be one positive"),
        (lambda: models.PairedCounters(1.0, 1.0, [1.0, 1.0, 1.0]), "two components"),
        (
            lambda: models.PairedCounters(1.0, 1.0, EXPONENTIAL, mixing=[[1], [-1]]),
            "mixing must be",
        ),
        (lambda: models.PairedCounters(1.0, 1.0, 1.0).levy_density(1.0, 1.0), "exponential pulses"),
        (lambda: models.ParallelQueues(1.0, 1.0).empty_probability(0), "i must be whole numbers"),
        (lambda: models.ParallelQueues(1.0, 1.0).busy_period_pgf(2.0), "z must lie"),
        (lambda: models.ParallelQueues(1.0, dist.Pareto(1.0, 0.5)).model, "finite mean"),
        (lambda: models.InsuranceReserve(1.0, 1.0, 1.0, -1.0, 1.0), "reserve must be"),
        (lambda: models.FluidQueue(1.0, 2.0, 1.0, 1.0), "peak must exceed"),
        (lambda: models.TelegraphCounter(1.0, 2.0, 1.0, 1.0), "depth must lie"),
        (lambda: models.MonitoredParticles(1.0, 1.0, 0.0), "period must be positive"),
        (lambda: models.MonitoredParticles(1.0, 1.0, 1.0).optimal_period(-1.0), "scan must be"),
        (
            lambda: (
                models.MonitoredParticles(1, 1, 1, models.Sequential(2.0, exhaustive=True)).means
            ),
            "unstable",
        ),
        (
            lambda: models.time_average(
                mx.Poisson(1, 1), lambda e, t: t, window=(0, 2), paths=9, seed=0
            ),
            "window must be",
        ),
        (
            lambda: models.event_average(mx.Poisson(1, 1), lambda e, t: e.count, paths=9, seed=0),
            "one row for each",
        ),
    ],
)
def test_the_error_names_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
