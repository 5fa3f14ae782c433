"""The outputs that a parameter cannot reach, when F is a dict.

The engine sees F as one vector, so it knows only that a parameter reaches some entry. A server's
speed moves the waits, and not the count of arrivals beside them. This module reads the user's
functions before their dicts are joined, and so proves that such a derivative is 0.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from malliax._core.fields import joined
from malliax._core.tracing.dependence import read
from malliax._core.types import Array, Bools, PyTree
from malliax.engine.facts.structure import rows_affecting
from malliax.engine.request.problem import Problem


def _arrays(value: Any) -> list[Array]:
    if isinstance(value, Mapping):
        return [array for x in value.values() for array in _arrays(x)]
    return [joined(value)]


def unreached_outputs(problem: Problem) -> Bools:
    """Return, with shape (P, H), the outputs that each component of θ cannot reach."""
    setup, unjoined = problem.setup.stored(), problem.unjoined
    if unjoined is None or not problem.names:
        return np.zeros((problem.dimension, problem.outputs), bool)
    if unreached_outputs not in problem.memo:
        sizes: list[int] = []

        def outputs(theta: PyTree, random: PyTree) -> list[PyTree]:
            moved = setup.at(theta)
            events = moved.process.observed(setup.carried(theta, random["events"]))
            arrays = _arrays(unjoined(jax.tree.map(jax.numpy.asarray, moved.params), events))
            sizes[:] = map(len, arrays)
            return list(arrays)

        events = jax.eval_shape(lambda: setup.example_events(problem.facts.width))
        reaches = read(outputs, setup.theta, {"events": events})
        each = [np.repeat([not x for x in reaches[k]], sizes) for k in problem.component_names]
        # A parameter that changes the law of the path reaches every output.
        in_law = rows_affecting(problem, "arrivals", "shapes", "misdeclared")
        problem.memo[unreached_outputs] = np.tile(each, setup.copies) & ~in_law[:, None]
    return problem.memo[unreached_outputs]
