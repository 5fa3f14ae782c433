"""Users' functions as compile-time constants, compared by what they compute."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeAlias, TypeVar

import jax
from jax.extend import core

from malliax._tracing.fingerprint import Fingerprint

Wrapped = TypeVar("Wrapped")
Tree = TypeVar("Tree")
#: Traces all that a value computes on paths with the given number of slots.
Recipe: TypeAlias = Callable[[int], core.ClosedJaxpr]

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
_repeatable: set[str] = set()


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
    #: The value's `id`, if it calls Python code that the digest cannot cover.
    identity: int | None
    _by_width: dict[int, "Frozen[Wrapped]"] = field(compare=False, default_factory=dict)

    def __call__(self, *args: Any) -> Any:
        return self.value(*args)  # type: ignore[operator]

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
) -> tuple[Frozen[Wrapped], core.ClosedJaxpr]:
    """The keyed value and its program.

    `width` is None for a value that never sees the events, and `label` adds to the key.
    """
    program = recipe(width or 0)
    found = Fingerprint(program, name + label)
    if found.digest not in _repeatable:
        if Fingerprint(recipe(width or 0), name + label).digest != found.digest:
            raise ValueError(OWN_RANDOMNESS.format(name=f"The {name}"))
        _repeatable.add(found.digest)
    identity = id(value) if found.opaque else None
    return Frozen(value, name, recipe, width, label, found.digest, identity), program


def _thaw(digest: str, name: str, *arguments: Any) -> Frozen[Any]:
    frozen: Frozen[Any] = freeze(name, *arguments)[0]
    if frozen.digest != digest:
        raise ValueError(_DIFFERS.format(name=name))
    return frozen


def at_width(tree: Tree, width: int) -> Tree:
    def is_frozen(node: Any) -> bool:
        return isinstance(node, Frozen)

    return jax.tree.map(lambda x: x.at(width) if is_frozen(x) else x, tree, is_leaf=is_frozen)


def trace(function: Callable[..., Any], *example: Any) -> core.ClosedJaxpr:
    # The fresh lambda defeats JAX's own cache of traces, which goes by identity.
    return jax.make_jaxpr(lambda *args: function(*args))(*example)
