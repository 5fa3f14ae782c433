"""From a draw to the events of a model: the one place where paths are made."""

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
    """The model, keyed by its trial's program, and the structure of that trial."""
    frozen, program = freeze("model", model, partial(_trace_trial, model, dict(shapes)))
    return frozen, jax.tree.structure(program.results)


@cached
def _keyed_trial_once(model: Frozen[Model], shapes: PyTree) -> tuple[Frozen[Model], PyTree]:
    return _keyed_trial(model.value, shapes)


def sizer(
    model: Model | Frozen[Model], most_steps: float = MOST_SLOTS
) -> Callable[[Params], Process]:
    """`sized_process` as a function of the parameters, which traces the trial only once."""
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
    """The process with its trial, if it needs one, from a program that serves all parameters."""
    return sizer(model)(params)


def expected_candidates(model: Model, params: Params, origin: Params | None = None) -> Numeric:
    """The mean count that a draw needs, if its path is coupled to that at the `origin`."""
    process = sized_process(model, params)
    bound = process.bound if origin is None else process.bound_beside(sized_process(model, origin))
    return bound * process.horizon


def drawn_laws(model: Model, params: Params) -> dict[Group, Law]:
    """The laws of all that a sampler may supply: the coordinates, and any choices among kinds."""
    own = sized_process(model, params).drawn_laws
    return laws_at(model, params) | {group: widened(law) for group, law in own.items()}


def candidates_of(model: Model, params: Params, draw: Draw) -> Origin:
    """The process, and the draw's candidates with their draws from each of the model's laws."""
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
    """The events that `draw` gives at `params`, and the path's `Fault`, if it can have one.

    With an `origin`, the path is coupled as closely as it can be to that at those parameters.
    """
    process, candidates = candidates_of(model, params, draw)
    if origin is None:
        return process.events_from(candidates, draw)
    return process.events_beside(candidates_of(model, origin, draw), candidates, draw)


def is_out_of_room(faults: Array | None) -> Array:
    """Whether each is a fault that more slots might mend."""
    return np.array(False) if faults is None else faults == int(Fault.NO_ROOM)


def refuse_out_of_bounds(faults: Array | None) -> None:
    """Raise if any path has a fault. Traced ones are left to the caller."""
    if faults is not None and not is_traced(faults):
        refuse(faults)
