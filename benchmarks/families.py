"""Nine members of a family of perturbations from a new process, against NumPy by hand."""

from functools import partial
from typing import Any

import numpy as np

import malliax as mx
from benchmarks import table1_job as job

RATE, HORIZON, ALPHA, LEVEL, PATHS = 2.0, 10.0, 1.5, 3.0, 200_000
MEMBERS = np.linspace(0.0, 2.0, 9)
MODEL = mx.Model(
    mx.Poisson(RATE, HORIZON), lambda p, e: e.sum((1 + HORIZON - e.times) ** -p["alpha"])
)


def family(t: Any, horizon: Any, k: Any, b: Any = 1.0) -> Any:
    return t * (horizon - t) ** b * (1 + horizon - t) ** -k


def _variance(estimator: mx.Estimator, seed: int | None = None) -> float:
    work = MODEL, {"alpha": ALPHA}, mx.exceeds(LEVEL)
    found = mx.sensitivity(*work, estimator=estimator, paths=PATHS, seed=seed, progress=False)
    return float(found["alpha"].variance)


def _ours(k: float) -> float:
    return _variance(mx.Malliavin(family, {"k": k}))


def _by_hand(k: float) -> float:
    generator = np.random.default_rng()
    owners = np.repeat(np.arange(PATHS), generator.poisson(RATE * HORIZON, PATHS))
    total = partial(np.bincount, owners, minlength=PATHS)
    t = generator.uniform(0.0, HORIZON, len(owners))
    r = 1 + HORIZON - t
    pulse, logs, fade = r**-ALPHA, np.log(r), r**-k
    w = t * (r - 1) * fade
    slope, pushed = (HORIZON - 2 * t) * fade + k * w / r, w * pulse / r
    d_a, d_w = -total(logs * pulse), ALPHA * total(pushed)
    d_wa = total(pushed * (1 - ALPHA * logs))
    d_ww = ALPHA * total(pushed * (slope + (ALPHA + 1) * w / r))
    weight = (d_a * (d_ww / d_w - total(slope)) - d_wa) / d_w
    return float(np.var(np.where(total(pulse) > LEVEL, weight, 0.0)))


def _sweep(by_hand: bool) -> tuple[float, list[float]]:
    variances: list[float] = []
    seconds = job.timed(lambda: variances.extend(map(_by_hand if by_hand else _ours, MEMBERS)))
    return seconds, variances


def main() -> None:
    (ours, variances), (theirs, by_hand) = (job.in_new_process(_sweep, x) for x in (False, True))
    print(f"Least variance: {min(variances):.2f}; by hand {min(by_hand):.2f}")
    print(f"Seconds: {ours:.1f} and {theirs:.1f}, a ratio of {ours / theirs:.2f} (target ≤ 1)")
    seed = job.fresh_seed()
    tuned = _variance(mx.Malliavin(family, {"b": 1.0, "k": 0.0}, tune=True), seed)
    # The least variance of the family lies near these values.
    least = _variance(mx.Malliavin(family, {"b": 1.13, "k": 1.11}), seed)
    print(f"The tuned member's variance over the least: {tuned / least:.3f} (target ≤ 1.05)")
