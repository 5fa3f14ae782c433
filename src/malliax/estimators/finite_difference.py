"""Finite differences, with a check of their bias."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from malliax import _arguments
from malliax.estimators.base import Planner
from malliax.methods.differences.plain import plain_differences
from malliax.planning.assembly import assemble, plain_term
from malliax.planning.plan import Plan
from malliax.planning.survey import Survey
from malliax.request.problem import Problem


@dataclass(frozen=True)
class FiniteDifference(Planner):
    """A difference quotient of E[h(F)]. It asks nothing of the model, but is biased and noisy.

    A second, wider difference measures the bias. The error bar includes it, and the result is
    flagged if it matters.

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

    def plan(self, problem: Problem) -> Plan:
        options = self.step, self.scheme == "central", not self.common_random_numbers
        survey, chosen = Survey(problem), plain_differences(problem, *options)
        return assemble(survey, [plain_term(survey, chosen, chosen.rows)])
