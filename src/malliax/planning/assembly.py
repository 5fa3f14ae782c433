"""Building a `Plan` from chosen terms, with the description that `Estimate.method` shows."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from malliax._types import Bools, Floats
from malliax.diagnostics.concern import Concern
from malliax.paths.basis import Basis, fit_basis
from malliax.planning.candidate import CHECKS, MOST_CONTROLS, Candidate, Share
from malliax.planning.plan import Method, Plan, Term
from malliax.planning.survey import Survey
from malliax.request.problem import Problem
from malliax.validity.structure import affecting, rows_affecting

_UNUSED = "exactly 0: the model does not use this parameter"
# A longer description would not fit under a printed table, and gets a shorter headline.
_HEADLINE_LENGTH = 40


def needs(problem: Problem, share: Share) -> Bools:
    """Which components of θ have this share in their derivative."""
    return rows_affecting(problem, *(share.effects or Share.WHOLE.effects))


def plain_term(
    survey: Survey, candidate: Candidate, used: Bools, basis: Basis | None = None
) -> Term:
    """The candidate's own sample, with no control variates."""
    problem = survey.problem
    if basis is None:
        values = survey.values if candidate.checks_on_basis else np.zeros((problem.value_size, 1))
        basis = fit_basis(values.T, CHECKS)
    coefficients = np.zeros((len(used), max(len(basis.start), MOST_CONTROLS), problem.outputs))
    return Term(candidate, basis, used, np.ones((len(used), problem.outputs)), coefficients)


def assemble(
    survey: Survey,
    terms: Sequence[Term],
    concerns: Mapping[str, Concern] | None = None,
    floor: Floats | float = 0.0,
    prefix: str = "",
) -> Plan:
    """The plan that sums these terms. `prefix` starts the description of each method."""
    problem = survey.problem
    terms = [term for term in terms if term.used.any()]
    methods = {}
    for name in problem.names:
        own = [term for term in terms if term.used[problem.component_names == name].any()]
        headline, detail = _describe(survey, name, own)
        methods[name] = Method(
            prefix + headline, prefix + detail, all(t.candidate.unbiased for t in own)
        ).for_problem(problem)
    return Plan(problem, tuple(terms), methods, concerns or {}, floor)


def _describe(survey: Survey, name: str, terms: Sequence[Term]) -> tuple[str, str]:
    """A headline and a full description of what these terms do for one parameter."""
    if not terms:
        return _UNUSED, _UNUSED
    problem, shares = survey.problem, []
    carried = name in affecting(problem, "laws") and name not in problem.setup.held
    for share in (x for x in Share if x.effects):
        if words := [
            t.candidate.describe(survey, problem.component_names == name)
            for t in terms
            if t.candidate.share == share
        ]:
            suffix = " on reparametrised marks" if carried and share == Share.VALUE else ""
            shares.append(" & ".join(words) + suffix)
    controls = ", with control variates" if any(t.coefficients.any() for t in terms) else ""
    detail = " + ".join(shares) + controls
    counts = Counter(term.candidate.name for term in terms if term.candidate.share.effects)
    headline = " + ".join(name if n == 1 else f"{n} {name}s" for name, n in counts.items())
    return detail if len(detail) <= _HEADLINE_LENGTH else headline, detail
