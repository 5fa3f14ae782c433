"""The search behind `Malliavin(tune=True)`, for the `args` whose weight has the least variance.

Every member of the family is tried on the same pilot paths, so the objective is deterministic. The
run uses other paths, so the search does not bias the estimate.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from malliax._core.types import Array, Floats
from malliax.engine.plan.candidate import Share
from malliax.engine.plan.pilot import TUNING as PILOT
from malliax.engine.plan.pilot import Pilot
from malliax.engine.plan.plan import needs
from malliax.engine.plan.regression import Regression
from malliax.engine.request.problem import Problem
from malliax.methods.likelihood.score import Score
from malliax.methods.malliavin.candidate import GivenWeight
from malliax.paths.coordinates import TIMES


class FamilyTuning(NamedTuple):
    #: The least and the most paths of the pilot. A variance is far noisier than a mean.
    paths: tuple[int, int] = (8192, 49152)
    #: The first step in each number, as a share of it or of 1 if it is 0.
    first_step: float = 0.4
    #: The search ends once its members' variances differ by less than this share.
    tolerance: float = 2e-3
    #: The most members to try, for each number.
    members: int = 60
    #: What is added to the logarithm of the variance for a doubtful member, and an invalid one.
    penalties: tuple[float, float] = (1e3, 1e6)
    #: If the first guess is either, the search starts from the best of these multiples of it.
    restarts: tuple[float, ...] = (0.001, 0.01, 0.1, 0.3, 3.0, 10.0)


TUNING = FamilyTuning()


def tuned(problem: Problem, weight: GivenWeight, controls: bool) -> dict[str, Array]:
    """Return the `args` with the least variance on a pilot, by the Nelder–Mead simplex method.

    The objective is the geometric mean of the variances over the outputs and the components of θ,
    after control variates if `controls` is set. Invalid and doubtful weights are penalised.
    """
    setup = problem.setup
    used = needs(problem, Share.VALUE)
    if not used.any():
        return weight.args
    paths = int(np.clip(PILOT.slots_kept // problem.width, *TUNING.paths))
    pilot = Pilot(problem, weight.needs_order(setup), paths)
    in_law = needs(problem, Share.LAW)
    others = [pilot.run(Score(), in_law)] if in_law.any() else []
    leaves = list(weight.args.values())
    start, cuts = np.concatenate([np.ravel(x) for x in leaves]), np.cumsum([x.size for x in leaves])

    def args_at(point: Floats) -> dict[str, Array]:
        parts = zip(np.split(point, cuts[:-1]), weight.args.items(), strict=True)
        return {name: x.reshape(like.shape) for x, (name, like) in parts}

    @np.errstate(all="ignore")
    def log_variance(point: Floats) -> float:
        member = replace(weight, args=args_at(point))
        if TIMES in member.field.coordinates(setup) and member.at_ends(setup).concern:
            return TUNING.penalties[1]
        if not (trial := pilot.run(member, used)).valid[used].all():
            return TUNING.penalties[1]
        variances = []
        for p in np.flatnonzero(used).tolist():
            own = [x.regressors(p) for x in (trial, *others) if x.term.used[p]]
            plain = np.var(np.sum([x.estimates for x in own], axis=0), axis=1)
            variances += list(
                Regression(own).variance(list(range(len(own)))) if controls else plain
            )
        logs = np.log([x for x in variances if x > 0] or [1.0])
        return float(logs.mean() + TUNING.penalties[0] * trial.doubtful[used].any())

    if log_variance(start) > TUNING.penalties[0] / 2:
        start = min([start, *(x * start for x in TUNING.restarts), 1 + 0 * start], key=log_variance)
    units = TUNING.first_step * np.where(start == 0, 1.0, np.abs(start))
    options = {
        "initial_simplex": np.eye(len(start) + 1, len(start), -1),
        "fatol": TUNING.tolerance,
        "xatol": 0.25,
        "maxfev": TUNING.members * len(start),
    }
    found = optimize.minimize(
        lambda x: log_variance(start + units * x), 0 * start, method="Nelder-Mead", options=options
    )
    return args_at(start + units * found.x)
