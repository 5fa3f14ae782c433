"""Parameters in the form that a user keeps them, and as flat numbers named by dotted path."""

import copy
import dataclasses
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from malliax import _arguments
from malliax._types import Array, Params


@jax.tree_util.register_static
@dataclass(frozen=True)
class Fixed:
    """A setting in `params` that is held still. Your functions get `value` itself.

    Use it for an integer that serves as an index or a size: a plain int becomes a float parameter.
    """

    value: Any


@dataclass(frozen=True)
class _Slot:
    name: str


@dataclass(frozen=True)
class _Branch:
    build: Callable[[dict[Any, Any]], Any]
    children: dict[Any, Any]


@dataclass(frozen=True)
class Layout:
    """Puts flat parameters back into the user's form."""

    root: _Branch

    def __call__(self, flat: Params) -> Any:
        def rebuilt(node: Any) -> Any:
            if isinstance(node, _Branch):
                return node.build({key: rebuilt(x) for key, x in node.children.items()})
            return flat[node.name] if isinstance(node, _Slot) else node.value

        return rebuilt(self.root)

    @property
    def is_flat(self) -> bool:
        return self.root.build is dict and all(
            isinstance(x, _Slot) for x in self.root.children.values()
        )

    def holds_the_same(self, other: "Layout") -> bool:
        ours, theirs = self._settings, other._settings
        return ours.keys() == theirs.keys() and all(
            x is theirs[k] or np.array_equal(x, theirs[k]) for k, x in ours.items()
        )

    @property
    def _settings(self) -> dict[tuple[Any, ...], Any]:
        """What is held still, by its path."""

        def found(node: Any, path: tuple[Any, ...]) -> dict[tuple[Any, ...], Any]:
            if isinstance(node, _Branch):
                return {
                    k: v
                    for key, x in node.children.items()
                    for k, v in found(x, (*path, key)).items()
                }
            return {path: node.value} if isinstance(node, Fixed) else {}

        return found(self.root, ())


def flatten(params: Any) -> tuple[dict[str, Array], Layout]:
    """The numbers, as finite float64 arrays unless they are traced, and their layout."""
    flat: dict[str, Array] = {}

    def walk(value: Any, name: str) -> Any:
        if parts := _taken_apart(value):
            prefix = name and f"{name}."
            return _Branch(parts[0], {k: walk(x, f"{prefix}{k}") for k, x in parts[1].items()})
        if isinstance(value, bool | np.bool_) or not _is_numeric(value):
            return value if isinstance(value, Fixed) else Fixed(value)
        if name in flat:
            raise ValueError(f"params has two entries named {name!r}: rename one.")
        traced = _arguments.is_traced(value)
        flat[name] = (
            jax.numpy.asarray(value)
            if traced
            else _arguments.real_array(f"params[{name!r}]", value)
        )
        return _Slot(name)

    parts = _taken_apart(params)
    if parts is None or not all(isinstance(key, str) for key in parts[1]):
        raise TypeError(
            "params must be a dict from names to numbers, as in {'decay': 0.5}, or a dataclass, a "
            f"named tuple or a Series of them; got {params!r}."
        )
    return flat, Layout(walk(params, ""))


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_numeric, value))
    kind = getattr(getattr(value, "dtype", None), "kind", "f" if hasattr(value, "columns") else "O")
    return isinstance(value, numbers.Number) or kind in "biufc"


def _taken_apart(value: Any) -> tuple[Callable[[dict[Any, Any]], Any], dict[Any, Any]] | None:
    """How to build a container again, and its contents. None for a leaf."""
    if isinstance(value, Mapping):
        return dict, dict(value)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return lambda parts: type(value)(**parts), dict(zip(value._fields, value, strict=True))
    if isinstance(value, list | tuple) and not _is_numeric(value):
        return lambda parts: type(value)(parts.values()), dict(enumerate(value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type | Fixed):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        return lambda parts: _with_fields(value, parts), {x: getattr(value, x) for x in names}
    # A Series that is not indexed by names is an array.
    is_series = hasattr(value, "to_frame") and hasattr(value, "items")
    if is_series and all(isinstance(key, str) for key in value.index):
        if not value.index.is_unique:
            raise ValueError("params has a Series with a name that occurs twice: rename one.")
        return dict, dict(value.items())
    return None


def _with_fields(original: Any, fields: dict[str, Any]) -> Any:
    try:
        return dataclasses.replace(original, **fields)
    except jax.errors.JAXTypeError:
        # Its own checks cannot run on traced values. They can be skipped if it derives nothing.
        derived = {x.name for x in dataclasses.fields(original)} | set(
            getattr(original, "__dict__", ())
        )
        if derived - set(fields):
            raise
    changed = copy.copy(original)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


def chosen_names(wrt: Any, flat: Params) -> tuple[str, ...]:
    """The names in `wrt`, where that of a group stands for all the numbers in it."""
    if wrt is None:
        wrt = tuple(flat)
    elif isinstance(wrt, str):
        wrt = (wrt,)
    elif not hasattr(wrt, "__iter__"):
        raise TypeError(f"wrt must be a parameter's name or several names; got {wrt!r}.")
    names: list[str] = []
    for name in wrt:
        group = [name] if name in flat else [x for x in flat if x.startswith(f"{name}.")]
        if not group:
            raise ValueError(
                f"wrt names {name!r}, which is not a number in params: use {list(flat)}."
            )
        names += group
    if not names:
        raise ValueError("wrt is empty: put at least one parameter in params and name it in wrt.")
    for name in names:
        if np.size(flat[name]) == 0:
            raise ValueError(f"params[{name!r}] is an empty array: leave it out of wrt.")
    return tuple(dict.fromkeys(names))
