"""A program that keeps its own precision inside a caller's transformations."""

from collections.abc import Callable
from typing import Any

import jax


def exported(function: Callable[..., Any], *shapes: Any) -> Callable[..., Any]:
    """`function`, lowered now for these shapes, out of reach of a caller's float32 setting."""
    return jax.export.export(jax.jit(function))(*shapes).call
