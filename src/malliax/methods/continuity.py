"""A test, on every path of the run, that the model does not jump in θ.

Every unbiased method assumes that it does not. The search before the run has cleared each switch
that θ reaches, but on a few thousand paths, and a large jump on a rarer kind of path would still
bias the estimate. So where there is such a switch, each path of the run is searched too. The curve
is F, and the payoff at a fixed F, as θ moves a little. `engine.facts.jumps` explains the search.
"""

from collections.abc import Collection

import jax.numpy as jnp
import numpy as np

from malliax._core.pytree import pytree
from malliax._core.tracing.smoothness import Kind
from malliax._core.types import Array, Bools, Floats
from malliax.engine.facts.jumps.bisection import find_rise
from malliax.engine.facts.jumps.parameter_jumps import find_jumps, parameter_step
from malliax.engine.facts.jumps.tolerances import TOLERANCES
from malliax.engine.facts.structure import structure
from malliax.engine.plan.candidate import Candidate, Sample, Share
from malliax.engine.plan.plan import Term, plain_term
from malliax.engine.plan.survey import Survey
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.results.concern import Concern

#: The relative change of θ. A jump that biases a run lies within it on several of its paths.
_CHANGE = 0.2


@pytree
class ContinuityWatch(Candidate):
    """A candidate whose sample is 0, with a fault on each path where F or the payoff jumps."""

    #: The components of θ that move.
    rows: Bools
    #: The standard deviation of each component of F.
    scale: Floats

    share = Share.NONE
    name = "continuity in the parameter"
    needs_hits = False
    failed_path = Concern(
        "On a few paths F or the payoff jumps as the parameter changes, which autodiff cannot see.",
        ("use Auto()", "use FiniteDifference()"),
    )

    def sample(self, path: Path, basis: Basis) -> Sample:
        setup = path.setup
        step = _CHANGE * parameter_step(setup, self.rows, path.probe_key())

        def curve(s: Array) -> Array:
            there = setup.shifted(s * step)
            return jnp.append(setup.value(there.theta, path.events), there.pay(path.value))

        noise = TOLERANCES.rise_rounding * self.scale
        least = jnp.append(noise, jnp.zeros_like(setup.pay(path.value)))
        rise = find_rise(curve, TOLERANCES.blind_halvings, TOLERANCES.run_margin, least)
        return Sample(jnp.zeros((len(self.rows), 1)), fault=self.rows & rise.jumps.any())


def continuity_terms(survey: Survey, names: Collection[str]) -> list[Term]:
    """Return the term that watches any of the parameters `names` that reach a switch."""
    problem = survey.problem
    effects = structure(problem).parameters
    # A jump that the search has found is accounted for, or lies at another value of θ.
    rows = problem.rows(
        name
        for name in names
        if (effects[name].value | effects[name].payoff).has(Kind.SWITCH)
        and not len(find_jumps(problem, name).distances)
    )
    if not rows.any():
        return []
    scale = np.nan_to_num(survey.values, posinf=0.0, neginf=0.0).std(axis=1)
    return [plain_term(survey, ContinuityWatch(rows, scale), rows)]
