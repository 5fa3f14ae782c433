"""Choosing the steps of finite differences."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from malliax._compiler import Compiled
from malliax._types import Array, Floats
from malliax.calculus.batch import Batch
from malliax.calculus.setup import Setup
from malliax.model import laws_at
from malliax.planning.candidates.differences import Differences
from malliax.request.probes import check_intensity
from malliax.request.problem import Problem
from malliax.sampling.seeds import Stream
from malliax.validity.structure import affecting

# The bias is measured at this multiple of the step; the second is for where the first is invalid.
_OUTER, _INNER = 3.0, 0.5


def differences(
    problem: Problem,
    names: tuple[str, ...],
    step: float | Mapping[str, float] | None = None,
    central: bool = True,
    independent: bool = False,
) -> Differences:
    components = np.flatnonzero(np.isin(problem.owners, names))
    size = np.abs(np.asarray(problem.setup.flat_theta))[components]
    rule = Differences(
        steps=np.where(size > 0, 0.02 * size, 0.02),
        reach=np.float64(_INNER),
        lower_band=np.int64(0),
        components=tuple(components.tolist()),
        central=central,
        halved=independent,
        # Even a fixed intensity may come with a bound that moves.
        thinned=bool(set(names) & set(affecting(problem, "arrivals")))
        or not problem.setup.process.is_homogeneous,
    )
    owners = problem.owners[components].tolist()
    steps = _default_steps(problem, rule, size) if step is None else _given(step, owners)
    rule = replace(rule, steps=steps, lower_band=np.int64(rule.halved))
    _check_points(problem, rule)
    wide = replace(rule, reach=np.float64(_OUTER))
    return wide if _invalid_point(problem, wide) is None else rule


def _given(step: float | Mapping[str, float], owners: list[str]) -> Floats:
    if not isinstance(step, Mapping):
        return np.full(len(owners), step, float)
    if missing := sorted(set(owners) - set(step)):
        raise ValueError(f"step has no entry for {missing}: add one, or give a single number.")
    return np.array([step[name] for name in owners], float)


@Compiled
def _near_ends(setup: Setup, rule: Differences, batch: Batch) -> Array:
    return batch.map(setup, lambda path: rule.ends(path)[0][:, 0])


def _default_steps(problem: Problem, trial: Differences, size: Floats) -> Floats:
    trial = _shrunk_to_fit(problem, trial)
    ceiling = trial.ceiling(problem.setup)
    source = problem.source(Stream.PILOT, ceiling=None if ceiling is None else float(ceiling))
    ends = np.moveaxis(
        problem.observe(lambda x: _near_ends(problem.setup, trial, x), 1024, source), -1, 0
    )
    with np.errstate(all="ignore"):
        usable = np.isfinite(ends).all(axis=2, keepdims=True)
        ends = np.where(usable, ends, 0.0)
        speed = np.abs(ends[:, :, 0] - ends[:, :, 1]).mean(axis=0) / trial.steps[:, None]
        spread = np.abs(ends[:, :, 0] - np.median(ends[:, :, 0], axis=0)).mean(axis=0)
        ratios = np.nan_to_num(
            (2 if trial.central else 1) * spread / speed, nan=np.inf, posinf=np.inf
        )
    scale = np.minimum(
        np.where(ratios > 0, ratios, np.inf).min(axis=1), np.where(size > 0, size, np.inf)
    )
    # The orders that balance bias and noise for a step payoff.
    order = (5 if trial.central else 3) + trial.halved
    factor = (0.8 if trial.central else 0.4) * max(problem.paths, 1000) ** (-1 / order)
    steps = np.where(np.isfinite(scale), scale, 1.0) * factor
    return _shrunk_to_fit(problem, replace(trial, steps=steps)).steps


def _invalid_point(problem: Problem, rule: Differences) -> ValueError | None:
    """Why the process cannot be built at one of the rule's points, if so."""
    size = len(problem.owners)
    for offset in np.asarray(rule.offsets(size)).reshape(-1, size):
        params = problem.setup.shifted(offset).params
        try:
            laws_at(problem.setup.model, params)
            check_intensity(problem.setup.model, params)
        except ValueError as error:
            return error
    return None


def _shrunk_to_fit(problem: Problem, rule: Differences) -> Differences:
    for _ in range(8):
        if _invalid_point(problem, rule) is None:
            break
        rule = replace(rule, steps=rule.steps / 2)
    _check_points(problem, rule)
    return rule


def _check_points(problem: Problem, rule: Differences) -> None:
    if (error := _invalid_point(problem, rule)) is not None:
        raise ValueError(
            f"step takes the parameters out of their range ({error}) Use a smaller step, or "
            "scheme='forward'."
        ) from error
