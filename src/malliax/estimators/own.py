"""A user's own estimator, as a candidate."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree
from malliax._tracing.frozen import Frozen, freeze, trace
from malliax._types import Array
from malliax.binding import as_given
from malliax.events import Events
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.planning.assembly import plain_term
from malliax.planning.candidate import Candidate, Sample, Share
from malliax.planning.plan import Method, Plan
from malliax.planning.survey import Survey
from malliax.request.probes import tracing
from malliax.request.problem import Problem
from malliax.validity.parameter_jumps import hidden_dependence
from malliax.validity.structure import affecting


@pytree
class _Own(Candidate):
    estimator: Frozen[Any]
    share = Share.WHOLE

    def sample(self, path: Path, basis: Basis) -> Sample:
        return Sample(_samples(self.estimator.value, path.setup, path.events, path.user_key()))

    def needs_order(self, setup: Setup) -> bool:
        return True


def plan_for_own(estimator: Any, problem: Problem) -> Plan:
    """One term that calls its `sample`. Parameters that it cannot account for are refused."""
    label = type(estimator).__name__
    if not estimator.handles_law and (in_law := affecting(problem, "arrivals", "laws")):
        raise ValueError(
            f"{in_law[0]!r} is a parameter of the law, which {label} does not account for. "
            "Leave it out of wrt, or set handles_law = True if sample does."
        )

    if in_payoff := affecting(problem, "payoff"):
        raise ValueError(
            f"{in_payoff[0]!r} is a parameter of the payoff, which {label}.sample gets as a "
            "function of F alone. Move it into the functional, or leave it out of wrt."
        )
    own = _Own(
        freeze("estimator", estimator, partial(_trace, estimator, problem.setup), problem.width)[0]
    )
    term = plain_term(Survey(problem), own, np.ones(problem.dimension, bool))
    concerns = hidden_dependence(problem) if estimator.uses_autodiff else {}
    return Plan(problem, (term,), dict.fromkeys(problem.names, Method(label, label)), concerns)


def _trace(estimator: Any, setup: Setup, width: int) -> Any:
    with tracing(f"{type(estimator).__name__}.sample", setup.params):
        return trace(
            lambda x, key: _samples(estimator, x, x.example_events(width), key),
            setup,
            jax.random.key(0),
        )


def _samples(estimator: Any, setup: Setup, events: Events, key: Array) -> Array:
    payoff_shape = jax.eval_shape(setup.payoff_at, jnp.zeros(setup.value_shape)).shape
    rows, given = [], as_given(setup.model, jax.tree.map(jnp.asarray, setup.params))
    seen = setup.process.observed(events)
    for name in setup.wrt:
        sample = estimator.sample(*given, setup.payoff_at, seen, wrt=name, key=key)
        sample, wanted = jnp.asarray(sample, float), payoff_shape + setup.params[name].shape
        if sample.shape != wanted:
            raise ValueError(
                f"{type(estimator).__name__}.sample must return the payoff's shape followed by "
                f"the parameter's, {wanted}; got {sample.shape}."
            )
        rows.append(sample.reshape(-1, setup.params[name].size).T)
    return jnp.concatenate(rows)
