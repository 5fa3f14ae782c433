"""Running the user's functions on concrete paths, for a caller who has set `jax_disable_jit`.

Thousands of paths cannot run one operation at a time, and the checks read traced programs. So the
request is compiled as always, but first a print or a breakpoint gets a few real paths to look at.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from malliax._types import UserParams
from malliax.binding import bound_model, bound_payoff
from malliax.events import Events
from malliax.model import Model
from malliax.parameters import flatten
from malliax.paths.batch import first_batch, observed_events
from malliax.payoffs import Ratio, RiskMeasure
from malliax.request.probes import as_real_array, tracing
from malliax.request.problem import Problem, check_model
from malliax.request.request import Request
from malliax.sampling.seeds import Stream


def run_eagerly(request: Request) -> None:
    """Call the functional and the payoff on the first, shortest and longest path of a batch."""
    model, params, payoff = request.model, request.params, request.payoff
    check_model(model, payoff)
    paths = _concrete_paths(model, params, request.seed)
    flat, layout = flatten(params)
    functional = bound_model(model, layout).functional
    arrays = {name: jnp.asarray(x) for name, x in flat.items()}
    for events in paths:
        with jax.disable_jit():
            with tracing("functional", flat):
                value = as_real_array("functional", functional(arrays, events))
            if not isinstance(payoff, RiskMeasure):
                sides = payoff._sides if isinstance(payoff, Ratio) else payoff
                with tracing("payoff", flat):
                    bound_payoff(sides, layout)(arrays, value.astype(float))


def _concrete_paths(model: Model, params: UserParams, seed: object) -> list[Events]:
    """They are made without the user's functional, which may be one that JAX cannot trace."""
    counting = replace(model, functional=lambda params, events: events.count)
    problem = Problem.checked(Request(counting, params, jnp.asarray, paths=2, seed=seed)).stored
    setup = problem.setup.model_only()
    batch = first_batch(setup, problem.source(Stream.MAIN, ordered=True))
    events = observed_events(setup, batch)
    counts = np.asarray(batch.values[0])
    chosen = dict.fromkeys([0, int(counts.argmin()), int(counts.argmax())])
    return [jax.tree.map(lambda x, n=n: jnp.asarray(x[..., n]), events) for n in chosen]
