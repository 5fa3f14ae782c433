"""Every estimator's variance and cost on the same work."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

import malliax as mx
from benchmarks import table1_job as job

PATHS = 1_000_000
IN_F = {
    "Malliavin(parabola)": mx.Malliavin(mx.parabola),
    "Malliavin(sine)": mx.Malliavin(mx.sine),
    "Malliavin(Covariance())": mx.Malliavin(mx.Covariance()),
    "Malliavin(parabola, controls=True)": mx.Malliavin(mx.parabola, controls=True),
    "FiniteDifference()": mx.FiniteDifference(),
    "Pathwise()": mx.Pathwise(),
    "Auto()": mx.Auto(),
}
IN_LAW = {
    "LikelihoodRatio()": mx.LikelihoodRatio(),
    "AddOnePoint()": mx.AddOnePoint(),
    "FiniteDifference()": mx.FiniteDifference(),
    "Auto()": mx.Auto(),
}
IN_MARKS = {
    "Malliavin(parabola)": mx.Malliavin(mx.parabola),
    "Malliavin(Marks())": mx.Malliavin(mx.Marks()),
    "Auto()": mx.Auto(),
}


def _table(title: str, pulses: Any, wrt: str, estimators: Mapping[str, mx.Estimator]) -> None:
    counter = mx.models.ShotNoise(job.RATE, job.DECAY, pulses, horizon=job.HORIZON)
    with warnings.catch_warnings():
        # The table has a column for flags.
        warnings.simplefilter("ignore", mx.ReliabilityWarning)
        work = counter.model, {wrt: counter.params[wrt]}, mx.exceeds(job.LEVELS)
        comparison = mx.compare(
            *work, estimators=estimators, paths=PATHS, seed=0, progress=False, quasi_random=False
        )
    first, exact = next(iter(comparison)), counter.tail_derivative(job.LEVELS, wrt)
    columns = ("variance", "gain", "least", "seconds", "× time", "max |z|")
    print(f"{title:36}", *(f"{column:>9}" for column in columns))
    for label, result in comparison.items():
        estimate, seconds = result[wrt], comparison.seconds[label]
        if not estimate.variance.all():
            print(f"  {label:34} flagged: {estimate.warnings[0].partition('.')[0]}")
            continue
        gains = comparison[first][wrt].variance / estimate.variance
        gain = job.geometric_mean(gains)
        variance, speed = job.geometric_mean(estimate.variance), comparison.seconds[first] / seconds
        worst = np.abs((estimate.value - exact) / estimate.stderr).max()
        cells = (f"{x:9.3g}" for x in (variance, gain, gains.min(), seconds, gain * speed, worst))
        print(f"  {label:34}", *cells, "" if estimate.reliable else "flagged")


def main() -> None:
    _table("Unit pulses, ∂/∂decay", 1.0, "decay", IN_F)
    _table("Unit pulses, ∂/∂rate", 1.0, "rate", IN_LAW)
    _table("Exponential pulses, ∂/∂decay", dist.Exponential(1.0), "decay", IN_MARKS)
