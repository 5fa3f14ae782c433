"""The host's own judgement of a concrete call that lies far from every point judged so far.

It makes the checks that no compiled program can: the refusals of the other entry points, and the
search for rare parts, which also forces the branches that no path takes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from malliax._precision import in_float64
from malliax._settings import outside_trace
from malliax._types import Params
from malliax.entry.differentiable.faults import MESSAGES
from malliax.entry.differentiable.tuning import Tuned
from malliax.methods.importance.rarity import TUNING as RARITY
from malliax.methods.importance.rarity import with_sampler, with_stress_test
from malliax.payoffs import Exceeds
from malliax.request.problem import Problem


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
        # Each call's count of hits judges a probability or a quantile, and a doubt of the tuning
        # has been announced.
        if isinstance(problem.setup.payoff, Exceeds) or planned.concerns:
            return ""
        tested = (with_sampler if planned.sampler.is_weighted else with_stress_test)(problem)
        is_slight = TUNING.slight[0] < tested.unseen < TUNING.slight[1]
        # One of the concerns is then that of the slight part.
        return MESSAGES.unseen_part if len(tested.concerns) > is_slight else ""


def _distance(first: Params, second: Params) -> float:
    """The largest relative change of a parameter. One that may cross 0 has a size of at least 1."""
    changes = [0.0]
    for name in first:
        pair = np.array([np.ravel(first[name]), np.ravel(second[name])], float)
        size = max(np.linalg.norm(pair, axis=1).max(), float(np.any(pair <= 0)), 1e-300)
        changes.append(float(np.linalg.norm(pair[0] - pair[1]) / size))
    return max(changes)
