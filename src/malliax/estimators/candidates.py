"""The estimators that `Auto` tries, placed where the events influence F."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree, static
from malliax._types import Array
from malliax.calculus.directions import Covariance, Field, Marks, Shift, gradients, movable_laws
from malliax.calculus.faces import TIME_FACES, Face, mark_faces
from malliax.calculus.path import Path
from malliax.estimators.families import AddedPoint, Family, PathwiseSlope, Weights
from malliax.estimators.problem import Problem
from malliax.estimators.rule import Kernel, Rule
from malliax.estimators.tuning import law_families
from malliax.laws.support import taper
from malliax.sampling.seeds import Stream

# Polynomials in x = t / T, by their coefficients. Those that vanish at an end suit an F that is
# steep there; t and T − t also stretch time, which is what a running maximum often needs.
_SHAPES = {"1": (1, 0, 0), "t": (0, 1, 0), "T−t": (1, -1, 0), "t(T−t)": (0, 1, -1)}
# For each kind of direction: its shapes, each with a window's scale in units of the influence's
# spread (None for no window), and its cost in units of one plain path, if separable and if not.
_KINDS: dict[str, tuple[list[tuple[str, int | None]], float, float]] = {
    "time": (
        [("1", None), ("1", 6), ("1", 2), ("t", None), ("T−t", None), ("T−t", 6), ("t(T−t)", 2)],
        0.5,
        1.0,
    ),
    "covariance": ([("1", None), ("t(T−t)", None)], 0.7, 3.0),
    "marks": ([("1", None), ("1", 6), ("1", 2)], 0.5, 1.0),
    "marks covariance": ([("1", None)], 0.7, 3.0),
}


def _window(knobs: Array, t: Array, horizon: Array) -> Array:
    # Cauchy tails, since a window that decays faster than F's memory makes wild weights.
    constant, linear, square, centre, sharpness = knobs
    x = t / horizon
    return (constant + x * (linear + x * square)) / (1 + ((x - centre) * sharpness) ** 2)


@pytree
class WindowedWeights(Weights):
    knobs: Array
    kind: str = static()
    faces: tuple[Face, ...] = static()

    def field(self, knobs: Array) -> Field:
        window = partial(_window, knobs)
        if self.kind in ("time", "covariance"):
            return Shift(window) if self.kind == "time" else Covariance(window)
        return Marks(window, covariance=self.kind == "marks covariance")


@dataclass(frozen=True)
class Candidates:
    """Families, with words and a rough cost for each of their members.

    The costs are fixed numbers and not timings, so that the seed alone decides the result.
    """

    families: tuple[Family, ...]
    labels: list[str]
    costs: Array


@pytree
class _Survey(Rule):
    largest_batch = 512
    names: tuple[str, ...] = static()

    def __call__(self, path: Path) -> dict[str, Array]:
        setup, events = path.setup, path.events
        influence = jnp.zeros(events.times.shape)
        for gradient in gradients(setup, events, self.names):
            for name, slope in gradient.items():
                if name == "marks":
                    slope = taper(setup.laws[name], events.marks, slope)
                size = jnp.abs(slope).reshape(len(influence), -1).sum(axis=1)
                influence += jnp.nan_to_num(size / size.sum())
        return {"raw times": events.times / events.horizon, "raw influence": influence}


def _focus(problem: Problem, names: tuple[str, ...]) -> tuple[float, float]:
    """Where F's gradient is concentrated, and how widely, as fractions of the horizon."""
    if not names:
        return 0.5, 1.0
    paths = int(np.clip(100_000 / (problem.expected_events + 1), 4, 1024))
    kernel = Kernel(problem.setup, _Survey(names))
    survey = problem.pilot(kernel, not problem.separable, paths, Stream.CHECKS)
    felt = survey["influence"] > 0
    if not felt.any():
        return 0.5, 1.0
    times, weights = survey["times"][felt], survey["influence"][felt]
    centre = np.quantile(times, 0.5, weights=weights, method="inverted_cdf")
    return float(centre), max(float(np.average(np.abs(times - centre), weights=weights)), 1e-12)


def _has_reverse_mode(problem: Problem, names: tuple[str, ...]) -> bool:
    """False for a functional with a `while_loop`, which only forward mode can follow."""
    try:
        jax.eval_shape(lambda: gradients(problem.setup, problem.example_events(), names))
    except ValueError:
        return False
    return True


def _kinds(problem: Problem, felt: tuple[str, ...], reverse_mode: bool) -> Iterator[str]:
    if "times" in felt:
        if problem.components == 1:
            yield "time"
        if reverse_mode:
            yield "covariance"
    if set(felt) - {"times"}:
        if not Marks().follows_gradient(problem.setup):
            yield "marks"
        if reverse_mode:
            yield "marks covariance"


def propose(problem: Problem) -> Candidates:
    """Everything that the model's structure allows. The pilot decides what is valid and good."""
    setup, horizon = problem.setup, problem.setup.process.horizon
    movable = ("times", *movable_laws(setup))
    felt = tuple(name for name in movable if problem.roughness(name, "value", parameter=False))
    reverse_mode = bool(felt) and _has_reverse_mode(problem, felt)
    centre, spread = _focus(problem, tuple(n for n in felt if n != "latent" and reverse_mode))

    families: list[Family] = [PathwiseSlope(), *law_families(problem)]
    members = [("pathwise derivative", 0.0), ("likelihood ratio", 0.0)][: len(families)]
    if len(families) > 1 and setup.process.is_poisson:
        families.append(AddedPoint(np.array([[centre, 2 * spread]])))
        members.append(("add one point", 0.0))
    for kind in _kinds(problem, felt, reverse_mode) if problem.affecting("value") else ():
        shapes, *costs = _KINDS[kind]
        knobs = [(*_SHAPES[s], centre, 1 / (scale * spread) if scale else 0) for s, scale in shapes]
        faces = mark_faces(setup.laws.get("marks")) if "marks" in kind else TIME_FACES
        families.append(WindowedWeights(np.array(knobs, float), kind, faces))
        for shape, scale in shapes:
            label = f"Malliavin {kind} weight w = {shape}"
            if scale:
                label += f" near t = {centre * horizon:.4g} ± {scale * spread * horizon:.2g}"
            members.append((label, costs[not problem.separable]))
    labels, member_costs = zip(*members, strict=True)
    return Candidates(tuple(families), list(labels), np.array(member_costs))
