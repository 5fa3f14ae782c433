"""The estimator `FiniteDifference`, whose formulas are in `methods.differences`.

It takes plain quotients, where the differences of `Auto` are extrapolated.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Literal

from malliax._core import arguments
from malliax.api.estimators.base import Planner
from malliax.engine.plan.candidate import Share
from malliax.engine.plan.plan import Plan, assemble, needs, plain_term
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.methods.differences.candidate import Differences, Scheme
from malliax.methods.differences.step_selection import select_differences

#: Where a given step measures its bias, in steps. The second serves if the first is out of range.
_SECOND_STEPS = 3.0, 0.5


@dataclass(frozen=True)
class FiniteDifference(Planner):
    """A difference quotient of E[h(F)]. It asks nothing of the model, but is biased and noisy.

    A wider difference measures the bias, and a much narrower one looks for what both would miss.
    The error bar includes the bias, and the result is flagged if it matters.

    Attributes:
        step: One step, or a dict of them by parameter. By default a pilot finds the widest step
            whose bias is small beside the standard error that `paths` give.
        scheme: "central" or "forward".
        common_random_numbers: Whether both points use the same events.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {"rate": 2.0}, mx.exceeds(2.0)
        >>> slope = mx.sensitivity(*work, estimator=mx.FiniteDifference(), paths=1e5, seed=0)
        >>> print(f"{slope['rate'].value:.2f}", slope["rate"].unbiased)
        0.21 False
    """

    step: float | Mapping[str, float] | None = None
    _: KW_ONLY
    scheme: Literal["central", "forward"] = "central"
    common_random_numbers: bool = True

    def __post_init__(self) -> None:
        arguments.one_of("scheme", self.scheme, ("central", "forward"))
        if self.step is not None:
            for step in self.step.values() if isinstance(self.step, Mapping) else [self.step]:
                arguments.positive("step", step)

    def on_paths(self, problem: Problem) -> Problem:
        return problem

    def plan(self, problem: Problem) -> Plan:
        survey = Survey(problem)
        central = self.scheme == "central"
        factory = partial(Differences.of, independent=not self.common_random_numbers)
        if self.step is None:
            names = problem.component_names[needs(problem, Share.WHOLE)].tolist()
            terms, floor, concerns = select_differences(
                problem, names, factory=factory, options=[(Scheme(central, False), 1.0)]
            )
            return assemble(survey, terms, concerns, floor)
        steps = _by_component(self.step, problem.component_names.tolist())
        for second_step in _SECOND_STEPS:
            scheme = Scheme(central, False, second_step)
            chosen = factory(problem, range(len(steps)), steps, scheme)
            if (error := chosen.range_error(problem.setup, scheme.points)) is None:
                return assemble(survey, [plain_term(survey, chosen, chosen.rows)])
        other = "scheme='forward'" if central else "Auto()"
        raise ValueError(
            f"step takes the parameters out of their range ({error}) Use a smaller step, or "
            f"{other}."
        ) from error


def _by_component(step: float | Mapping[str, float], names: list[str]) -> list[float]:
    """Return a step for each component of θ, whose parameters are `names`."""
    if not isinstance(step, Mapping):
        return [step] * len(names)
    if missing := sorted(set(names) - set(step)):
        raise ValueError(f"step has no entry for {missing}: add one, or give a single number.")
    return [step[name] for name in names]
