"""Programs that differ in one detail get different keys, and one cache holds a bounded number."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import compilations

from malliax._core.compiling.cache import CACHE, Cache, CacheTuning
from malliax._core.compiling.compiler import Compiled
from malliax._core.compiling.frozen import Fingerprint
from malliax._core.tracing.jaxprs import trace

INDEX = np.array([0, 2, 5])
SCALAR = jax.ShapeDtypeStruct((), np.float32)


def key_of(function, x64=True):
    with jax.enable_x64(x64):
        found = Fingerprint(trace(function, np.ones((3, 3))))
    return found.digest, found.objects


def custom_forward(x, slope, curvature=0.0):
    inner = jax.custom_jvp(lambda y: slope * jnp.ones_like(y))
    inner.defjvp(lambda y, dy: (inner(*y), curvature * dy[0]))
    outer = jax.custom_jvp(lambda y: 2 * y)
    outer.defjvp(lambda y, dy: (outer(*y), inner(*y) * dy[0]))
    return outer(x)


def custom_reverse(x, slope):
    double = jax.custom_vjp(lambda y: 2 * y)
    double.defvjp(lambda y: (2 * y, None), lambda _, g: (slope * g,))
    return double(x)


def custom_batched(x, factor):
    double = jax.custom_batching.custom_vmap(lambda y: 2 * y)
    double.def_vmap(lambda size, batched, y: (factor * y, batched[0]))
    return double(x)


def root(x, slope):
    return lax.custom_root(lambda y: slope * y - x, x, lambda *_: x, lambda g, y: y / g(1 + 0 * y))


def with_table(x, entry):
    return x.sum() * np.where(np.arange(5000) == 2500, entry, 1.0)


def exported(x, function):
    return jax.export.export(jax.jit(lambda y: function(y)))(jax.typeof(x)).call(x)


def window(x, size=(2, 2), strides=(1, 1), padding="VALID"):
    return lax.reduce_window(x, 1.0, lambda a, b: a * b + 1, size, strides, padding)


def running(x, **options):
    return lax.scan(lambda s, y: (s / 2 + y, s), x[0], x, **options)


# Each function of an array and a setting, and values of the setting.
ONE_CHANGE = {
    "scatter mode": (
        lambda x, v: x.at[INDEX].add(x, mode=v),
        ["drop", "clip", "promise_in_bounds"],
    ),
    "scatter uniqueness": (lambda x, v: x.at[INDEX].add(x, unique_indices=v), [False, True]),
    "scatter axis": (lambda x, v: x.at[v].max(x), [(INDEX, ...), (..., INDEX)]),
    "scatter function": (lambda x, v: x.at[1].apply(v), [jnp.sin, jnp.cos]),
    "gather mode": (lambda x, v: x.at[INDEX].get(mode=v), ["fill", "clip"]),
    "gather fill": (lambda x, v: x.at[INDEX].get(mode="fill", fill_value=v), [0.0, -0.0, 1e-300]),
    "reduction axis": (lambda x, v: lax.reduce(x, 1.0, lambda a, b: a * b + 1, (v,)), [0, 1]),
    "reduction": (lambda x, v: lax.reduce(x, 1.0, lambda a, b: a * b + v, (0,)), [1.0, 2.0]),
    "window size": (lambda x, v: window(x, size=v, padding="SAME"), [(2, 1), (1, 2)]),
    "window strides": (lambda x, v: window(x, (3, 3), strides=v), [(1, 1), (1, 2)]),
    "window padding": (lambda x, v: window(x, padding=[v, (0, 0)]), [(0, 1), (1, 0)]),
    "scan direction": (lambda x, v: running(x, reverse=v), [False, True]),
    "scan unrolling": (lambda x, v: running(x, unroll=v), [1, 3]),
    "loop length": (lambda x, v: lax.fori_loop(0, v, lambda _, y: y * y, x), [2, 3]),
    "loop test": (lambda x, v: lax.while_loop(lambda y: y.sum() < v, jnp.exp, x), [20.0, 30.0]),
    "branch order": (
        lambda x, v: lax.cond(x[0, 0] > 0, *v, x),
        [(jnp.sin, jnp.cos), (jnp.cos, jnp.sin)],
    ),
    "sort axis": (lambda x, v: jnp.sort(x, axis=v), [0, 1]),
    "sort keys": (lambda x, v: lax.sort((x, -x), num_keys=v), [1, 2]),
    "cumulative sum": (lambda x, v: lax.cumsum(x, *v), [(0, False), (1, False), (0, True)]),
    "contraction": (lambda x, v: jnp.einsum(v, x, x), ["ij,jk", "ij,kj", "ji,jk"]),
    "matrix precision": (lambda x, v: jnp.dot(x, x, precision=v), ["default", "highest"]),
    "power": (lambda x, v: x**v, [2, 3, 2.0, -2]),
    "rounding": (lambda x, v: lax.round(x, v), list(lax.RoundingMethod)),
    "mantissa": (lambda x, v: lax.reduce_precision(x, 8, v), [7, 10]),
    "conversion": (lambda x, v: x.astype(v).astype(float), [np.float32, np.float16, np.int32]),
    "transform": (lambda x, v: v(x), [jnp.fft.fft, jnp.fft.ifft]),
    "triangle": (lambda x, v: jax.scipy.linalg.solve_triangular(x, x, lower=v), [False, True]),
    "search side": (lambda x, v: jnp.searchsorted(x[0], x, side=v), ["left", "right"]),
    "order of inputs": (lambda x, v: x[v] - x[1 - v], [0, 1]),
    "number": (lambda x, v: x + v, [0.0, -0.0, 1.0, np.nextafter(1.0, 2), np.nan, np.inf]),
    "weak type": (lambda x, v: lax.full_like(v, 1), [1.0, np.float64(1.0)]),
    "entry of a table": (with_table, [1.0, 2.0]),
    "layout of a table": (lambda x, v: x + v, [np.tri(3), np.tri(3).T]),
    "table in a jit": (lambda x, v: jax.jit(partial(with_table, entry=v))(x), [1.0, 2.0]),
    "random key": (lambda x, v: jax.random.fold_in(jax.random.key(v), x.argmax()), [0, 1]),
    "generator": (lambda x, v: jax.random.key(x.argmax(), impl=v), ["threefry2x32", "rbg"]),
    "custom slope": (custom_forward, [2.0, 3.0]),
    "custom curvature": (lambda x, v: custom_forward(x, 2.0, v), [0.0, 1.0]),
    "known function": (lambda x, v: v(x), [jax.nn.relu, jax.nn.relu6, jax.nn.softplus]),
    "equation of a root": (root, [1.0, 2.0]),
    "linear system": (
        lambda x, v: lax.custom_linear_solve(lambda y: v * y, x, lambda _, b: b),
        [1, 2],
    ),
    "callback": (lambda x, v: jax.pure_callback(v, SCALAR, x), [np.sum, np.max]),
    "callback's closure": (lambda x, v: jax.pure_callback(lambda y: v, SCALAR, x), [1, 1.0, 2.0]),
    "callback's list": (lambda x, v: jax.debug.callback(v.append, x), [[], []]),
    "printed text": (lambda x, v: jax.debug.print(v, x), ["0x1 {}", "0x2 {}"]),
}
# Nothing shows what these would do, so they are not shared even between two traces.
NEVER_SHARED = {
    "reverse rule": (custom_reverse, [2.0, 3.0]),
    "batching rule": (custom_batched, [2.0, 3.0]),
    "exported function": (exported, [jnp.sin, jnp.cos]),
}


@pytest.mark.parametrize("name", [*ONE_CHANGE, *NEVER_SHARED])
def test_one_change_gives_another_key(name):
    function, values = (ONE_CHANGE | NEVER_SHARED)[name]
    keys, again = ([key_of(lambda x, v=v: function(x, v)) for v in values] for _ in range(2))
    assert all(a != b for a, b in itertools.combinations(keys, 2))
    assert [x[0] for x in keys] == [x[0] for x in again]
    assert keys == again or name in NEVER_SHARED


def test_precision_is_part_of_the_key():
    assert key_of(jnp.sin, x64=False) != key_of(jnp.sin)
    third = Compiled(lambda x: x / 3)
    for x64, dtype in [(False, np.float32), (True, np.float64), (False, np.float32)]:
        with jax.enable_x64(x64):
            assert np.asarray(third(np.ones(()))) == dtype(1) / dtype(3)


def test_a_weakly_typed_input_does_not_narrow_a_program():
    scaled = Compiled(lambda x: x * np.ones(2, np.float32))
    with jax.enable_x64(True):
        assert scaled(jnp.asarray(0.1)).dtype == scaled(np.array(0.1)).dtype == np.float64


def test_the_cache_drops_what_was_used_least_recently():
    cache = Cache(CacheTuning(most_entries=3, most_bytes=100))
    for key in "abc":
        cache.put(key, key, size=10)
    cache.get("a")
    cache.put("d", "d", size=10)
    assert [cache.get(key) for key in "abcd"] == ["a", None, "c", "d"]
    cache.put("e", "e", size=85)
    assert [cache.get(key) for key in "acde"] == [None, None, "d", "e"]
    cache.put("f", "f", size=1000)
    assert (cache.get("f"), cache.cache_info().currsize) == ("f", 1)


def test_all_programs_share_one_bound(monkeypatch):
    # The other tests keep their programs.
    monkeypatch.setattr(CACHE, "_entries", {})
    monkeypatch.setattr(CACHE, "tuning", CacheTuning(most_entries=4))
    functions = [Compiled(lambda x, k=k: x + k) for k in range(6)]
    assert [function(1) for function in functions] == [1, 2, 3, 4, 5, 6]
    assert CACHE.cache_info().currsize == 4
    with compilations() as seen:
        functions[-1](2)
    assert not seen


@pytest.mark.long
def test_jax_clears_the_cache():
    Compiled(jnp.sin)(1.0)
    jax.clear_caches()
    assert CACHE.cache_info().currsize == 0
