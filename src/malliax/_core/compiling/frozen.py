"""Users' functions as compile-time constants, compared by what they compute.

At the start of a call, `freeze` traces each of the user's functions and wraps it in a `Frozen`.
That is a static node of a pytree, and so part of the key of every compiled program that uses it.

The key is a `Fingerprint` of the traced program. It covers the type of every value, every constant,
every parameter of every operation, and the programs of custom derivatives. What can be written down
goes into a digest that is the same in every process. What cannot, such as a callback, is kept as an
object and compared in this process alone. So an unknown kind of parameter may cost a compilation,
but never gives two programs one key.
"""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from malliax._core.compiling.cache import CACHE
from malliax._core.tracing.jaxprs import Family, Operation, Program, Value, trace
from malliax._core.types import PyTree


class FingerprintTuning(NamedTuple):
    #: How many derivatives of a custom rule are followed. A Malliavin weight takes two of F, and
    #: that of a second derivative one more.
    derivatives: int = 3
    #: How far a callback's closure is opened: JAX's wrappers, then the user's function and its own.
    closure_depth: int = 6


TUNING = FingerprintTuning()

_PRINTABLE = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype, np.generic)


class Fingerprint:
    """The key of a program. `label` holds anything else that the key must depend on.

    Attributes:
        digest: The part of the key that any process can compare.
        objects: The part that only this process can compare.
        calls_python: Whether the program has a callback.
    """

    def __init__(self, program: Program, label: str = "") -> None:
        self._hash = hashlib.sha256(label.encode())
        self._objects = dict[Hashable, int]()
        self.calls_python = False
        self._add_program(program, TUNING.derivatives)
        self.digest = self._hash.hexdigest()
        self.objects = tuple(self._objects)

    def _write(self, *words: object) -> None:
        self._hash.update(repr(words).encode())

    def _add_program(self, program: Program, derivatives: int) -> None:
        numbers: dict[Value, int] = {}

        def add_values(values: list[Value]) -> None:
            words = [
                numbers.get(x) or (numbers.setdefault(x, len(numbers) + 1), x.shape, _type(x))
                for x in values
            ]
            self._write(words)
            for x in values:
                if x.literal is not None:
                    self._add_array(x.literal)

        add_values(program.inputs)
        add_values(list(program.constants))
        for constant in program.constants.values():
            self._add_array(constant)
        for operation in program.operations:
            add_values(operation.inputs)
            self._add_operation(operation, derivatives)
            add_values(operation.outputs)
        self._write("returns")
        add_values(program.outputs)

    def _add_operation(self, operation: Operation, derivatives: int) -> None:
        self._write(operation.label)
        if operation.family == Family.CALLBACK:
            self.calls_python = True
            self._add_object(_by_contents(operation.settings, TUNING.closure_depth))
            return
        self._add_setting(operation.settings, derivatives)
        try:
            derivative = operation.derivative() if derivatives else None
        except Exception:
            # The rule may be missing, or meant for other uses. Nothing shows what it would do.
            self._add_object(object())
        else:
            self._add_setting(derivative, derivatives - 1)

    def _add_setting(self, setting: object, derivatives: int) -> None:
        if isinstance(setting, Program):
            self._add_program(setting, derivatives)
        elif isinstance(setting, _PRINTABLE):
            self._write(setting)
        elif isinstance(setting, np.ndarray | jax.Array):
            self._add_array(setting)
        elif isinstance(setting, tuple | list | dict):
            self._write(type(setting).__name__, len(setting))
            items = sorted(setting.items(), key=_name) if isinstance(setting, dict) else setting
            for item in items:
                self._add_setting(item, derivatives)
        else:
            self._add_object(_hashable(setting))

    def _add_object(self, thing: Hashable) -> None:
        self._write("object", self._objects.setdefault(thing, len(self._objects)))

    def _add_array(self, value: PyTree) -> None:
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        self._write(array.shape, array.dtype)
        self._hash.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def _name(item: tuple[object, object]) -> str:
    return str(item[0])


def _type(value: Value) -> str:
    return _type_name(value.dtype) + "?" * value.is_weak


_type_name = functools.lru_cache(maxsize=64)(str)


class _Identity:
    """Stands in a key for an object that has no hash, and keeps it alive."""

    def __init__(self, thing: object) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.thing is self.thing


def _hashable(thing: object) -> Hashable:
    try:
        hash(thing)
    except TypeError:
        return _Identity(thing)
    return type(thing), thing


def _by_contents(thing: object, depth: int) -> Hashable:
    """Return a key for a callback that stays the same if its lambda is made afresh at each trace.

    A callback reads its globals when it runs, so its code and its closure determine it. Closures
    and containers are opened to the given `depth`.
    """
    contents: object
    if isinstance(thing, types.FunctionType):
        cells = [x.cell_contents for x in thing.__closure__ or () if x != types.CellType()]
        scope = _Identity(thing.__globals__)
        contents = thing.__code__, scope, thing.__defaults__, thing.__kwdefaults__, *cells
    elif isinstance(thing, functools.partial):
        contents = thing.func, thing.args, thing.keywords
    elif dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        contents = tuple(getattr(thing, x.name) for x in dataclasses.fields(thing))
    elif isinstance(thing, Mapping):
        contents = tuple(x for item in thing.items() for x in item)
    else:
        contents = thing
    if not depth or not isinstance(contents, tuple):
        return _hashable(thing)
    return type(thing), *(_by_contents(x, depth - 1) for x in contents)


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
    """A wrapper that is equal to any other whose value has the same traced program.

    Comparison by identity would not do. A function whose global variable has changed must compile
    again. A fresh copy of a lambda, or one unpickled on a worker, must not.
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
        """Return whether the value still computes what it did. A closure or a global may change."""

        def again() -> Frozen[Wrapped]:
            return freeze(self.name, self.value, self.recipe, self.width, self.label)[0]

        now = again()
        # An object that no key can cover differs at every trace, and shows no change.
        return now == self or (now.digest == self.digest and now != again())

    def at(self, width: int) -> "Frozen[Wrapped]":
        """Key the value by its program at another width, where two functions may differ."""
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
    """Return the keyed value and its program.

    Args:
        name: What error messages call the value, such as "payoff".
        recipe: Traces the value for a given number of slots.
        width: That number, or None for a value that never sees the events.
        label: Anything else that the key must depend on.

    Raises:
        ValueError: If two traces differ, as they do when a function draws its own random numbers.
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
    """Return the recipe's program, even if the caller has used one of its NumPy tables in float32.

    JAX reuses its conversion of an array, whatever the precision, while any traced program holds
    it. That gives operations with mixed types. JAX has no public way to drop one conversion, so all
    its caches are cleared, but only after such a type error.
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
    """Unpickle a `Frozen` by tracing it again, and refuse one that differs from the caller's."""
    frozen: Frozen[Any] = freeze(name, *arguments)[0]
    if frozen.digest != digest:
        raise ValueError(_DIFFERS.format(name=name))
    return frozen


def _is_frozen(node: Any) -> bool:
    return isinstance(node, Frozen)


def at_width(tree: Tree, width: int) -> Tree:
    """Return the tree with each `Frozen` keyed by its program for paths of this width."""
    return jax.tree.map(lambda x: x.at(width) if _is_frozen(x) else x, tree, is_leaf=_is_frozen)


def frozen_in(tree: Any) -> set[Frozen[Any]]:
    return set(filter(_is_frozen, jax.tree.leaves(tree, is_leaf=_is_frozen)))
