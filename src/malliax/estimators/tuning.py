"""Turning families into a blend: plain, or tuned on pilot paths."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from malliax._types import Array, Floats
from malliax.calculus.basis import fit_basis
from malliax.estimators.blend import CHECKS_PER_WEIGHT, Blend, Coefficients
from malliax.estimators.controls import fit_coefficients
from malliax.estimators.families import Family, Score
from malliax.estimators.problem import Problem
from malliax.estimators.rule import Kernel
from malliax.estimators.validity import check_score_exists
from malliax.sampling.seeds import Stream

_STEPS = 16
# Bounds the pilot's memory when there are many thresholds or parameters.
_PILOT_NUMBERS = 20_000_000


def law_families(problem: Problem) -> tuple[Family, ...]:
    """The score, if any parameter is in the law."""
    check_score_exists(problem)
    return (Score(),) if problem.affecting("arrivals", "laws") else ()


def describe(problem: Problem, name: str, of_value: str, of_law: str = "likelihood ratio") -> str:
    """The method for one parameter, from the words for each of its two shares."""
    shares = {of_value: ("value",), of_law: ("arrivals", "laws")}
    words = [text for text, effects in shares.items() if name in problem.affecting(*effects)]
    if name in problem.affecting("laws") and name not in problem.setup.held and len(words) == 2:
        words[0] += " on reparametrised marks"
    return " + ".join(words) or "exactly 0: the model does not use this parameter"


def needed_members(problem: Problem, families: Sequence[Family]) -> Array:
    """Shape (P, J): whether the share that a member estimates is there for a component of θ."""
    shares = {False: problem.affecting("value"), True: problem.affecting("arrivals", "laws")}
    columns = [np.isin(problem.owners, shares[f.of_law]) for f in families for _ in f.knobs]
    return np.stack(columns, axis=1)


def plain_blend(
    problem: Problem, families: Sequence[Family], ordered: bool
) -> tuple[Kernel, Floats]:
    """The sum of the families' samples, with no variance reduction, and pilot values of F."""
    unfitted = fit_basis(np.zeros((1, problem.components)), CHECKS_PER_WEIGHT)
    blend = Blend(tuple(families), unfitted, needed_members(problem, families), np.float64(0))
    pilot = problem.pilot(Kernel(problem.setup, blend), ordered, 1024)
    has_atom = pilot["empty"].any() or problem.expected_events < 20
    blend = replace(
        blend,
        basis=fit_basis(pilot["value"], CHECKS_PER_WEIGHT),
        centred=np.float64(has_atom and blend.is_weight.any()),
    )
    return Kernel(problem.setup, blend), pilot["value"]


class Pilot:
    """Samples of the `used` members and their controls, on paths apart from the estimate's."""

    def __init__(
        self, problem: Problem, families: Sequence[Family], used: Array, ordered: bool
    ) -> None:
        self.problem = problem
        basis = fit_basis(np.zeros((1, problem.components)), _STEPS)
        shape, steps, outputs = used.shape, len(basis.start), problem.outputs
        zeros = Coefficients(
            np.zeros((*shape, outputs)),
            np.zeros((*shape, steps, outputs)),
            np.zeros((shape[0], outputs)),
        )
        wanted = np.clip(problem.paths // 64, 6144, 16384)
        paths = int(min(wanted, max(_PILOT_NUMBERS // (used.size * (steps + outputs)), 256)))
        idle = Blend(tuple(families), basis, np.zeros_like(used), np.float64(1), zeros)
        scouted = problem.pilot(
            Kernel(problem.setup, idle), ordered, min(paths, 8192), Stream.CHECKS
        )
        self.blend = replace(idle, basis=fit_basis(scouted["value"], _STEPS), used=used)
        self.samples = problem.pilot(Kernel(problem.setup, self.blend), ordered, paths)
        self._cleaned = []
        for name in ("members", "controls", "score"):
            with np.errstate(all="ignore"):
                usable = np.isfinite(np.square(self.samples[name]).sum(axis=0))
            self._cleaned.append(
                self.samples[name] if usable.all() else np.where(usable, self.samples[name], 0.0)
            )

    def regression_data(self, component: int) -> tuple[Floats, Floats, Floats, Array]:
        """Members, controls and score, with unusable columns as zeros, and the members' shares."""
        members, controls, score = (x[:, component] for x in self._cleaned)
        return members, controls, score, self.blend.of_law

    def kernel(self, choices: Sequence[list[int]]) -> Kernel:
        """The blend of the chosen members for each component of θ, with fitted coefficients."""
        assert self.blend.coefficients is not None
        used = np.zeros_like(self.blend.used)
        fitted = Coefficients(*map(np.zeros_like, self.blend.coefficients))
        for p, chosen in enumerate(choices):
            if chosen:
                used[p, chosen] = True
                found = fit_coefficients(*self.regression_data(p), chosen)
                fitted.members[p], fitted.controls[p], fitted.score[p] = found
        return Kernel(self.problem.setup, replace(self.blend, used=used, coefficients=fitted))

    def plain_variance(self, choices: Sequence[list[int]]) -> Floats:
        """Shape (P, H): the variance of the best chosen member by itself, for each share."""
        variance = np.zeros((len(choices), self.problem.outputs))
        for p, chosen in enumerate(choices):
            members, _, _, of_law = self.regression_data(p)
            for share in set(of_law[chosen]):
                alike = [j for j in chosen if of_law[j] == share]
                variance[p] += members[:, alike].var(axis=0).min(axis=0)
        return variance
