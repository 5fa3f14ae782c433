"""The main paper's Figures 1 and 2: exponential pulses, with each perturbation."""

from pathlib import Path

import numpy as np
import numpyro.distributions as dist

import malliax as mx
from paper_repro.output import new_axes, save_figure

FIGURES = (
    ("figure1", mx.parabola, "w(t) = t (T − t)", "tab:red"),
    ("figure2", mx.sine, "w(t) = sin(πt/T)", "tab:green"),
)


def main(paths: int, seed: int, out: Path) -> None:
    counter = mx.models.ShotNoise(1.0, 0.5, dist.Exponential(1.0), horizon=100.0)
    levels = np.linspace(0.1, 7.0, 70)
    dots = levels[1::3]
    for name, w, formula, colour in FIGURES:
        estimate = mx.sensitivity(
            counter.model,
            {"decay": counter.decay},
            mx.exceeds(levels),
            estimator=mx.Malliavin(w),
            paths=paths,
            seed=seed,
        )["decay"]
        axes = new_axes(
            title=f"Exponential pulses, {formula}, {paths:,} paths",
            xlabel="threshold u",
            ylabel="∂P(F > u)/∂α",
        )
        axes.plot(levels, estimate.value, color=colour, label="Malliavin estimate")
        axes.fill_between(levels, *estimate.interval(), color=colour, alpha=0.2, label="95% band")
        axes.plot(dots, counter.tail_derivative(dots), "k.", label="exact")
        save_figure(axes, out / f"{name}.png")
