"""From a draw to the events of a model: the one place where stored paths are made.

Before a run, `sized_process` runs any trial that the process needs, so that a sampler knows how
many candidates to draw. Inside the compiled program, `realise` turns each draw into a path.
"""

import functools
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arguments import is_traced
from malliax._core.compiling.cache import cached
from malliax._core.compiling.compiler import Compiled
from malliax._core.compiling.frozen import Frozen, freeze
from malliax._core.tracing.jaxprs import Program, trace
from malliax._core.types import Array, Law, Numeric, Params, PyTree
from malliax.laws.composition import widened
from malliax.paths.coordinates import Group, placed
from malliax.paths.events import Events
from malliax.paths.model import Model, laws_at, process_at
from malliax.paths.processes.base import Origin, Process
from malliax.paths.processes.draw import MOST_SLOTS, Draw
from malliax.paths.processes.faults import Fault, refuse


def _trial(model: Model, params: Params, most_steps: Array) -> PyTree:
    return process_at(model, params).trial(most_steps)


def _trace_trial(model: Model, shapes: PyTree, _: int) -> Program:
    return trace(partial(_trial, model), shapes, np.zeros(()))


@Compiled
def _run_trial(model: Frozen[Model], params: Params, most_steps: Array) -> list[Array]:
    # Flat, since processes that differ only in how they are nested share this program.
    return jax.tree.leaves(_trial(model.value, params, most_steps))


def _keyed_trial(model: Model, shapes: PyTree) -> tuple[Frozen[Model], PyTree]:
    """Return the model, keyed by its trial's program, and the structure of the trial's outcome."""
    frozen, program = freeze("model", model, partial(_trace_trial, model, dict(shapes)))
    return frozen, jax.tree.structure(program.results)


@cached
def _keyed_trial_once(model: Frozen[Model], shapes: PyTree) -> tuple[Frozen[Model], PyTree]:
    return _keyed_trial(model.value, shapes)


def sizer(
    model: Model | Frozen[Model], most_steps: float = MOST_SLOTS
) -> Callable[[Params], Process]:
    """Make the function `params -> sized_process(model, params)`, which traces the trial only once.

    The trial gives up on paths with more than `most_steps` steps.
    """
    keyed: PyTree = _keyed_trial_once if isinstance(model, Frozen) else _keyed_trial
    keyed = functools.cache(partial(keyed, model))

    def sized(params: Params) -> Process:
        process = process_at(model.value if isinstance(model, Frozen) else model, params)
        if not process.needs_trial or is_traced(params):
            return process
        frozen, structure = keyed(
            tuple((name, jax.ShapeDtypeStruct(np.shape(x), float)) for name, x in params.items())
        )
        found = jax.device_get(_run_trial(frozen, dict(params), np.float64(most_steps)))
        return process.with_trial(jax.tree.unflatten(structure, found))

    return sized


def sized_process(model: Model | Frozen[Model], params: Params) -> Process:
    """Return the process at `params`, with the outcome of its trial if it needs one.

    One compiled trial serves all parameters. For traced parameters none is run here.
    """
    return sizer(model)(params)


def expected_candidates(model: Model, params: Params, origin: Params | None = None) -> Numeric:
    """Return the mean number of candidates that a draw needs.

    With the parameters `origin`, it is for a path that is coupled to the path there.
    """
    process = sized_process(model, params)
    bound = process.bound if origin is None else process.bound_beside(sized_process(model, origin))
    return bound * process.horizon


def drawn_laws(model: Model, params: Params) -> dict[Group, Law]:
    """Return the laws of all that a sampler may supply: the coordinates and any choice of kind."""
    own = sized_process(model, params).drawn_laws
    return laws_at(model, params) | {group: widened(law) for group, law in own.items()}


def candidates_of(model: Model, params: Params, draw: Draw) -> Origin:
    """Return the process, and the candidates with their draws from each of the model's laws."""
    process = process_at(model, params)
    horizon = jnp.asarray(process.horizon, float)
    mask = jnp.arange(draw.width, dtype=jnp.int32) < draw.count
    unmarked = Events(horizon * draw.time_fractions(), jnp.ones(draw.width), mask, horizon)
    laws = laws_at(model, params).items()
    variates = {group: process.variates(group, law, draw) for group, law in laws}
    return Origin(process, placed(unmarked, variates))


def realise(
    model: Model, params: Params, draw: Draw, origin: Params | None = None
) -> tuple[Events, Array | None]:
    """Return the events that `draw` gives at `params`, and the path's `Fault` code or None.

    With the parameters `origin`, the path is coupled as closely as the process allows to the path
    there.
    """
    process, candidates = candidates_of(model, params, draw)
    if origin is None:
        return process.events_from(candidates, draw)
    return process.events_beside(candidates_of(model, origin, draw), candidates, draw)


def is_out_of_room(faults: Array | None) -> Array:
    """Return whether each `Fault` code is one that more slots might mend."""
    return np.array(False) if faults is None else faults == int(Fault.NO_ROOM)


def refuse_out_of_bounds(faults: Array | None) -> None:
    """Raise a `ValueError` if any path has a fault. Traced codes are left to the caller."""
    if faults is not None and not is_traced(faults):
        refuse(faults)
