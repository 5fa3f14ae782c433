"""Rare events, quantiles and shortfalls, against exact values."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import malliax as mx
from benchmarks import table1_job as job
from benchmarks.tail_models import TAIL_MODELS, TailModel

PATHS, SEEDS, ROUNDS = 100_000, 20, 3


def questions(case: TailModel) -> Iterator[tuple[str, Any, float, float]]:
    """A label, a payoff, and its exact value and derivative."""
    for label, chance in (("P = 1e-6", 1e-6), ("P = 1e-9", 1e-9)):
        u = case.level(chance)
        yield label, mx.exceeds(u), chance, case.slope(lambda x, u=u: case.tail(x, u))  # type: ignore[misc]
    for label, measure, exact in (
        ("99.5% quantile", mx.Quantile(0.995), partial(case.level, 0.005)),
        ("99% shortfall", mx.Shortfall(0.99), partial(case.shortfall, 0.99)),
    ):
        yield label, measure, exact(case.theta), case.slope(exact)


def _call(entry: Any, case: TailModel, payoff: Any, seed: int | None = None) -> Any:
    return entry(case.model, {"theta": case.theta}, payoff, paths=PATHS, seed=seed, progress=False)


def untimed() -> None:
    # Flags are counted.
    warnings.simplefilter("ignore", mx.ReliabilityWarning)
    print(f"{PATHS:,} paths and {SEEDS} seeds. Pairs are the value, then the derivative")
    print(f"{'model':14} {'question':15} {'median error':>13} {'coverage':>12} {'flagged':>8}")
    pooled: dict[str, list[Any]] = {}
    for name, case in TAIL_MODELS.items():
        for label, payoff, *exact in questions(case):
            results = [_call(mx.sensitivity, case, payoff, seed) for seed in range(SEEDS)]
            pairs = [
                (x.baseline, x["theta"]) for x in results if x.reliable and x.baseline.reliable
            ]
            values, errors = np.array([[(x.value, x.stderr) for x in y] for y in pairs]).transpose(
                2, 0, 1
            )
            covered = np.abs(values - exact) < 1.96 * errors
            pooled.setdefault(label, []).extend(covered)
            print(
                f"{name:14} {label:15}",
                *(f"{x:6.1%}" for x in np.median(errors / np.abs(exact), axis=0)),
                *(f"{x:6.0%}" for x in covered.mean(axis=0)),
                f"{1 - len(pairs) / SEEDS:7.0%}",
                flush=True,
            )
    for label, rows in pooled.items():
        print(f"Coverage over all models, {label:15}", *(f"{x:6.1%}" for x in np.mean(rows, 0)))
    print("Targets: errors of 5%, 15%, 3% and 3%, and coverage from 93% to 97%")


def main() -> None:
    for name, case in TAIL_MODELS.items():
        for entry in (mx.expectation, mx.sensitivity):
            tasks = {
                label: partial(_call, entry, case, mx.exceeds(case.level(chance)))
                for label, chance in (("bulk", 0.3), ("tail", 1e-6))
            }
            job.interleaved(tasks, 1)
            seconds = job.interleaved(tasks, ROUNDS)
            label = f"{name}, {entry.__name__}: time at 1e-6 over the bulk"
            job.show(label, seconds["tail"] / seconds["bulk"], "≤ 5")
