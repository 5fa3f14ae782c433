"""The default estimator: try many on a pilot, drop the invalid ones, and blend the rest."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree
from malliax._types import Array
from malliax.calculus.path import Path
from malliax.calculus.setup import Setup
from malliax.estimators.base import Estimator, check_estimator
from malliax.estimators.blend import checks
from malliax.estimators.candidates import propose
from malliax.estimators.controls import select_members
from malliax.estimators.finite_difference import Differences, FiniteDifference
from malliax.estimators.problem import Problem
from malliax.estimators.rule import Kernel, Plan, Rule
from malliax.estimators.tuning import Pilot, describe, needed_members
from malliax.estimators.validity import broken_directions, hidden_dependence, payoff_has_step
from malliax.results.diagnostics import FEWEST_HITS, IDENTITY_LIMIT, identity_z, is_heavy_tailed
from malliax.results.moments import Moments

_NO_VALID_WEIGHT = (
    "No unbiased estimator is valid: the payoff has a step, and every direction tried leaves F "
    "still on some paths, crosses a jump, or fails the identity check. Move the parameter into "
    "the process or the marks' law, write a Direction, or use FiniteDifference()."
)
_FELL_BACK = " This value is a finite difference, and so has a bias."
_PATHWISE, _SCORE = 0, 1
# A weight with this many times the kurtosis of another looks better on a pilot than it is.
_HEAVIER = 16


@dataclass(frozen=True)
class Auto(Estimator):
    """Chooses for you, on pilot paths that the estimate does not reuse, so it stays unbiased.

    It tries pathwise derivatives, the score, an added point, and Malliavin weights in several
    directions at the model's own time scale. It drops those that fail a check, and blends the
    rest with control variates for the least variance × cost. `Estimate.method` says which. If none
    is valid, it gives a finite difference and flags it.
    """

    def _plan(self, problem: Problem) -> Plan:
        attempt = _Attempt(problem)
        # Marks that cannot be moved without crossing a jump of F can still be left to the score.
        scorable = set(problem.affecting("laws")) - set(problem.affecting("support"))
        if held := tuple(name for name in attempt.failures if name in scorable):
            attempt = _Attempt(problem.holding(held))
        kernel, methods, failures = attempt.kernel, attempt.methods, attempt.failures
        if failures:
            differences, fallbacks = FiniteDifference()._differences(problem, tuple(failures))
            kernel = Kernel(kernel.setup, _WithFallback(kernel.rule, differences))
            methods |= fallbacks
        methods = {name: f"Auto: {method}" for name, method in methods.items()}
        concerns = {name: [reason + _FELL_BACK] for name, reason in failures.items()}
        return Plan(kernel, not problem.separable, methods, concerns, attempt.plain_variance)


def or_auto(estimator: Estimator | None) -> Estimator:
    """An entry point's `estimator` argument, checked, or the default."""
    return Auto() if estimator is None else check_estimator("estimator", estimator)


class _Attempt:
    """The best blend for one way of treating the marks, and the parameters that it cannot serve."""

    def __init__(self, problem: Problem) -> None:
        self.failures = {name: why[0] for name, why in hidden_dependence(problem).items()}
        self._candidates = propose(problem)
        families = self._candidates.families
        self._needed = needed_members(problem, families)
        usable = self._needed & ~np.isin(problem.owners, list(self.failures))[:, None]
        if set(problem.affecting("value")) - set(self.failures):
            usable &= ~np.hstack([broken_directions(problem, family) for family in families])
        self._pilot = Pilot(problem, families, usable, not problem.separable)
        self._has_step = payoff_has_step(problem, self._pilot.samples["value"])

        owners = problem.owners.tolist()
        found = [self._choose(p) if row.any() else [] for p, row in enumerate(usable)]
        for name, chosen in zip(owners, found, strict=True):
            if chosen is None:
                self.failures.setdefault(name, _NO_VALID_WEIGHT)
        # An array parameter falls back as a whole if any of its components must.
        choices = [[] if owners[p] in self.failures else x or [] for p, x in enumerate(found)]
        self.kernel = self._pilot.kernel(choices)
        self.plain_variance = self._pilot.plain_variance(choices)
        members: dict[str, list[int]] = {name: [] for name in problem.names}
        for name, chosen in zip(owners, choices, strict=True):
            members[name] += chosen
        self.methods = {name: self._describe(name, chosen) for name, chosen in members.items()}

    def _choose(self, p: int) -> list[int] | None:
        """The members for one component of θ, or None if F's share has no valid one."""
        blend = self._pilot.blend
        of_law = np.flatnonzero(blend.used[p] & blend.of_law).tolist()
        required, allowed = [j for j in of_law if j == _SCORE], self._finite(p, of_law)
        if self._needed[p, _PATHWISE]:
            sound, doubtful = self._screen_weights(p)
            if not self._has_step and (not sound or self._pathwise_is_well_sampled(p)):
                required, allowed = [*required, _PATHWISE], allowed + sound
            elif sound or doubtful:
                # The main run's diagnostics have more paths with which to judge a doubtful one.
                allowed = allowed + (sound or doubtful)
            else:
                return None
        data = self._pilot.regression_data(p)
        return select_members(*data, required, allowed, self._candidates.costs)

    def _finite(self, p: int, members: list[int]) -> list[int]:
        """Those that are finite wherever the payoff is; the payoff's own faults get reported."""
        samples = self._pilot.samples
        paid = np.isfinite(samples["payoff"]).all(axis=1)
        finite = np.isfinite(
            samples["members"][:, p].sum(axis=2) + samples["controls"][:, p].sum(axis=2)
        )
        return [j for j in members if finite[paid, j].all()]

    def _screen_weights(self, p: int) -> tuple[list[int], list[int]]:
        """The weights that pass every check, and those whose only fault may be a heavy tail."""
        samples, blend = self._pilot.samples, self._pilot.blend
        moments = Moments.of(np.moveaxis(checks(samples["controls"][:, p]), 0, -1).copy())
        stuck = samples["stuck members"][:, p].any(axis=0)
        valid = (identity_z(moments).max(axis=1) < IDENTITY_LIMIT) & ~stuck
        passing = self._finite(p, np.flatnonzero(blend.used[p] & blend.is_weight & valid).tolist())
        wild = is_heavy_tailed(moments).any(axis=1) | self._may_have_pole
        lightness = np.median(moments.effective_count, axis=1)
        wild |= _HEAVIER * lightness < max(
            (lightness[j] for j in passing if not wild[j]), default=0
        )
        return [j for j in passing if not wild[j]], [j for j in passing if wild[j]]

    @property
    def _may_have_pole(self) -> Array:
        """Whether v·∇F changes sign for any member of the family: they differ only in windows."""
        signs = self._pilot.samples["orientation"]
        changes = (signs > 0).any(axis=0) & (signs < 0).any(axis=0)
        sizes = [len(family.knobs) for family in self._candidates.families]
        return np.repeat([x.any() for x in np.split(changes, np.cumsum(sizes)[:-1])], sizes)

    def _pathwise_is_well_sampled(self, p: int) -> bool:
        """False for a payoff so steep that few paths see its slope, though many see it change."""
        samples = self._pilot.samples
        slopes = Moments.of(samples["members"][:, p, _PATHWISE].T)
        hits = Moments.of(samples["payoff"].T).effective_count
        constant = (slopes.m2 == 0) & (slopes.mean != 0)
        enough = slopes.effective_count >= np.minimum(hits / 4, 3 * FEWEST_HITS)
        return bool(np.all(constant | enough))

    def _describe(self, name: str, members: list[int]) -> str:
        labels, of_law = self._candidates.labels, self._pilot.blend.of_law
        words = [
            " & ".join(labels[j] for j in dict.fromkeys(members) if of_law[j] == share)
            for share in (False, True)
        ]
        text = describe(self._pilot.problem, name, *words)
        return f"{text}, with control variates" if members else text


@pytree
class _WithFallback(Rule):
    """A blend, plus finite differences in the rows that it leaves at 0."""

    blend: Rule
    differences: Differences

    @property
    def largest_batch(self) -> int:
        return self.blend.largest_batch

    def thinning(self, setup: Setup) -> tuple[Array, Array]:
        return self.differences.thinning(setup)

    def __call__(self, path: Path) -> dict[str, Array]:
        outputs, extra = self.blend(path), self.differences(path)
        return {**outputs, **extra, "values": jnp.add(outputs["values"], extra["values"])}
