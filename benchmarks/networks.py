"""A large linear network: the whole gradient against differences in Numba, and how the cost grows.

Each species turns into its neighbour, and into the seventh species along a ring. The molecules
number 50 whatever the size, so a path has about 100 events. The mean is a matrix exponential.
"""

import math
import time
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import linalg

import malliax as mx
from benchmarks import table1_job as job
from benchmarks.race_baselines import uniform

PATHS, PAIRS, MOLECULES, READ, STEP = 10_000, 2_000, 50, 3, 0.1


class Ring(NamedTuple):
    sources: Any
    targets: Any
    start: Any
    rates: Any

    @classmethod
    def of(cls, species: int) -> "Ring":
        sources = np.tile(np.arange(species), 2)
        targets = (sources + np.repeat([1, 7], species)) % species
        start = np.full(species, MOLECULES // species)
        return cls(sources, targets, start, np.linspace(0.5, 1.5, 2 * species))

    @property
    def changes(self) -> Any:
        unit = np.eye(len(self.start), dtype=int)
        return unit[self.targets] - unit[self.sources]

    def gradient(self) -> Any:
        def mean(rates: Any) -> float:
            flows = np.eye(len(self.start))[self.sources].T @ (rates[:, None] * self.changes)
            return float((self.start @ linalg.expm(flows))[READ])

        steps = 1e-5 * np.eye(len(self.rates))
        return np.array([mean(self.rates + x) - mean(self.rates - x) for x in steps]) / 2e-5


def _ours(species: int) -> tuple[float, float, float, float, float]:
    """The seconds of a first and a later call, the peak memory, the largest error and |z|."""
    ring, seconds = Ring.of(species), []

    def process(params: Any) -> mx.JumpProcess:
        def rates(state: Any, time: Any) -> Any:
            return params["k"] * state[ring.sources]

        return mx.JumpProcess(rates, ring.changes, ring.start, 1.0)

    model = mx.Model(process, lambda params, events: events.state_at(events.horizon)[READ])
    for _ in range(2):
        start = time.process_time()
        found = mx.sensitivity(model, {"k": ring.rates}, lambda x: x, paths=PATHS)["k"]
        seconds.append(time.process_time() - start)
    z = np.abs(found.value - ring.gradient()) / found.stderr
    return seconds[0], seconds[1], job.peak_megabytes(), found.stderr.max(), z.max()


@numba.njit(fastmath=True)
def _variances(sources: Any, targets: Any, start: Any, rates: Any, pairs: int, seed: Any) -> Any:
    """Those of central differences in each rate, under the split coupling."""
    sums, tops = np.zeros((2, len(rates))), np.zeros(len(rates))
    for changed in range(len(rates)):
        up, down = rates.copy(), rates.copy()
        up[changed], down[changed] = (1 + STEP) * rates[changed], (1 - STEP) * rates[changed]
        for _ in range(pairs):
            now, x, y = 0.0, start.copy(), start.copy()
            while True:
                total = 0.0
                for k in range(len(rates)):
                    tops[k] = max(up[k] * x[sources[k]], down[k] * y[sources[k]])
                    total += tops[k]
                seed, gap = uniform(seed)
                if (now := now - math.log(gap) / total) > 1:
                    break
                seed, level = uniform(seed)
                level, k = level * total, 0
                while k < len(rates) - 1 and level >= tops[k]:
                    level, k = level - tops[k], k + 1
                for state, rate in ((x, up[k]), (y, down[k])):
                    fires = level < rate * state[sources[k]]
                    state[sources[k]] -= fires
                    state[targets[k]] += fires
            change = (x[READ] - y[READ]) / (2 * STEP * rates[changed])
            sums[0, changed] += change / pairs
            sums[1, changed] += change * change / pairs
    return sums[1] - sums[0] ** 2


def main() -> None:
    small, large = (job.in_new_process(_ours, species) for species in (5, 50))
    first, later, peak, stderr, z = large
    print(f"100 rates, {PATHS:,} paths: {first:.1f} s at first and {later:.1f} s later, with the")
    print(f"largest |z| {z:.1f} and a peak of {peak:.0f} MB (target < 1000)")
    ring, seed = Ring.of(50), np.uint64(job.fresh_seed())
    _variances(*ring, 1, seed)
    start = time.process_time()
    variances = _variances(*ring, PAIRS, seed)
    # Each rate is given only the pairs that it needs for our largest error.
    seconds = (time.process_time() - start) / PAIRS * variances.mean() / stderr**2
    print(f"Differences in Numba to the same error: {seconds:.0f} s, without their compilation")
    times, memory = (f"{x / y:.1f}" for x, y in zip(large[1:3], small[1:3], strict=True))
    print(f"Ten times the reactions: {times} times the time, {memory} times the memory (≤ 10)")
