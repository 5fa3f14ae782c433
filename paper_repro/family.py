"""The best of a family of perturbations on Table 1's counter, beside the main paper's two."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp

import malliax as mx
from paper_repro.output import save_csv

LEVELS = [1.0, 2.0, 3.0]


def fading(t: Any, horizon: Any, b: Any, k: Any) -> Any:
    """w(t) = t (T − t)^b exp(−k (T − t)), which is the parabola at b = 1 and k = 0."""
    return t * (horizon - t) ** b * jnp.exp(-k * (horizon - t))


def main(paths: int, seed: int, out: Path) -> None:
    counter = mx.models.ShotNoise(rate=1.0, decay=0.5, horizon=100.0)
    comparison = mx.compare(
        counter.model,
        {"decay": counter.decay},
        mx.exceeds(LEVELS),
        estimators={
            "parabola": mx.Malliavin(mx.parabola),
            "sine": mx.Malliavin(mx.sine),
            "best": mx.Malliavin(fading, {"b": 1.0, "k": 0.05}, tune=True),
        },
        exact=counter.tail_derivative(LEVELS),
        reference="parabola",
        paths=paths,
        seed=seed,
    )
    print(
        "\n∂P(F > u)/∂α with the paper's perturbations, and the best t (T − t)^b exp(−k (T − t))\n"
    )
    print(comparison)
    records = comparison.to_records()
    save_csv([dict.fromkeys(records[-1]) | record for record in records], out / "family.csv")
