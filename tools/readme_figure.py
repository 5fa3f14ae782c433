"""Draw the README's figure: the paper's weight and `Auto` on Table 1's model."""

import numpy as np

import malliax as mx
from tools.environments import ROOT


def main() -> None:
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


if __name__ == "__main__":
    main()
