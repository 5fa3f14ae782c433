"""Users' functions as compile-time constants, compared by what they compute."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeAlias, TypeVar

import jax
import numpy as np

from malliax._tracing.cache import CACHE
from malliax._tracing.fingerprint import Fingerprint
from malliax._tracing.jaxprs import Program
from malliax._tracing.jaxprs import trace as trace

Wrapped = TypeVar("Wrapped")
Tree = TypeVar("Tree")
#: Traces all that a value computes on paths with the given number of slots.
Recipe: TypeAlias = Callable[[int], Program]

OWN_RANDOMNESS = (
    "{name} draws its own random numbers, and one draw would be frozen into every path. Put the "
    "randomness in the model: marks= for each event, Joint(...) for several marks, or latent= for "
    "the whole path."
)
_DIFFERS = (
    "A worker would compute a different {name} from the caller's. A function that the worker "
    "imports sees its own copy of a module's variables: pass such values in params, or in a "
    "closure, and install the same versions of the packages there."
)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Frozen(Generic[Wrapped]):
    """An object that is equal to any other with the same traced program.

    Identity would not do. A function whose global variable has changed must compile again, and
    a fresh copy of a lambda, or one unpickled on a worker, must not.
    """

    value: Wrapped = field(compare=False)
    name: str = field(compare=False)
    recipe: Recipe = field(compare=False)
    width: int | None = field(compare=False)
    label: str = field(compare=False)
    digest: str
    #: The parameters of its operations that no digest can cover.
    objects: tuple[Hashable, ...]
    #: The value's `id`, if it has a callback, whose closure may change after it is read.
    identity: int | None
    _by_width: dict[int, "Frozen[Wrapped]"] = field(compare=False, default_factory=dict)

    def __call__(self, *args: Any) -> Any:
        return self.value(*args)  # type: ignore[operator]

    @property
    def calls_python(self) -> bool:
        return self.identity is not None

    def is_current(self) -> bool:
        """Whether the value still computes what it did, or a closure or a global has changed."""

        def again() -> Frozen[Wrapped]:
            return freeze(self.name, self.value, self.recipe, self.width, self.label)[0]

        now = again()
        # An object that no key can cover differs at every trace, and shows no change.
        return now == self or (now.digest == self.digest and now != again())

    def at(self, width: int) -> "Frozen[Wrapped]":
        """Keyed by its program at another width, since two functions may differ only there."""
        if self.width in (width, None):
            return self
        if width not in self._by_width:
            self._by_width[width] = freeze(self.name, self.value, self.recipe, width, self.label)[0]
        return self._by_width[width]

    def __reduce__(self) -> tuple[Any, ...]:
        return _thaw, (self.digest, self.name, self.value, self.recipe, self.width, self.label)


def freeze(
    name: str, value: Wrapped, recipe: Recipe, width: int | None = None, label: str = ""
) -> tuple[Frozen[Wrapped], Program]:
    """The keyed value and its program.

    `width` is None for a value that never sees the events, and `label` adds to the key.
    """
    program = _well_typed(recipe, width or 0)
    found = Fingerprint(program, name + label)
    # A function that gives the same program twice draws no random numbers of its own.
    if not CACHE.get(repeats := (freeze, found.digest)):
        if Fingerprint(recipe(width or 0), name + label).digest != found.digest:
            raise ValueError(OWN_RANDOMNESS.format(name=f"The {name}"))
        CACHE.put(repeats, True)
    identity = id(value) if found.calls_python else None
    return Frozen(value, name, recipe, width, label, found.digest, found.objects, identity), program


def _well_typed(recipe: Recipe, width: int) -> Program:
    """The program, even if the caller has used one of its NumPy tables in float32.

    JAX reuses its conversion of an array, whatever the precision, while any traced program holds
    it. That gives operations with mixed types, which only dropping those programs can mend.
    """
    try:
        program = recipe(width)
        if any(value.dtype == np.float32 for value in program.constants):
            trace(program, *(value.blank for value in program.inputs))
        return program
    except TypeError as error:
        if "float32" not in str(error) or "float64" not in str(error):
            raise
    jax.clear_caches()
    return recipe(width)


def _thaw(digest: str, name: str, *arguments: Any) -> Frozen[Any]:
    frozen: Frozen[Any] = freeze(name, *arguments)[0]
    if frozen.digest != digest:
        raise ValueError(_DIFFERS.format(name=name))
    return frozen


def _is_frozen(node: Any) -> bool:
    return isinstance(node, Frozen)


def at_width(tree: Tree, width: int) -> Tree:
    return jax.tree.map(lambda x: x.at(width) if _is_frozen(x) else x, tree, is_leaf=_is_frozen)


def frozen_in(tree: Any) -> set[Frozen[Any]]:
    return set(filter(_is_frozen, jax.tree.leaves(tree, is_leaf=_is_frozen)))
