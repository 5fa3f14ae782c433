"""The host's own judgement of a concrete call that lies far from every point judged so far.

It makes the checks that no compiled program can: the refusals of the other entry points, and the
searches for rare parts of the payoff and for rare sources of events.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from malliax._precision import in_float64
from malliax._settings import outside_trace
from malliax._types import Params
from malliax.entry.differentiable.faults import MESSAGES
from malliax.entry.differentiable.tuning import Tuned
from malliax.entry.ratio import linearised
from malliax.methods.importance.rarity import TUNING as RARITY
from malliax.methods.importance.rarity import with_sampler, with_stress_test
from malliax.payoffs import Exceeds
from malliax.request.problem import Problem
from malliax.validity.sources import unmet_sources


class JudgeTuning(NamedTuple):
    #: A verdict holds until a parameter has changed by this share of its size, a factor of 1.5. An
    #: optimiser then needs few of them, and each call's own watch covers the steps between.
    near: float = 1 / 3
    #: An unseen part of this many standard errors would spoil an error bar, but a call has none.
    slight: tuple[float, float] = (RARITY.harmful, 2.0)


TUNING = JudgeTuning()


@dataclass
class Judge:
    """Says whether one tuned plan may serve at other parameters, and remembers its verdicts.

    Attributes:
        admit: Checks the request at some flat parameters, as every entry point does.
    """

    admit: Callable[[Params], Problem]
    tuned: Tuned
    _verdicts: list[tuple[Params, str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._verdicts.append((self.tuned.problem.setup.params, ""))

    def fault(self, params: Params) -> str:
        """The plan's fault at these concrete values, or nothing. Raises if they are refused."""
        distance, verdict = min((_distance(params, x), verdict) for x, verdict in self._verdicts)
        if distance > TUNING.near:
            verdict = outside_trace(partial(self._judge, params))
            self._verdicts.append((params, verdict))
        return verdict

    @in_float64
    def _judge(self, params: Params) -> str:
        problem, planned = self.admit(params), self.tuned.plan.problem
        if _misses_a_part(problem, planned):
            return MESSAGES.unseen_part
        if not problem.measure:
            unmet = unmet_sources(replace(problem, sampler=planned.sampler))
            if np.any(unmet & ~unmet_sources(planned)):
                return MESSAGES.rare_derivative
        return ""


def _misses_a_part(problem: Problem, planned: Problem) -> bool:
    """Whether the paths of a plan for the `planned` problem would miss a rare part of this one."""
    # Each call's count of hits judges a probability or a quantile, and a doubt of the tuning has
    # been announced.
    if isinstance(problem.setup.payoff, Exceeds) or planned.concerns:
        return False
    if planned.sampler.is_weighted or problem.is_ratio:
        tested = with_sampler(linearised(problem) if problem.is_ratio else problem)
        # A call counts its hits for the ratio of the tuning point, and not for its own.
        if tested.sampler.is_weighted and not planned.sampler.is_weighted:
            return True
    else:
        tested = with_stress_test(problem)
    is_slight = TUNING.slight[0] < tested.unseen < TUNING.slight[1]
    # One of the concerns is then that of the slight part.
    return len(tested.concerns) > is_slight


def _distance(first: Params, second: Params) -> float:
    """The largest relative change of a parameter. One that may cross 0 has a size of at least 1."""
    changes = [0.0]
    for name in first:
        pair = np.array([np.ravel(first[name]), np.ravel(second[name])], float)
        size = max(np.linalg.norm(pair, axis=1).max(), float(np.any(pair <= 0)), 1e-300)
        changes.append(float(np.linalg.norm(pair[0] - pair[1]) / size))
    return max(changes)
