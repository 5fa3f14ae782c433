"""Converts between parameters in the user's form and a flat dict of arrays named by dotted path.

A call flattens its parameters once, and `binding` rebuilds the user's form for the user's
functions. JAX does the flattening. It knows neither a plain dataclass nor a Series, and would sort
a dict's keys, so those three are wrapped as a `_Record`. An array or a list of numbers is one
parameter, and any other leaf is a *setting*, which is held still.
"""

import copy
import dataclasses
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import DictKey, PyTreeDef

from malliax._core import arguments
from malliax._core.arguments import holds_numbers, what_it_holds
from malliax._core.precision import in_float64, is_narrow, widen
from malliax._core.types import Array, Params, PyTree, UserParams


@jax.tree_util.register_static
@dataclass(frozen=True)
class Fixed:
    """A setting in `params` that is held still. Your functions get `value`, in 64 bits.

    Use it for an integer that serves as an index or a size: a plain int becomes a float parameter.

    Example:
        >>> model = mx.Model(mx.Poisson(2.0, 1.0), lambda p, events: jnp.full(p["n"], events.count))
        >>> mx.sample(model, {"n": mx.Fixed(3)}, paths=10, seed=0).shape
        (10, 3)
    """

    value: Any


@dataclass(frozen=True)
class _Record:
    """A pytree node that keeps the order of its entries, and unflattens to `build(entries)`."""

    entries: dict[Any, UserParams]
    build: Callable[[dict[Any, UserParams]], UserParams] = dict


jax.tree_util.register_pytree_with_keys(
    _Record,
    lambda x: (
        [(DictKey(k), _wrapped(v)) for k, v in x.entries.items()],
        (tuple(x.entries), x.build),
    ),
    lambda node, children: node[1](dict(zip(node[0], children, strict=True))),
)


@dataclass(frozen=True, eq=False)
class ParameterLayout:
    """The structure and the settings of the user's parameters.

    Calling a layout on flat parameters rebuilds the user's form.
    """

    structure: PyTreeDef
    #: The dotted path of each leaf, and its value if it is a setting.
    leaves: tuple[tuple[str, Fixed | None], ...]
    #: Whether the user's form is itself a flat dict of numbers.
    is_flat: bool
    #: What to tell a user whose model fails, about settings that may have been meant as numbers.
    doubts: str

    def __call__(self, flat: Params) -> UserParams:
        return self.structure.unflatten(x.value if x else flat[name] for name, x in self.leaves)

    def as_given(self, flat: Params) -> UserParams:
        """Return the user's form with its numeric settings still `Fixed`, to be flattened again."""

        def leaf(name: str, setting: Fixed | None) -> Any:
            if setting is None:
                return flat[name]
            is_flag = isinstance(setting.value, bool | np.bool_)
            return setting if _is_numeric(setting.value) and not is_flag else setting.value

        return self.structure.unflatten(leaf(*x) for x in self.leaves)

    def holds_the_same(self, other: "ParameterLayout") -> bool:
        """Whether two layouts have the same settings, and so can share a compiled program."""
        ours, theirs = ({name: x.value for name, x in y.leaves if x} for y in (self, other))
        return ours.keys() == theirs.keys() and all(
            x is theirs[k] or np.array_equal(x, theirs[k]) for k, x in ours.items()
        )


def flatten(params: UserParams) -> tuple[dict[str, Array], ParameterLayout]:
    """Return the numeric parameters by dotted path, and their layout.

    Each is a finite float64 array, unless it is traced.
    """
    root = _wrapped(params)
    is_named = isinstance(root, _Record) and all(isinstance(key, str) for key in root.entries)
    if not is_named and not _is_named_tuple(root):
        raise TypeError(
            "params must be a dict from names to numbers, as in {'decay': 0.5}, or a dataclass, a "
            f"named tuple or a Series of them; got {params!r}."
        )
    found, structure = jax.tree_util.tree_flatten_with_path(
        root, lambda x: _is_leaf(x) and not isinstance(x, _Record)
    )
    flat: dict[str, Array] = {}
    leaves: list[tuple[str, Fixed | None]] = []
    doubts: list[str] = []
    for path, value in found:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if isinstance(value, bool | np.bool_) or not _is_numeric(value):
            leaves.append(
                (name, Fixed(_widened(value.value if isinstance(value, Fixed) else value)))
            )
            doubts += filter(None, [_unread(name, value)])
            continue
        if name in flat:
            raise ValueError(f"params has two entries named {name!r}: rename one.")
        label = f"params[{name!r}]"
        traced = arguments.is_traced(value)
        flat[name] = jax.numpy.asarray(value) if traced else arguments.real_array(label, value)
        leaves.append((name, None))
    is_flat = is_named and root.build is dict and [*root.entries] == [*flat]
    return flat, ParameterLayout(structure, tuple(leaves), is_flat, " ".join(doubts))


def _widened(setting: Any) -> Any:
    """Return a setting with its numbers in 64 bits, in the kind of array that it had."""
    if not _is_numeric(setting) or not any(map(is_narrow, jax.tree.leaves(setting))):
        return setting
    # Unlike NumPy's, one of JAX's arrays can be indexed by a traced value.
    with jax.ensure_compile_time_eval():
        wide = widen(setting)
        return in_float64(jax.device_put)(wide) if isinstance(setting, jax.Array) else wide


def _is_numeric(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_numeric, value))
    return holds_numbers(value)


def _unread(name: str, value: object) -> str:
    """Return a message if a setting looks like a number ("1,000", a duration), and else ""."""
    if isinstance(value, list | tuple):
        return next(filter(None, (_unread(name, x) for x in value)), "")
    is_array = hasattr(value, "__array__") and not isinstance(value, type)
    entry = next(iter(np.asarray(value).flat), None) if is_array else value
    found = what_it_holds(entry)
    if not found or (isinstance(entry, str) and not re.fullmatch(r"\W*\d[\d\W_eE]*", entry)):
        return ""
    return f"params[{name!r}] is no number: it holds {found}. If it is a setting, wrap it in Fixed."


def _is_named_tuple(value: object) -> bool:
    return isinstance(value, tuple) and hasattr(value, "_fields")


def _is_leaf(value: object) -> bool:
    """Whether flattening stops at this value.

    It enters only named tuples and sequences that hold more than numbers, so a law stays whole.
    """
    return not _is_named_tuple(value) and (
        not isinstance(value, list | tuple) or _is_numeric(value)
    )


def _wrapped(tree: UserParams) -> PyTree:
    """Return the tree with its outermost mappings, dataclasses and named Series as `_Record`s."""

    def record(value: UserParams) -> PyTree:
        if dataclasses.is_dataclass(value) and not isinstance(value, type | Fixed):
            names = [field.name for field in dataclasses.fields(value) if field.init]
            return _Record({x: getattr(value, x) for x in names}, partial(_with_fields, value))
        # A Series that is not indexed by names is an array.
        is_series = hasattr(value, "to_frame") and hasattr(value, "items")
        is_named = is_series and all(isinstance(key, str) for key in value.index)
        if is_named and not value.index.is_unique:
            raise ValueError("params has a Series with a name that occurs twice: rename one.")
        # A Series is data, so an entry that failed to be a number is no setting.
        for key, entry in value.items() if is_named else ():
            if doubt := _unread(key, entry):
                raise TypeError(doubt)
            if entry is None:
                raise ValueError(f"params[{key!r}] is missing: fill it in, or drop it.")
        if is_named:
            # Its `items` would give a float32 all its binary digits.
            return _Record(dict(zip(value.index, value.array, strict=True)))
        return _Record(dict(value.items())) if isinstance(value, Mapping) else value

    return jax.tree.map(record, tree, is_leaf=_is_leaf)


def _with_fields(original: Any, fields: dict[str, Any]) -> Any:
    """Return a copy of a dataclass with new fields, through its constructor if that can run."""
    try:
        return dataclasses.replace(original, **fields)
    except jax.errors.JAXTypeError:
        # Its own checks cannot run on traced values. They can be skipped if it derives nothing.
        names = {x.name for x in dataclasses.fields(original)}
        if names.union(getattr(original, "__dict__", ())) - set(fields):
            raise
    changed = copy.copy(original)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


def chosen_names(wrt: Any, flat: Params, doubts: str = "") -> tuple[str, ...]:
    """Return the flat names that `wrt` selects: all for None, and all those under a prefix.

    `doubts` are those of the `ParameterLayout`, which may explain why a name is missing.
    """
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
                f"wrt names {name!r}, which is not a number in params: use {list(flat)}. "
                f"{doubts}".strip()
            )
        names += group
    if not names:
        raise ValueError(
            doubts or "wrt is empty: put at least one parameter in params and name it in wrt."
        )
    for name in names:
        if np.size(flat[name]) == 0:
            raise ValueError(f"params[{name!r}] is an empty array: leave it out of wrt.")
    return tuple(dict.fromkeys(names))
