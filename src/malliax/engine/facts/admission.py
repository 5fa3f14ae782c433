"""The way from a `Request` to the `Problem` that the planner gets. Entry points start with `admit`.

`Problem.checked` refuses a faulty model. Admission adds what derivatives need: an audit of
unfamiliar laws, and the choice between forward and reverse mode.

Under `jax_disable_jit` the request is compiled as always, since thousands of paths cannot run one
operation at a time, and the checks read traced programs. But first the user's functions run eagerly
on a few real paths, so that a print or a breakpoint has something to look at.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.pytree import pytree
from malliax._core.settings import is_debugging
from malliax._core.types import Array, UserParams
from malliax._core.warnings import warn
from malliax.engine.facts.audit import misdeclared
from malliax.engine.facts.jumps.parameter_jumps import hidden_dependence
from malliax.engine.facts.probing import TUNING as PROBES
from malliax.engine.facts.probing import probe
from malliax.engine.facts.structure import affecting
from malliax.engine.request.checks import as_real_fields, tracing
from malliax.engine.request.problem import LIMITS, Problem, check_model
from malliax.engine.request.request import Request
from malliax.engine.request.targets import inputs_of
from malliax.engine.run.batch import first_batch, observed_events
from malliax.engine.run.seeds import Stream
from malliax.paths.binding import bound_model, bound_payoff
from malliax.paths.events import Events
from malliax.paths.long_run import NeedsHorizon
from malliax.paths.model import Model, at_horizon
from malliax.paths.parameters import flatten
from malliax.paths.path import Path
from malliax.paths.payoffs import RiskMeasure


@pytree
class _HasFiniteDerivatives:
    """Tests whether ∂θF and the score are finite on a path. A path with a non-finite F passes."""

    def __call__(self, path: Path) -> Array:
        sound = jnp.isfinite(path.d_param).all() & jnp.isfinite(path.score).all()
        return sound | ~jnp.isfinite(path.value).all()


def _with_best_mode(problem: Problem) -> Problem:
    """Switch the problem to reverse mode if θ is large and that mode gives finite derivatives."""
    if problem.dimension <= LIMITS.forward_components * problem.value_size:
        return problem
    # Event by event, each term would have a whole gradient of its own.
    reverse = problem.with_setup(reverse=True, separable=False)
    try:
        # The score of a path that is not stored is in reverse mode anyway.
        is_score = problem.setup.streaming and not affecting(problem, "value", "laws")
        works = is_score or probe(reverse, _HasFiniteDerivatives(), PROBES.paths[0]).all()
        return reverse if works else problem
    except (ValueError, NotImplementedError):
        # A while_loop or a callback has no reverse mode.
        return problem


def _run_eagerly(request: Request) -> None:
    """Call the functional and the payoff on the first, shortest and longest path of a batch."""
    model = request.model
    params = request.params
    payoff = request.payoff
    check_model(model, payoff)
    paths = _concrete_paths(model, params, request.seed)
    flat, layout = flatten(params)
    functional = bound_model(model, layout).functional
    arrays = {name: jnp.asarray(x) for name, x in flat.items()}
    for events in paths:
        with jax.disable_jit():
            with tracing("functional", flat):
                value = as_real_fields("functional", functional(arrays, events), float)
            for part in inputs_of(payoff):
                if not isinstance(part, RiskMeasure):
                    with tracing("payoff", flat):
                        bound_payoff(part, layout)(arrays, value)


def _concrete_paths(model: Model, params: UserParams, seed: object) -> list[Events]:
    """Draw the first, shortest and longest path without the functional, which may not trace."""
    counting = replace(model, functional=lambda params, events: events.count)
    problem = Problem.checked(Request(counting, params, jnp.asarray, paths=2, seed=seed)).stored
    setup = problem.setup.model_only()
    batch = first_batch(setup, problem.source(Stream.MAIN, ordered=True))
    events = observed_events(setup, batch)
    counts = np.asarray(batch.values[0])
    chosen = dict.fromkeys([0, int(counts.argmin()), int(counts.argmax())])
    return [jax.tree.map(lambda x, n=n: jnp.asarray(x[..., n]), events) for n in chosen]


_UNUSED = (
    "Nothing uses {names}, so the derivative is exactly 0. A number taken from params outside the "
    "model, as in exceeds(params['K']), is a constant: write the payoff as "
    "lambda params, F: F > params['K'] instead, or leave it out of wrt."
)


def admit(request: Request, takes_limit: bool = False) -> Problem:
    """Check a request against its model, and choose how to differentiate it.

    A `LongRun` raises `NeedsHorizon`, which a caller that `takes_limit` catches. For any other
    caller, a ready-made system has a horizon of its own.
    """
    try:
        if is_debugging():
            _run_eagerly(request)
        problem = Problem.checked(request)
    except NeedsHorizon as pending:
        if takes_limit or (guess := pending.long_run._guess) is None:
            raise
        return admit(replace(request, model=at_horizon(request.model, guess)))
    if not problem.names:
        return problem
    return _with_best_mode(problem.with_setup(misdeclared=misdeclared(problem.setup)))


def for_unbiased_methods(problem: Problem) -> Problem:
    """Return the problem on stored paths if an unbiased method may need them, or else as is."""
    if not (streaming := problem.setup.streaming):
        return problem
    unscored = set(problem.names) - set(streaming.scored)
    # A step of the payoff is differentiated by moving the draws of a law.
    if affecting(problem, "value") and problem.stored.setup.movable_laws:
        return problem.stored
    needs_events = unscored & set(affecting(problem, "laws"))
    return problem.stored if needs_events or unscored - set(hidden_dependence(problem)) else problem


def warn_of_unused(problem: Problem) -> None:
    """Warn of differentiated parameters that reach neither the model nor the payoff."""
    if problem.composite:
        return
    used = affecting(problem, "value", "arrivals", "laws", "payoff")
    if idle := [repr(name) for name in problem.names if name not in used]:
        warn(_UNUSED.format(names=", ".join(idle)), UserWarning)
