"""The main paper's Table 1: a counter with unit pulses, λ = 1, α = 0.5 and T = 100."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

import malliax as mx
from paper_repro.checks import summary
from paper_repro.output import save_csv

# As printed by Roumelioti and Zazanis, from 10,000 paths.
PAPER = np.genfromtxt(Path(__file__).with_name("paper_table1.csv"), delimiter=",", names=True)
TITLES = {
    "parabola": "∂P(F > u)/∂α with w(t) = t (T − t)",
    "sine": "∂P(F > u)/∂α with w(t) = sin(πt/T)",
    "probability": "P(F > u)",
}


def compute(paths: int, seed: int) -> list[dict[str, Any]]:
    counter = mx.models.ShotNoise(rate=1.0, decay=0.5, horizon=100.0)
    work = counter.model, {"decay": counter.decay}, mx.exceeds(PAPER["u"])
    slopes = counter.tail_derivative(PAPER["u"])
    columns = {
        w.__name__: (
            mx.sensitivity(*work, estimator=mx.Malliavin(w), paths=paths, seed=seed)["decay"],
            slopes,
        )
        for w in (mx.parabola, mx.sine)
    }
    columns["probability"] = (
        mx.expectation(*work, paths=paths, seed=seed, quasi_random=False),
        counter.tail(PAPER["u"]),
    )
    with np.errstate(all="ignore"):
        return [
            {
                "column": name,
                "u": u,
                "paper": PAPER[name][k],
                "paper_stderr": PAPER[f"{name}_stderr"][k],
                "ours": ours.value[k],
                "stderr": ours.stderr[k],
                "exact": exact[k],
                "z": (ours.value[k] - exact[k]) / ours.stderr[k],
                "reliable": not ours.flagged[k],
            }
            for name, (ours, exact) in columns.items()
            for k, u in enumerate(PAPER["u"])
        ]


def main(paths: int, seed: int, out: Path) -> None:
    rows = compute(paths, seed)
    print(f"Table 1: unit pulses, λ = 1, α = 0.5, T = 100 ({paths:,} paths, seed {seed})")
    line = (
        "{u:4.1f} {paper:10.5f} ± {paper_stderr:.5f} {ours:10.5f} ± {stderr:.5f} "
        "{exact:10.5f} {z:+7.2f}"
    )
    for name, column in itertools.groupby(rows, lambda row: row["column"]):
        print(f"\n{TITLES[name]}\n{'u':>4} {'paper':>20} {'ours':>20} {'exact':>10} {'z':>7}")
        for row in column:
            print(line.format(**row) + ("" if row["reliable"] else " flagged"))
    print(f"\n{summary(rows)}")
    save_csv(rows, out / "table1.csv")
