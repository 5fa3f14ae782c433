"""A key for what a traced program computes.

It covers the type of every value, every constant, every parameter of every operation, and the
programs of custom derivatives. What can be written down goes into a digest that is the same in
every process. What cannot, such as a callback, is kept as an object and compared in this process.
So an unknown kind of parameter may cost a compilation, but never makes two programs one.
"""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from malliax._tracing.jaxprs import Family, Operation, Program, Value
from malliax._types import PyTree


class FingerprintTuning(NamedTuple):
    #: How many derivatives of a custom rule are followed. A Malliavin weight takes two of F, and
    #: that of a second derivative one more.
    derivatives: int = 3
    #: How far a callback's closure is opened: JAX's wrappers, then the user's function and its own.
    closure_depth: int = 6


TUNING = FingerprintTuning()

_PRINTABLE = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype, np.generic)


class Fingerprint:
    """The key of a program, under a `label` that says what else its user depends on.

    Attributes:
        digest: The part that any process can compare.
        objects: The part that only this process can.
        calls_python: Whether the program has a callback.
    """

    def __init__(self, program: Program, label: str = "") -> None:
        self._hash, self._objects = hashlib.sha256(label.encode()), dict[Hashable, int]()
        self.calls_python = False
        self._add_program(program, TUNING.derivatives)
        self.digest, self.objects = self._hash.hexdigest(), tuple(self._objects)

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
    """A key for a callback, under which a lambda that is made afresh at each trace stays the same.

    A callback reads its globals when it runs, so its code and its closure say all about it.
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
