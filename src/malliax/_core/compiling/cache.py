"""The one cache of compiled programs, and of what has been read from traced ones.

It is bounded in entries and in estimated bytes, drops the least recently used entry first, and is
emptied by `jax.clear_caches()`.
"""

import functools
import itertools
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
from jax.extend import backend

from malliax._core.tracing.jaxprs import tracing_state

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class CacheTuning(NamedTuple):
    #: One request needs tens of entries, so this holds the last dozen models or more.
    most_entries: int = 512
    #: With JAX itself and a run's batches, a process then stays under a gigabyte.
    most_bytes: int = 384 << 20


TUNING = CacheTuning()


class CacheInfo(NamedTuple):
    """As `functools.lru_cache` reports it, which JAX expects."""

    hits: int
    misses: int
    maxsize: int
    currsize: int


@dataclass
class _Entry:
    value: object
    size: int
    last_used: int


class Cache:
    """A least-recently-used mapping that threads may share.

    Each key is extended by JAX's `tracing_state`, so that a program for one precision or device is
    never used for another.
    """

    def __init__(self, tuning: CacheTuning = TUNING) -> None:
        self.tuning = tuning
        self._entries = dict[Hashable, _Entry]()
        self._clock = itertools.count()
        self._writing = threading.RLock()
        self._hits = self._misses = 0

    def get(self, key: Hashable) -> Any:
        """Return the value under the key, or None if there is none."""
        if (entry := self._entries.get((key, tracing_state()))) is None:
            self._misses += 1
            return None
        self._hits += 1
        entry.last_used = next(self._clock)
        return entry.value

    def put(self, key: Hashable, value: Result, size: int = 0) -> Result:
        """Keep and return `value`, of about `size` bytes. The newest entry stays, however large."""
        with self._writing:
            entries = self._entries
            entries[key, tracing_state()] = _Entry(value, size, next(self._clock))
            while len(entries) > self.tuning.most_entries or (
                len(entries) > 1 and sum(x.size for x in entries.values()) > self.tuning.most_bytes
            ):
                del entries[min(entries.items(), key=lambda item: item[1].last_used)[0]]
        return value

    def cache_clear(self) -> None:
        with self._writing:
            self._entries.clear()

    def cache_info(self) -> CacheInfo:
        return CacheInfo(self._hits, self._misses, self.tuning.most_entries, len(self._entries))


CACHE = Cache()
backend.register_backend_cache(CACHE, "malliax's programs")


def cached(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Memoise `function` in `CACHE`. Its results must be small, and never None."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        key = function, args, tuple(kwargs.items())
        found = CACHE.get(key)
        return CACHE.put(key, function(*args, **kwargs)) if found is None else found

    return wrapped


def cached_by_shapes(function: Callable[..., Result]) -> Callable[..., Result]:
    """Memoise a function by the structure, shapes and dtypes of its first argument, a pytree.

    The function receives a `ShapeDtypeStruct` in place of each array.
    """

    @cached
    def of_shapes(tree: Any, shapes: tuple[jax.ShapeDtypeStruct, ...], *args: Hashable) -> Result:
        return function(tree.unflatten(shapes), *args)

    @functools.wraps(function)
    def wrapped(first: Any, *args: Hashable) -> Result:
        leaves, tree = jax.tree.flatten(first)
        return of_shapes(tree, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves), *args)

    return wrapped
