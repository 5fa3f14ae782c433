"""Finite differences, with a check of their bias."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from malliax import _arguments
from malliax._pytree import pytree, static
from malliax._types import Array, Floats
from malliax.calculus.path import Path
from malliax.calculus.setup import Setup
from malliax.estimators.base import Estimator
from malliax.estimators.probes import check_intensity
from malliax.estimators.problem import Problem
from malliax.estimators.rule import Kernel, Plan, Rule
from malliax.model import laws_at
from malliax.realise import expected_candidates

# The bias is measured at this multiple of the step; the second is for where the first is invalid.
_OUTER, _INNER = 3.0, 0.5


@pytree
class Differences(Rule):
    """Differences in the listed components of θ; the other rows of its outputs are 0.

    Attributes:
        reach: The multiple of the step at which a second difference is taken. Richardson's
            extrapolation from the two estimates the bias.
        lower_band: 1 to take the lower point of each difference from independent events.
        halved: Whether the draw is split into two independent bands.
        thinned: Whether the points differ in their arrivals, and so are thinned from a ceiling.
    """

    steps: Array
    reach: Array
    lower_band: Array
    components: tuple[int, ...] = static()
    central: bool = static()
    halved: bool = static()
    thinned: bool = static()

    def offsets(self, size: int) -> Array:
        """Shape (components, near and far, upper and lower, P)."""
        ends = np.array([1.0, -1.0 if self.central else 0.0])
        lengths = self.steps[:, None] * jnp.stack([1.0, self.reach])
        return (lengths[..., None] * ends)[..., None] * np.eye(size)[self.components, None, None]

    def thinning(self, setup: Setup) -> tuple[Array, Array]:
        if not (self.thinned or self.halved):
            return None, None
        size = setup.flat_theta.size
        offsets = jnp.vstack([self.offsets(size).reshape(-1, size), jnp.zeros(size)])
        means = jax.vmap(lambda x: expected_candidates(setup.model, _shift(setup, x).params))(
            offsets
        )
        return (2 * means.max(), 0) if self.halved else (means.max(), None)

    def __call__(self, path: Path) -> dict[str, Array]:
        size = path.setup.flat_theta.size

        def at(offset: Array, band: Array) -> tuple[Array, Array, Array]:
            setup = replace(_shift(path.setup, offset), wrt=())
            moved = Path(setup, path.draw, path.ceiling, band if self.halved else None)
            return moved.value, setup.pay(moved.value), moved.fault

        pair = jax.vmap(at)
        bands = jnp.stack([0, self.lower_band])
        both = jax.vmap(lambda offsets: pair(offsets, bands))
        values, paid, faults = jax.lax.map(both, self.offsets(size))
        spans = (2 if self.central else 1) * self.steps[:, None] * jnp.stack([1.0, self.reach])
        near, far = jnp.moveaxis((paid[:, :, 0] - paid[:, :, 1]) / spans[..., None], 1, 0)
        bias = (far - near) / (self.reach ** (2 if self.central else 1) - 1)
        rows = jnp.zeros((size, near.shape[1])).at[self.components, :]
        return {
            "values": rows.set(near),
            "bias": rows.set(bias),
            "fault": faults.any(),
            "raw ends": values[:, 0],
        }


def _shift(setup: Setup, offset: Array) -> Setup:
    return replace(setup, params={**setup.params, **setup.shifted(offset)})


@dataclass(frozen=True)
class FiniteDifference(Estimator):
    """A difference quotient of E[h(F)]. It asks nothing of the model, but is biased and noisy.

    A second, wider difference measures the bias, and the result is flagged if that matters.

    Attributes:
        step: One step, or a dict of them by parameter. By default a pilot finds the change of θ
            that moves F by its own spread, which is then shrunk as the theory asks for `paths`.
        scheme: "central" or "forward".
        common_random_numbers: Whether both points use the same events.
    """

    step: float | Mapping[str, float] | None = None
    _: KW_ONLY
    scheme: Literal["central", "forward"] = "central"
    common_random_numbers: bool = True

    def __post_init__(self) -> None:
        _arguments.one_of("scheme", self.scheme, ("central", "forward"))
        if self.step is not None:
            for step in self.step.values() if isinstance(self.step, Mapping) else [self.step]:
                _arguments.positive("step", step)

    def _plan(self, problem: Problem) -> Plan:
        rule, methods = self._differences(problem, problem.names)
        return Plan(Kernel(problem.setup, rule), not problem.separable, methods)

    def _differences(
        self, problem: Problem, names: tuple[str, ...]
    ) -> tuple[Differences, dict[str, str]]:
        components = np.flatnonzero(np.isin(problem.owners, names))
        owners = problem.owners[components].tolist()
        size = np.abs(np.asarray(problem.setup.flat_theta))[components]
        rule = Differences(
            steps=np.where(size > 0, 0.02 * size, 0.02),
            reach=np.float64(_INNER),
            lower_band=np.int64(0),
            components=tuple(components.tolist()),
            central=self.scheme == "central",
            halved=not self.common_random_numbers,
            # Even a fixed intensity may come with a bound that moves.
            thinned=bool(set(names) & set(problem.affecting("arrivals")))
            or not problem.setup.process.is_homogeneous,
        )
        steps = (
            self._default_steps(problem, rule, size) if self.step is None else self._given(owners)
        )
        rule = replace(rule, steps=steps, lower_band=np.int64(rule.halved))
        _check_points(problem, rule)
        if _invalid_point(problem, wide := replace(rule, reach=np.float64(_OUTER))) is None:
            rule = wide
        draws = "common random numbers" if self.common_random_numbers else "independent draws"
        return rule, {
            name: f"{self.scheme} finite differences, {draws}, step "
            + ", ".join(f"{step:.3g}" for step in steps[np.equal(owners, name)][:4])
            for name in names
        }

    def _given(self, owners: list[str]) -> Floats:
        if not isinstance(self.step, Mapping):
            return np.full(len(owners), self.step, float)
        if missing := sorted(set(owners) - set(self.step)):
            raise ValueError(f"step has no entry for {missing}: add one, or give a single number.")
        return np.array([self.step[name] for name in owners], float)

    def _default_steps(self, problem: Problem, trial: Differences, size: Floats) -> Floats:
        trial = _shrunk_to_fit(problem, trial)
        ends = problem.pilot(Kernel(problem.setup, trial), not problem.separable, 1024)["ends"]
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
        params = _shift(problem.setup, offset).params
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
