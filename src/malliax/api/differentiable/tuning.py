"""Choosing and checking, on the host, the plan that a traced program will run."""

from dataclasses import dataclass, replace

from malliax._core.precision import in_float64
from malliax.api.differentiable.hits import HitWatch
from malliax.api.differentiable.stress import StressWatch
from malliax.api.estimators.base import Estimator
from malliax.api.estimators.reuse import plan_for_reuse
from malliax.api.ratio import linearised, run_ratio
from malliax.api.risk.traced import TracedMeasure
from malliax.api.running import run_plan
from malliax.engine.facts.jumps.parameter_jumps import hidden_dependence, may_jump_in
from malliax.engine.facts.jumps.traced import JumpWatch
from malliax.engine.facts.neighbours import with_neighbours
from malliax.engine.facts.structure import affecting, structure
from malliax.engine.plan.plan import Plan
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.engine.run.loop import Budget
from malliax.engine.run.source import Source
from malliax.engine.run.widths import safe_count
from malliax.paths.payoffs import Quantile
from malliax.results.estimate import Sensitivities

# Room for the expected count to grow, where parameters move it. Every call pays for all of it.
_HEADROOM = 4.0


@dataclass(frozen=True)
class Tuned:
    """All that a program takes from its tuning point.

    Attributes:
        problem: The request. That of the `plan` differs from it if there is a `measure`.
        source: The kind of draws that the plan needs.
        room: The most candidates that a path may have.
        measure: What makes a quantile or a shortfall of the plan's means.
        rehearsal: The results of a full run with every diagnostic, if one was made.
    """

    problem: Problem
    plan: Plan
    source: Source
    room: int
    measure: TracedMeasure | None
    hits: HitWatch
    stress: StressWatch
    jumps: JumpWatch
    rehearsal: Sensitivities | None


@in_float64
def tune(problem: Problem, estimator: Estimator, max_events: int | None, rehearse: bool) -> Tuned:
    """Plan at the problem's parameters, for calls at any others.

    Raises a `ValueError` if the estimator is not valid there.
    """
    # A parameter outside `wrt` may change between calls too.
    problem = with_neighbours(problem, problem.setup.params)
    problem = linearised(problem) if problem.is_ratio else problem
    problem = problem.stored if _watches_events(problem) else problem
    measure = TracedMeasure.of(problem, estimator) if problem.measure else None
    plan, rehearsal = _valid_plan(estimator, measure.slopes if measure else problem), None
    if rehearse:
        run = run_ratio if problem.is_ratio else run_plan
        finished = run(plan, Budget(problem.paths, progress=False))
        plan, rehearsal = finished.plan, finished.result
    differenced = {name for name, method in plan.methods.items() if not method.unbiased}
    followed = [name for name in plan.problem.names if name not in differenced]
    jumps = JumpWatch.of(plan.problem, followed, Survey(plan.problem).values)
    room = plan.source.width if plan.source.streamed else max_events or _room(problem, plan.source)
    stress = StressWatch.of(plan.problem, isinstance(problem.measure, Quantile))
    watches = HitWatch.of(plan), stress, jumps
    return Tuned(problem, plan, plan.source, room, measure, *watches, rehearsal)


def _watches_events(problem: Problem) -> bool:
    """Whether each call must store its paths, to search them for a jump or a moving atom."""
    if not (streaming := problem.setup.streaming):
        return False
    effects, hidden = structure(problem).parameters, hidden_dependence(problem)
    moves_atom = any(x.value and name not in streaming.scored for name, x in effects.items())
    may_jump = any(may_jump_in(x) and name not in hidden for name, x in effects.items())
    return may_jump or (moves_atom and problem.measure is not None)


def _valid_plan(estimator: Estimator, problem: Problem) -> Plan:
    """Return a plan valid at the neighbouring parameters too, or else one that is valid here.

    The second kind leaves the neighbours to each call's checks. It serves an estimator that the
    user has named, and a parameter that stays at a special value, such as a fee of 0.
    """
    plan = plan_for_reuse(estimator, problem, refit=True)
    if plan.concerns:
        plan = plan_for_reuse(estimator, replace(problem, neighbours=()), refit=True)
    for name, concern in plan.concerns.items():
        reason = concern.message(plan.estimator)
        raise ValueError(f"The derivative in {name!r} would not be reliable. {reason}")
    return plan


def _room(problem: Problem, source: Source) -> int:
    """Return the number of event slots that a path gets in every call."""
    mean = source.mean
    if affecting(problem.with_setup(wrt=tuple(problem.setup.params)), "arrivals"):
        # A rate of 0 says nothing of the counts to come.
        mean = _HEADROOM * max(mean or problem.at(x).facts.candidates for x in problem.neighbours)
    return safe_count(mean * source.sampler.count_range[1])
