"""The plan for a user's subclass of `Estimator`, whose `sample` is wrapped as a candidate.

If `sample` calls the payoff that it is given, each path also runs it on smooth test payoffs, and
`methods.identity_checks` compares those samples with autodiff's.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.compiling.frozen import Frozen, freeze
from malliax._core.pytree import pytree, static
from malliax._core.tracing.jaxprs import trace
from malliax._core.types import Array, Bools, Payoff
from malliax.engine.facts.jumps.parameter_jumps import hidden_dependence
from malliax.engine.facts.structure import affecting
from malliax.engine.plan.candidate import Candidate, Sample, Share
from malliax.engine.plan.plan import Method, Plan, plain_term
from malliax.engine.plan.survey import Survey
from malliax.engine.request.checks import tracing
from malliax.engine.request.problem import Problem
from malliax.methods.identity_checks import PayoffFit, discrepancy
from malliax.methods.likelihood.checks import missed_by_score
from malliax.paths.basis import Basis
from malliax.paths.binding import as_given
from malliax.paths.events import Events
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.paths.stencil import centred
from malliax.results.concern import Concern


@pytree
class _UserEstimator(Candidate):
    """The candidate that calls a user's `sample` for the whole derivative."""

    estimator: Frozen[Any]
    #: The components of θ for which autodiff can check the estimator.
    checked: Bools
    #: Further test payoffs, or None if the estimator is not checked at all.
    payoff_fit: PayoffFit | None
    acts_on_law: bool = static()

    share = Share.WHOLE
    name = "own estimator"
    checks_on_basis = True
    failed_check = Concern(
        "On smooth test payoffs the estimator disagrees with autodiff by {z} standard errors, so "
        "it is biased for this model.",
        (
            "use Malliavin(w), which derives every term of a weight",
            "set takes_any_payoff = False if it is right for its own payoff alone",
        ),
    )

    def sample(self, path: Path, basis: Basis) -> Sample:
        setup = path.setup
        samples = partial(_samples, self.estimator.value, setup, path.events, path.user_key())
        if (payoff_fit := self.payoff_fit) is None:
            return Sample(samples(setup.payoff_at))
        steps = centred(basis, setup.empty_value())

        def tests(value: Array) -> Array:
            return jnp.append(steps(value), payoff_fit(value))

        def on_test(number: int) -> Array:
            def payoff(value: Array) -> Array:
                return jnp.full(jnp.shape(setup.payoff_at(value)), tests(jnp.ravel(value))[number])

            return samples(payoff)[:, 0]

        count = len(basis.start) + len(payoff_fit.coefficients)
        own = jnp.stack([on_test(k) for k in range(count)], axis=1)
        checks, _ = discrepancy(path, own, tests, self.acts_on_law)
        return Sample(samples(setup.payoff_at), checks=jnp.where(self.checked[:, None], checks, 0))

    def needs_order(self, setup: Setup) -> bool:
        return True


def plan_for_own(estimator: Any, problem: Problem) -> Plan:
    """Return a plan with one term, which calls the estimator's `sample`.

    Raises:
        ValueError: A parameter acts on the payoff, or on the law though `handles_law` is false.
    """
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
    recipe = partial(_trace, estimator, problem.setup)
    frozen = freeze("estimator", estimator, recipe, problem.width)[0]
    hidden = hidden_dependence(problem)
    checked = ~problem.rows(hidden)
    acts_on_law = bool(affecting(problem, "arrivals", "shapes"))
    if acts_on_law and (missed := missed_by_score(problem)):
        checked &= np.logical_not(missed.entries)
    is_checked = estimator.takes_any_payoff and checked.any() and _calls_payoff(estimator, problem)
    survey = Survey(problem)
    own = _UserEstimator(frozen, checked, PayoffFit.of(survey) if is_checked else None, acts_on_law)
    term = plain_term(survey, own, np.ones(problem.dimension, bool))
    # Checks on smooth payoffs cannot vouch for what it does with a step.
    methods = dict.fromkeys(problem.names, Method(label, label, unbiased=False))
    return Plan(problem, (term,), methods, hidden if estimator.uses_autodiff else {})


def _calls_payoff(estimator: Any, problem: Problem) -> bool:
    """Whether the estimator's `sample` calls its payoff when traced."""
    calls = []

    def samples(setup: Setup, key: Array) -> Array:
        def payoff(value: Array) -> Array:
            calls.append(True)
            return setup.payoff_at(value)

        return _samples(estimator, setup, setup.example_events(problem.width), key, payoff)

    trace(samples, problem.setup, jax.random.key(0))
    return bool(calls)


def _trace(estimator: Any, setup: Setup, width: int) -> Any:
    """Trace the estimator's `sample` on an example path, to check it and to key its program."""
    with tracing(f"{type(estimator).__name__}.sample", setup.params):
        return trace(
            lambda x, key: _samples(estimator, x, x.example_events(width), key, x.payoff_at),
            setup,
            jax.random.key(0),
        )


def _samples(estimator: Any, setup: Setup, events: Events, key: Array, payoff: Payoff) -> Array:
    """Call the estimator's `sample` for each parameter, and stack the results as (P, H)."""
    payoff_shape = jax.eval_shape(setup.payoff_at, jnp.zeros(setup.value_shape)).shape
    rows = []
    given = as_given(setup.model, jax.tree.map(jnp.asarray, setup.params))
    seen = setup.process.observed(events)
    for name in setup.wrt:
        sample = estimator.sample(*given, payoff, seen, wrt=name, key=key)
        sample = jnp.asarray(sample, float)
        wanted = payoff_shape + setup.params[name].shape
        if sample.shape != wanted:
            raise ValueError(
                f"{type(estimator).__name__}.sample must return the payoff's shape followed by "
                f"the parameter's, {wanted}; got {sample.shape}."
            )
        rows.append(sample.reshape(-1, setup.params[name].size).T)
    return jnp.concatenate(rows)
