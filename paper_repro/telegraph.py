"""Picinbono (2014): Tables 1 to 3 and Figures 1 to 3."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import malliax as mx
from malliax.models import TelegraphCounter, event_average
from paper_repro.checks import Checks
from paper_repro.output import new_axes, save_figure

ORDERS = (1, 2, 3, 4)
SWITCH_RATES = {1.0: (0.5, 1.0, 1.5, 2.0, 2.5, 3.0), 2.0: (0.1, 0.3, 0.5, 1.0, 1.5)}
_RANGE = 12.0


def signal_tables(checks: Checks) -> None:
    for horizon, switch_rates in SWITCH_RATES.items():
        for nu in switch_rates:
            counter = TelegraphCounter(1.0, 0.0, nu, horizon)
            rows = {
                f"ν = {nu}: E[Z^{k}]": (lambda z, k=k: z**k, counter.signal_moment(k))
                for k in ORDERS
            }
            checks.means(f"Table 1, T = {horizon:g}", counter.signal_model, counter.params, rows)
    for horizon in SWITCH_RATES:
        counter = TelegraphCounter(1.0, 0.0, 1.0, horizon)
        rows = {
            f"T = {horizon:g}: P(Z = ±T)": (lambda z, t=horizon: abs(z) == t, counter.signal_atom)
        }
        checks.means("Table 2, ν = 1", counter.signal_model, counter.params, rows)


def count_table(checks: Checks) -> None:
    for depth in (0.0, 0.5, 0.8, 0.9):
        counter = TelegraphCounter(0.5, depth, 0.2, 2.0)
        rows = {
            f"α = {depth}: E[N^{k}]": (lambda n, k=k: n**k, counter.count_moment(k)) for k in ORDERS
        }
        checks.means("Table 3, λ₀ = 0.5, ν = 0.2, T = 2", counter.model, counter.params, rows)


def sensitivities(checks: Checks) -> None:
    counter = TelegraphCounter(0.5, 0.8, 0.2, 2.0)
    group = "Sensitivities of P = P(N = 0), α = 0.8"
    checks.sensitivities(group, counter, "P", lambda n: n == 0, lambda c: c.count_probability(0))


SECTIONS = (signal_tables, count_table, sensitivities)


def _histogram(x: Any, edges: Any) -> Any:
    """A payoff whose mean is the density of x, averaged over each bin."""
    return ((x[..., None] >= edges[:-1]) & (x[..., None] < edges[1:])) / np.diff(edges)


def _plot(axes: Any, edges: Any, estimate: mx.Estimate, exact: Any, label: str) -> None:
    x = np.linspace(edges[0], edges[-1], 200)
    (line,) = axes.plot(x, exact(x), label=f"{label}, exact")
    centres, style = (edges[:-1] + edges[1:]) / 2, {"fmt": ".", "color": line.get_color()}
    axes.errorbar(
        centres, estimate.value, 2 * estimate.stderr, label=f"{label}, simulated", **style
    )


def _lifetimes(counter: TelegraphCounter, edges: Any, checks: Checks) -> mx.Estimate:
    def next_gap(events: mx.Events, times: Any) -> Any:
        # The window ends a whole range early, so a gap without an end lies beyond the last bin.
        return _histogram(jnp.diff(jnp.where(events.mask, times, 1e9), append=1e9), edges)

    process = mx.TelegraphPoisson(counter.rate, counter.depth, counter.switch_rate, 2 * _RANGE)
    return event_average(process, next_gap, window=(0.0, _RANGE), **checks.budget())


def draw_figures(checks: Checks, out: Path) -> None:
    signal, edges = TelegraphCounter(1.0, 0.0, 1.0, 1.0), np.linspace(-1 + 1e-9, 1, 21)
    switched = 1 - signal.signal_atom
    estimate = mx.expectation(
        signal.signal_model,
        signal.params,
        lambda z: _histogram(z, edges) / switched,
        **checks.budget(),
    )
    axes = new_axes(title="Figure 1: Z given a switch, ν = T = 1", xlabel="z", ylabel="density")
    _plot(axes, edges, estimate, lambda z: signal.signal_density(z) / switched, "Z")
    save_figure(axes, out / "telegraph_figure1.png")

    edges = np.linspace(0.0, _RANGE, 25)
    axes = new_axes(
        title="Figure 2: lifetimes, ν = 0.2", xlabel="x", ylabel="density", yscale="log"
    )
    for depth in (0.0, 0.9):
        counter = TelegraphCounter(0.5, depth, 0.2, _RANGE)
        _plot(
            axes,
            edges,
            _lifetimes(counter, edges, checks),
            counter.lifetime_density,
            f"α = {depth}",
        )
    save_figure(axes, out / "telegraph_figure2.png")

    slow = TelegraphCounter(0.5, 0.9, 1e-3, _RANGE)
    first = mx.Model(
        slow.model.process, lambda _, events: jnp.where(events.mask[0], events.times[0], 1e9)
    )
    residual = mx.expectation(first, slow.params, lambda x: _histogram(x, edges), **checks.budget())
    axes = new_axes(
        title="Figure 3: ν = 0.001, α = 0.9", xlabel="x", ylabel="density", yscale="log"
    )
    _plot(axes, edges, _lifetimes(slow, edges, checks), slow.lifetime_density, "lifetime")
    _plot(axes, edges, residual, slow.residual_lifetime_density, "residual lifetime")
    save_figure(axes, out / "telegraph_figure3.png")


def main(paths: int, seed: int, out: Path) -> None:
    checks = Checks("Picinbono: a Poisson process with a telegraph intensity", paths, seed)
    for section in SECTIONS:
        section(checks)
    checks.report(out / "telegraph.csv")
    draw_figures(checks, out)
