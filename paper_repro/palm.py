"""Mazumdar's lecture: Palm probabilities, rate conservation and fluid queues."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import malliax as mx
from malliax.models import MG1, event_average, time_average
from paper_repro.checks import Checks
from paper_repro.fluid import fluid_queue, fluid_relations, general_profile

RATE, LEVEL = 0.5, 1.2
QUEUE = MG1(RATE, dist.Uniform(0.0, 2.0))
# The margins forget the empty start, and hold the next event that an observable looks ahead to.
HORIZON, WINDOW = 200.0, (70.0, 110.0)
ARRIVALS = mx.Poisson(RATE, HORIZON, QUEUE.service)


def _neighbours(events: mx.Events, times: Any) -> tuple[Any, Any]:
    """The last event at or before each time and the first after it; NaN if the path has none."""
    ordered = jnp.where(events.mask, events.times, jnp.inf)
    padded = jnp.concatenate([jnp.full(1, jnp.nan), jnp.where(events.mask, events.times, jnp.nan)])
    earlier = jnp.searchsorted(ordered, times, side="right")
    return padded[earlier], padded[earlier + 1]


def poisson_arrivals(checks: Checks) -> None:
    def over_time(events: mx.Events, times: Any) -> Any:
        departures = events.times + QUEUE.workload(events, events.times) + events.marks
        present = events.sum((events.times[:, None] <= times) & (times < departures[:, None]))
        last, following = _neighbours(events, times)
        return jnp.stack([QUEUE.workload(events, times), following - last, present], axis=1)

    def over_events(events: mx.Events, times: Any) -> Any:
        before = QUEUE.workload(events, times)
        after, gap = before + events.marks, _neighbours(events, times)[1] - times
        crosses = (before <= LEVEL) & (after > LEVEL)
        return jnp.stack(
            [before, gap, *(RATE * x for x in (after, after**2 - before**2, crosses))], 1
        )

    wait = QUEUE.mean_waiting_time
    present = RATE * wait + QUEUE.load
    exact = {
        "PASTA: the workload": wait,
        "Inspection paradox: the gap around t": 2 / RATE,
        "Little: the number present": present,
    }
    checks.add(
        "M/G/1, time averages",
        exact,
        time_average(ARRIVALS, over_time, window=WINDOW, **checks.budget()),
    )
    exact = {
        "PASTA: the workload that arrivals find": wait,
        "Inspection paradox: the gap after an event": 1 / RATE,
        "Little: λ × the sojourn time": present,
        "Rate conservation: λ ΔW² = 2 E[W]": 2 * wait,
        "Level crossing: upcrossings = density": -np.diff(
            QUEUE.waiting_time_tail([LEVEL - 0.01, LEVEL + 0.01])
        )[0]
        / 0.02,
    }
    checks.add(
        "M/G/1, event averages",
        exact,
        event_average(ARRIVALS, over_events, window=WINDOW, **checks.budget()),
    )


def exchange_formula(checks: Checks) -> None:
    def is_large(events: mx.Events, times: Any) -> Any:
        return events.mask & (events.marks > 0.8)

    def over_cycle(events: mx.Events, times: Any) -> Any:
        """λ′ times the waits of all arrivals from this one up to the next large one."""
        waits = QUEUE.workload(events, times)
        before = jnp.cumsum(waits) - waits
        at_large = jax.lax.cummin(jnp.where(is_large(events, times), before, jnp.inf), reverse=True)
        return 0.6 * RATE * (jnp.append(at_large[1:], jnp.inf) - before)

    estimate = event_average(ARRIVALS, over_cycle, where=is_large, window=WINDOW, **checks.budget())
    exact = {"Neveu: λ′ × a cycle's waits = λ × a wait": RATE * QUEUE.mean_waiting_time}
    checks.add("M/G/1, averages over the large jobs", exact, estimate)


def telegraph_arrivals(checks: Checks) -> None:
    rate, depth, switch_rate = 1.0, 0.5, 0.3
    process, window = mx.TelegraphPoisson(rate, depth, switch_rate, 70.0), (20.0, 35.0)

    def level(events: mx.Events, times: Any) -> Any:
        totals = jnp.append(0.0, jnp.cumsum(jnp.exp(events.times)))
        return totals[jnp.searchsorted(events.times, times)] * jnp.exp(-times)

    def over_events(events: mx.Events, times: Any) -> Any:
        found, gap = level(events, times), _neighbours(events, times)[1] - times
        return jnp.stack([found, rate * (found + 1) * -jnp.expm1(-gap)], axis=1)

    group = "Shot noise with decay 1 under telegraph arrivals"
    checks.add(
        group,
        {"Time average": rate},
        time_average(process, level, window=window, **checks.budget()),
    )
    exact = {
        "PASTA fails: what arrivals find": rate * (1 + depth**2 / (1 + 2 * switch_rate)),
        "Palm inversion: λ ∫ X until the next event": rate,
    }
    checks.add(group, exact, event_average(process, over_events, window=window, **checks.budget()))


def markov_chain(checks: Checks) -> None:
    """The number X in an M/M/∞ queue with unit services, which jumps at the rate λ + X."""
    rate, states = 1.5, np.arange(4)
    process, window = mx.Poisson(rate, 50.0, dist.Exponential(1.0)), (15.0, 25.0)

    def present(events: mx.Events, times: Any) -> Any:
        ends = events.times + events.marks
        return events.sum((events.times[:, None] < times) & (times <= ends[:, None]))

    def at_jumps(events: mx.Events, times: Any) -> Any:
        # Every jump is one customer's arrival or departure.
        found, left = present(events, times), present(events, times + events.marks)
        shares = [(x[:, None] == states) / 2 for x in (found, left)]
        return jnp.column_stack([shares[0] + shares[1], rate * left])

    group, law = "The jumps of a Markov chain: M/M/∞", stats.poisson(rate)
    exact = {
        f"π₀({i}) = π({i}) q_{i} / Σ π q": law.pmf(i) * (rate + i) / (2 * rate) for i in states
    }
    exact["Papangelou: λ_N E_N[X] at departures"] = law.moment(2)
    checks.add(group, exact, event_average(process, at_jumps, window=window, **checks.budget()))
    squares = time_average(process, lambda *x: present(*x) ** 2, window=window, **checks.budget())
    checks.add(group, {"Papangelou: E[λ(0) X], where λ(0) = X": law.moment(2)}, squares)


SECTIONS = (
    poisson_arrivals,
    exchange_formula,
    telegraph_arrivals,
    markov_chain,
    fluid_queue,
    general_profile,
    fluid_relations,
)


def main(paths: int, seed: int, out: Path) -> None:
    checks = Checks("Mazumdar: Palm probabilities and fluid queues", paths, seed)
    for section in SECTIONS:
        section(checks)
    checks.report(out / "palm.csv")
