"""The steps of plain finite differences."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from malliax._tracing.compiler import Compiled
from malliax._types import Array, Floats
from malliax.methods.differences.candidate import Differences, Scheme
from malliax.paths.batch import Batch
from malliax.paths.setup import Setup
from malliax.request.probes import check_range
from malliax.request.problem import Problem
from malliax.sampling.seeds import Stream

# The bias is measured at this multiple of the step; the second is for where the first is invalid.
_OUTER, _INNER = 3.0, 0.5


def _scheme(central: bool, independent: bool, reach: float) -> Scheme:
    """Richardson's extrapolation from a second difference, at `reach` steps, gives the bias."""
    span = 1 + central
    near, far = np.array([0, 1, -1, 0, 0]) / span, np.array([0, 0, 0, 1, -1]) / (span * reach)
    multiples = np.outer([1, reach], [1.0, -1.0 * central]).ravel()
    rules = np.array([near, (far - near) / (reach**span - 1), 0 * near])
    return Scheme(
        multiples, rules, np.array([0, 1, 0, 1]) * independent, "central" if central else "forward"
    )


def plain_differences(
    problem: Problem, step: float | Mapping[str, float] | None, central: bool, independent: bool
) -> Differences:
    size = np.abs(np.asarray(problem.setup.flat_theta))
    steps, scheme = np.where(size > 0, 0.02 * size, 0.02), _scheme(central, False, _INNER)
    trial = Differences.of(problem, np.arange(len(size)), steps, scheme, independent)
    steps = (
        _default_steps(problem, trial, size)
        if step is None
        else _given(step, problem.component_names.tolist())
    )
    narrow, wide = (
        replace(trial, steps=steps, scheme=_scheme(central, independent, x))
        for x in (_INNER, _OUTER)
    )
    _check_points(problem, narrow)
    return narrow if invalid_point(problem, wide) else wide


def _given(step: float | Mapping[str, float], owners: list[str]) -> Floats:
    if not isinstance(step, Mapping):
        return np.full(len(owners), step, float)
    if missing := sorted(set(owners) - set(step)):
        raise ValueError(f"step has no entry for {missing}: add one, or give a single number.")
    return np.array([step[name] for name in owners], float)


@Compiled
def _near_ends(setup: Setup, trial: Differences, batch: Batch) -> Array:
    return batch.map(setup, lambda path: trial.ends(path)[0][:, :2])


def _default_steps(problem: Problem, trial: Differences, size: Floats) -> Floats:
    trial, central = _shrunk_to_fit(problem, trial), trial.scheme.name == "central"
    source = problem.source(Stream.PILOT, ceiling=trial.ceiling(problem.setup))
    ends = problem.observe(lambda batch: _near_ends(problem.setup, trial, batch), 1024, source)
    with np.errstate(all="ignore"):
        upper, lower = np.moveaxis(
            np.where(np.isfinite(ends).all(axis=1, keepdims=True), ends, 0.0), 1, 0
        )
        speed = np.abs(upper - lower).mean(axis=-1) / ((1 + central) * trial.steps[:, None])
        spread = np.abs(upper - np.median(upper, axis=-1, keepdims=True)).mean(axis=-1)
        ratios = np.where(spread / speed > 0, spread / speed, np.inf)
    scale = np.minimum(ratios.min(axis=1), np.where(size > 0, size, np.inf))
    # The orders that balance bias and noise for a step payoff.
    order = (5 if central else 3) + trial.halved
    factor = (0.8 if central else 0.4) * max(problem.paths, 1000) ** (-1 / order)
    steps = np.where(np.isfinite(scale), scale, 1.0) * factor
    return _shrunk_to_fit(problem, replace(trial, steps=steps)).steps


def invalid_point(problem: Problem, differences: Differences) -> ValueError | None:
    """Why the model cannot be built at one of the points, if so."""
    for offset in differences.offsets().reshape(-1, problem.dimension):
        try:
            check_range(problem.setup.model, problem.setup.shifted(offset).params)
        except ValueError as error:
            return error
    return None


def _shrunk_to_fit(problem: Problem, differences: Differences) -> Differences:
    for _ in range(8):
        if invalid_point(problem, differences) is None:
            break
        differences = replace(differences, steps=differences.steps / 2)
    _check_points(problem, differences)
    return differences


def _check_points(problem: Problem, differences: Differences) -> None:
    if (error := invalid_point(problem, differences)) is not None:
        other = "scheme='forward'" if differences.scheme.name == "central" else "Auto()"
        raise ValueError(
            f"step takes the parameters out of their range ({error}) Use a smaller step, or "
            f"{other}."
        ) from error
