"""Mazumdar's lecture: fluid queues.

Time is counted only while the source is off, so on periods are Poisson events. A long-run average
is then the mean of its integral over one cycle, divided by the cycle's mean length.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import integrate

import malliax as mx
from malliax.models import MG1, FluidQueue, event_average
from paper_repro.checks import Checks

DRAIN, OFF_MEAN = 1.5, 2.0
HORIZON, WINDOW = 240.0, (100.0, 200.0)


def _contents(events: mx.Events, rises: Any, speed: float) -> tuple[Any, Any, Any]:
    """The buffer as each on period starts, as it ends, and as the next one starts."""
    starts = MG1(1.0, 1.0, speed=speed).workload(replace(events, marks=rises), events.times)
    return starts, starts + rises, jnp.roll(starts, -1)


def fluid_queue(checks: Checks) -> None:
    group, queue = "The on-off fluid queue", FluidQueue(3.0, 1.5, dist.Uniform(0.0, 2.0), 2.0)
    averages = mx.expectation_ratio(
        queue.integrals_model,
        queue.params,
        lambda x: x[::2] * jnp.array([1.0, queue.load]),
        lambda x: x[1::2],
        **checks.budget(),
    )
    exact = dict.fromkeys(
        ["Pollaczek–Khinchine: E[Q]", "Little: ρ E_A[Q] = E[Q]"], queue.mean_content
    )
    checks.add(group, exact, averages)
    checks.sensitivities(
        group, queue, "E[Q]", lambda x: x, lambda q: q.mean_content, estimator=mx.Pathwise()
    )


def general_profile(checks: Checks) -> None:
    """The source starts fast and slows down: its input by the time t is `inflow(t)`."""

    def inflow(t: Any, exp: Any = np.exp) -> Any:
        return DRAIN * t + 2.5 * (1 - exp(-t))

    def mean(function: Any) -> float:
        return integrate.quad(function, 0.0, 2.0)[0] / 2

    cycle = 1 + OFF_MEAN
    rate = mean(inflow) / cycle
    square = mean(lambda t: (inflow(t) - rate * t) ** 2)
    moment = mean(lambda t: t * inflow(t) - integrate.quad(inflow, 0, t)[0] - rate * t * t / 2)

    def content(events: mx.Events, times: Any) -> Any:
        rises = inflow(events.marks, jnp.exp) - DRAIN * events.marks
        start, end, after = _contents(events, rises, DRAIN)
        while_on = (start + 2.5) * events.marks - rises
        return (while_on + (end**2 - after**2) / (2 * DRAIN)) / cycle

    source = mx.Poisson(1 / OFF_MEAN, HORIZON, dist.Uniform(0.0, 2.0))
    checks.add(
        "A source whose rate falls during an on period",
        {"Pollaczek–Khinchine: E[Q]": (square / (2 * (DRAIN - rate)) - moment) / cycle},
        event_average(source, content, window=WINDOW, **checks.budget()),
    )


def fluid_relations(checks: Checks) -> None:
    """A trickle between exponential on periods lets some fluid arrive at an empty buffer."""
    peak, trickle, cycle = 2.4, 0.3, 1 + OFF_MEAN
    rise, fall, rate = peak - DRAIN, DRAIN - trickle, (peak + trickle * OFF_MEAN) / cycle
    # P(Q > x) = busy · exp(−decay · x).
    busy, decay = (rate - trickle) / fall, 1 / rise - 1 / (fall * OFF_MEAN)

    def averages(events: mx.Events, times: Any) -> Any:
        start, end, after = _contents(events, rise * events.marks, fall)

        def over_time_and_fluid(antiderivative: Any) -> list[Any]:
            on = (antiderivative(end) - antiderivative(start)) / rise
            off = (antiderivative(end) - antiderivative(after)) / fall
            return [(on + off) / cycle, (peak * on + trickle * off) / (rate * cycle)]

        smooth = over_time_and_fluid(lambda q: -jnp.exp(-q))
        band = over_time_and_fluid(lambda q: jnp.clip(q, 1.0, 3.0))
        empty = (jnp.roll(times, -1) - times - (end - after) / fall) / cycle
        columns = [DRAIN * smooth[0], rate * smooth[1], *band, empty, trickle * empty / rate]
        return jnp.stack(columns, axis=1)

    smooth, band = (
        DRAIN * busy * decay / (decay + 1),
        busy * -np.diff(np.exp(-decay * np.array([1, 3])))[0],
    )
    exact = {
        "1: c E[exp(−Q); Q > 0]": smooth,
        "1: λ_A E_A[exp(−Q); Q > 0]": smooth,
        "2: P(1 < Q < 3)": band,
        "2: P_A(1 < Q < 3) is that over ρ": band * DRAIN / rate,
        "3: P(Q = 0)": 1 - busy,
        "3: P_A(Q = 0) = 1 − P(Q > 0) / ρ": 1 - busy * DRAIN / rate,
    }
    source = mx.Poisson(1 / OFF_MEAN, HORIZON, dist.Exponential(1.0))
    found = event_average(source, averages, window=WINDOW, **checks.budget())
    checks.add("The law of the buffer over time, and as fluid sees it", exact, found)
