"""Plans for a method that the user has named, such as `Pathwise()` or `Malliavin(w)`.

Unlike `Auto`, these plans keep a method that fails its checks, and flag the result.
"""

from collections.abc import Sequence

from malliax.engine.facts.jumps.parameter_jumps import hidden_dependence
from malliax.engine.facts.structure import affecting
from malliax.engine.plan.candidate import Candidate, Share
from malliax.engine.plan.pilot import Pilot
from malliax.engine.plan.plan import Plan, assemble, needs, plain_term
from malliax.engine.plan.selection import blend
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.methods.continuity import continuity_terms
from malliax.methods.projection.moving_steps import PayoffSlope
from malliax.paths.basis import Basis


def plan_with(
    survey: Survey,
    candidates: Sequence[Candidate],
    controls: bool = False,
    basis: Basis | None = None,
) -> Plan:
    """Return a plan that adds the candidates' samples, each for the parameters with its share.

    The payoff's own slope is added if no candidate samples the payoff's share.

    Args:
        controls: Whether to fit control variates on a pilot.
        basis: The test payoffs for the checks of a plan without controls; None for a small default.
    """
    problem = survey.problem
    if not any(candidate.share == Share.PAYOFF for candidate in candidates):
        candidates = [*candidates, PayoffSlope()]
    concerns = hidden_dependence(problem)
    wanted = [(c, used) for c in candidates if (used := needs(problem, c.share)).any()]
    for candidate, used in wanted:
        if objection := candidate.objection(survey):
            concerns = (
                dict.fromkeys(
                    problem.component_names[used & objection.entries].tolist(), objection.about()
                )
                | concerns
            )
    watch = continuity_terms(survey, [name for name in problem.names if name not in concerns])
    if not controls:
        terms = [plain_term(survey, *pair, basis) for pair in wanted]
        return assemble(survey, terms + watch, concerns)
    pilot = Pilot(problem, ordered=any(c.needs_order(problem.setup) for c in candidates))
    trials = [pilot.run(*pair) for pair in wanted]
    choices = [[t for t in trials if t.term.used[p]] for p in range(problem.dimension)]
    terms, floor = blend(choices)
    return assemble(survey, terms + watch, concerns, floor)


def plan_for_law(problem: Problem, candidate: Candidate, estimator: str) -> Plan:
    """Return a plan without reparametrised draws, in which `candidate` samples the law's share.

    Raises:
        ValueError: A parameter changes F or moves a support. The message names the `estimator`.
    """
    problem = problem.with_setup(held=problem.names)
    for names, reason in (
        (affecting(problem, "support"), "moves the support of a law"),
        (affecting(problem, "value"), "changes F itself, directly or through the horizon"),
    ):
        if names:
            raise ValueError(
                f"{estimator}() only handles parameters of the law, and {names[0]!r} {reason}. "
                "Leave it out of wrt, or use Auto()."
            )
    return plan_with(Survey(problem), [candidate])
