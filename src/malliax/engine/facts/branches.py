"""The branches of h(F) on a batch of paths: how near each comes to being taken, and its effect.

A branch is a comparison or a kink in the traced functional or payoff, and its *margin* is positive
where it is taken. Importance sampling uses both to find a part of the result that plain paths would
seldom reach. `_core.tracing.margins` does the tracing.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.compiling.cache import cached_by_shapes
from malliax._core.compiling.compiler import Compiled
from malliax._core.compiling.frozen import at_width
from malliax._core.precision import to_float64
from malliax._core.tracing.margins import Outcome, layout_of, run_with_margins
from malliax._core.tracing.sites import LIMITS, Branches, Lineage
from malliax._core.types import Array, Floats, Ints, PyTree
from malliax.engine.run.batch import Batch
from malliax.laws.support import support
from malliax.paths.events import Events
from malliax.paths.payoffs import Exceeds
from malliax.paths.setup import Setup

# The fields of a `History` that hold states. A product of states, as of units that are down, is a
# junction like that of discrete draws.
_STATES = {"states", "after_events", "last"}


def _for_branches(setup: Setup) -> Setup:
    """Drop what has no bearing on the branches, so that more calls share a compiled program."""
    # The branches of a threshold say no more than F does.
    is_spare = isinstance(setup.payoff, Exceeds)
    return setup.model_only() if is_spare else setup.without_derivatives()


def _value_and_payoff(setup: Setup, observed: Events) -> tuple[Array, Array | None]:
    """Return F and the payoff from the events as the functional sees them.

    Starting there leaves out the branches that the library takes in making those events.
    """
    value = setup.model.functional(jax.tree.map(jnp.asarray, setup.params), observed)
    value = jnp.ravel(to_float64(jnp.asarray(value)))
    return value, None if setup.payoff is None else setup.pay(value)


def _origins(setup: Setup, observed: Events) -> list[Lineage]:
    """Return the lineage of each leaf of a path: whether it is random, and whether discrete."""
    discrete = {x.field for x, law in setup.laws.items() if np.any(support(law).atomic)}

    def origin(keys: tuple[PyTree, ...], leaf: Array) -> Lineage:
        field = getattr(keys[-1], "name", None)
        if field == "horizon":
            return Lineage()
        is_discrete = field in discrete or bool(_STATES & {getattr(x, "name", None) for x in keys})
        return Lineage(True, leaf.dtype != bool, switched=is_discrete)

    return [origin(*x) for x in jax.tree.leaves_with_path(observed)]


@cached_by_shapes
def _layout(blank: Setup) -> Branches:
    found = []

    def read(setup: Setup) -> None:
        events = setup.process.observed(setup.example_events(LIMITS.width))
        events = jax.tree.map(jnp.asarray, events)
        found.append(layout_of(partial(_value_and_payoff, setup), events, _origins(setup, events)))

    jax.eval_shape(read, blank)
    return found[0]


def branches_of(setup: Setup) -> Branches:
    """Return the branches of F and the payoff. Reading them compiles nothing."""
    return _layout(_for_branches(setup))


@Compiled
def _run(setup: Setup, batch: Batch, forced: Ints, pushes: Floats, most_turns: Array) -> Outcome:
    layout = _layout(setup)
    function = partial(_value_and_payoff, setup)

    def one(events: Events, branch: Array, push: Array) -> Outcome:
        each = jnp.where(jnp.arange(layout.size) == branch, push, 0.0)
        events = jax.tree.map(jnp.asarray, setup.process.observed(events))
        origins = _origins(setup, events)
        return run_with_margins(function, events, origins, layout, events.mask, each, most_turns)

    return jax.vmap(one, (-1, 0, 0), -1)(batch.map(setup, lambda x: x.events), forced, pushes)


def run_branches(
    setup: Setup,
    batch: Batch,
    forced: Ints | int = -1,
    pushes: Floats | float = 0.0,
    most_turns: int = np.iinfo(np.int64).max,
) -> Outcome:
    """Compute F, the payoff and the margins, with paths last. The setup must have branches.

    Args:
        forced: For each path, the number of a branch whose margins are raised, or −1 for none.
        pushes: For each path, the amount by which they are raised.
        most_turns: The most turns of a `while_loop`, which a forced branch may keep from ending.
    """
    alone = at_width(_for_branches(setup), batch.draws.width)
    size = len(batch.draws.count)
    given = np.full(size, forced, np.int64), np.full(size, pushes, float), np.int64(most_turns)
    return jax.tree.map(np.asarray, _run(alone, batch, *given))
