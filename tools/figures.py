"""Draw the figures of the README and the manual."""

import re
from pathlib import Path
from typing import Any

import numpy as np

import malliax as mx
from tools.environments import ROOT


def _estimators() -> None:
    counter, levels = mx.models.ShotNoise(1.0, 0.5, horizon=100.0), np.linspace(0.4, 4.4, 21)
    comparison = mx.compare(
        counter.model,
        {"decay": counter.decay},
        mx.exceeds(levels),
        estimators={"Malliavin(parabola)": mx.Malliavin(mx.parabola), "Auto()": mx.Auto()},
        exact=counter.tail_derivative(levels),
        paths=10_000,
        seed=0,
    )
    figure = comparison.plot()
    figure.suptitle("∂P(F > u)/∂decay for a shot-noise counter, from 10,000 paths")
    figure.savefig(ROOT / "docs" / "estimators.png", dpi=100)


def _worked_example(page: Path) -> None:
    """Run a page's code, and save its `figure` beside it."""
    names = dict[str, Any]()
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S):
        exec(block, names)
    names["figure"].savefig(page.with_suffix(".png"), dpi=80)


def main() -> None:
    _estimators()
    guides = [ROOT / "docs" / name for name in ("insurance-layer.md", "optimisation.md")]
    for page in (*guides, *ROOT.glob("docs/gallery/*.md")):
        _worked_example(page)


if __name__ == "__main__":
    main()
