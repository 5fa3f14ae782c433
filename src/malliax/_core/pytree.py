"""Frozen dataclasses that JAX can pass through `jit` and `vmap`."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

Class = TypeVar("Class")


def static(**options: Any) -> Any:
    """Declare a field that is part of the compiled program rather than one of its inputs."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[Class]) -> type[Class]:
    """Make the class a frozen dataclass, compared by identity, and register it as a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
