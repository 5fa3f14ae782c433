"""How often `Auto`'s 95% intervals hold the exact value, and how often valid runs are flagged."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import malliax as mx
from benchmarks.hard_cases import Case, hard_cases
from malliax.models import CompoundPoisson, InsuranceReserve, ShotNoise, TelegraphCounter

SEEDS = 200
QUASI_RANDOM = "Short horizon", "Compound Poisson", "Ruin"
EXPONENTIAL = dist.Exponential(1.0)


def _systems() -> Iterator[tuple[str, Any, Any, Any, int]]:
    """A label, a system, a payoff, its exact mean as a function of the system, and the paths."""

    def tails(
        label: str, system: Any, levels: list[float], paths: int
    ) -> tuple[str, Any, Any, Any, int]:
        return label, system, mx.exceeds(levels), lambda s: s.tail(levels), paths

    unit = ShotNoise(1.0, 0.5, horizon=100.0)
    yield tails("Unit pulses", unit, [0.6, 2.0, 3.6], 1_000)
    yield tails("Unit pulses", unit, [0.4, 2.0, 4.4], 10_000)
    yield tails("Short horizon", ShotNoise(1.0, 0.5, EXPONENTIAL, horizon=1.0), [0.5, 2.0], 5_000)
    rising = ShotNoise(1.0, 0.5, horizon=30.0, shape=lambda x: 2 * x * jnp.exp(-x))
    yield tails("Rise and fall", rising, [3.0, 4.0, 5.0], 5_000)
    yield tails("Compound Poisson", CompoundPoisson(1.0, 5.0, EXPONENTIAL), [3.0, 8.0], 5_000)
    insurer = InsuranceReserve(1.0, EXPONENTIAL, 1.2, 2.0, 10.0)
    yield "Ruin", insurer, mx.exceeds(0.0), lambda s: s.ruin_probability, 5_000
    counter = TelegraphCounter(0.5, 0.8, 0.2, 2.0)
    yield "Telegraph count", counter, lambda n: n == 0, lambda s: s.count_probability(0), 5_000


def cases() -> Iterator[Case]:
    for label, system, payoff, mean, paths in _systems():
        exact = {name: system.exact_derivative(mean, name) for name in system.params}
        yield Case(label, system.model, system.params, payoff, exact, paths)
    yield from hard_cases()


def _row(case: Case, seeds: int, quasi_random: bool | None = None) -> None:
    label, model, params, payoff, exact, paths = case
    covered, flagged = [], []
    for seed in range(seeds):
        with warnings.catch_warnings():
            # Flags are what is counted.
            warnings.simplefilter("ignore", mx.ReliabilityWarning)
            result = mx.sensitivity(
                model,
                params,
                payoff,
                paths=paths,
                seed=seed,
                progress=False,
                quasi_random=quasi_random,
            )
        bounds = {name: estimate.interval() for name, estimate in result.items()}
        covered.append(
            np.hstack([(low <= exact[n]) & (exact[n] <= high) for n, (low, high) in bounds.items()])
        )
        flagged.append(not result.reliable)
    rates = np.mean(covered, axis=0)
    spread = f"{rates.min():.1%}–{rates.max():.1%}"
    print(
        f"{label:18} {paths:7,} {rates.mean():9.1%} {spread:>15} {np.mean(flagged):8.1%}",
        next(iter(result.values())).method[5:50],
        flush=True,
    )


def untimed() -> None:
    print(f"{SEEDS} seeds; every parameter and threshold of a model is pooled")
    print(f"{'model':18} {'paths':>7} {'coverage':>9} {'by entry':>15} {'flagged':>8}  method")
    every = list(cases())
    for case in every:
        _row(case, SEEDS)
    print(f"With quasi-random paths, and {SEEDS // 2} seeds")
    for case in (x for x in every if x.label in QUASI_RANDOM):
        for paths in (1_000, 10_000, 100_000):
            _row(case._replace(paths=paths), SEEDS // 2, quasi_random=True)
    print("Targets: coverage from 93% to 97%, and under 1% of runs flagged")
