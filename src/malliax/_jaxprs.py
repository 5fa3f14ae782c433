"""Walking a traced program."""

from collections.abc import Iterator
from typing import Any

import jax
from jax.extend import core


def bodies(equation: Any) -> list[core.ClosedJaxpr]:
    """The programs that a call, a loop or a branch holds."""
    return [
        inner if isinstance(inner, core.ClosedJaxpr) else core.ClosedJaxpr(inner, ())
        for inner in jax.tree.leaves(equation.params)
        if isinstance(inner, core.ClosedJaxpr | core.Jaxpr)
    ]


def equations(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """Every operation, however deeply nested."""
    for equation in jaxpr.eqns:
        yield equation
        for body in bodies(equation):
            yield from equations(body.jaxpr)
