"""A batch that runs by tiles in one kernel, against plain `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DECAY, EXPONENTIAL, assert_right, scanned_saturation

import malliax as mx
from malliax._core.compiling.compiler import Compiled
from malliax._core.cpu import tiles
from malliax._core.cpu.generator import key_from
from malliax._core.cpu.tiles import tiled_vmap
from malliax._core.tracing.jaxprs import trace
from malliax.engine.run import source

TABLE = np.linspace(1.0, 2.0, 50)
FLOORS = np.linspace(0.1, 1.9, 19)
MATRIX = np.arange(21.0).reshape(7, 3)


def lindley(x):
    return jax.lax.scan(lambda w, y: (jnp.maximum(w + y - 0.5, 0), w), 0.0, x, reverse=True)


def halvings(x):
    return jax.lax.while_loop(lambda s: s[0] > x[0] ** 8, lambda s: (s[0] / 2, s[1] + 1), (1.0, 0))


def many_halvings(x):
    """Seven loops of different lengths, whose states are as long as they are many."""

    def one(floor):
        return jax.lax.while_loop(lambda s: s[0] > floor, lambda s: s / 2, 1 + x)

    return jax.vmap(one)(x**8)


def random_walk(x):
    key = key_from((x[:2] * 2**32).astype(np.uint32))
    return jax.lax.scan(lambda k, _: (jax.random.split(k)[0], jax.random.normal(k)), key, x)[1]


def branches(x):
    return jax.lax.cond(x[0] > 0.5, jnp.cumsum, lambda y: jax.nn.relu(y - 0.3), x)


def accumulations(x):
    table = x[:, None] * np.arange(1.0, 7.0)
    found = [jnp.cumsum(table, 1), jax.lax.cummax(x, reverse=True), jnp.cumprod(x), table.sum()]
    return *found, table.min(0), table.max(1), (x > 0.9).any(), (x > 0.1).all(), (x > 0.5).sum()


TILED = {
    "scan": lindley,
    "while": halvings,
    "vectorised while": many_halvings,
    "keys": random_walk,
    "cond": branches,
    "accumulations": accumulations,
    "gather": lambda x: jnp.cumsum(jnp.asarray(TABLE)[(50 * x).astype(int)])[jnp.argmax(x)],
    "products": lambda x: (jnp.cumsum(x) @ MATRIX, jnp.einsum("ij,i->ji", jnp.outer(x, x), x)),
    "joins": lambda x: (jnp.append(1.0, x), jnp.stack([x, TABLE[:7]], 1), *jnp.split(x, [2]), *x),
    "joins with a number": lambda x: jnp.stack([1.0, x[0], x[0]]),
    "derivative": lambda x: jax.jvp(lambda y: jnp.log(jnp.cumsum(y)).max(), (x,), (x * x,)),
    "shared outputs": lambda x: (jnp.cumsum(x), jnp.sort(TABLE), 3, x[:0], None),
    # XLA simplifies these inputs away, and aborts if a kernel does not read one.
    "unread": lambda x: lindley(jnp.where(True, np.ones(7), x * jnp.exp(TABLE).sum())),
    "large constant": lambda x: jnp.cumsum(jnp.asarray(np.arange(4000.0))[(7 * x).astype(int)]),
    "constant key": lambda x: jnp.cumsum(
        jax.random.normal(jax.random.fold_in(jax.random.key(0), jnp.argmax(x)), x.shape)
    ),
    # The last digit of a logarithm decides on which side of a threshold an atom lies.
    "atoms": lambda x: jnp.log(jnp.maximum(jnp.cumsum(x)[1], FLOORS)) > np.log(FLOORS),
}
PLAIN = {
    "no loop": jnp.cumsum,
    "sort": lambda x: jnp.cumsum(jnp.sort(x)),
    "scatter": lambda x: jnp.cumsum(x).at[jnp.argmax(x)].set(0.0),
    "solve": lambda x: jnp.linalg.solve(jnp.diag(jnp.cumsum(x)), x),
    "large": lambda x: (jnp.cumsum(x)[:, None] * np.ones(5000)).sum(),
}


def assert_same(function, reference, paths):
    x = np.random.default_rng(0).random((paths, 7))
    with jax.enable_x64(True):
        found, expected = Compiled(function)(x), jax.jit(reference)(x)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, 1e-12, 1e-14)


@pytest.mark.parametrize("name", [*TILED, *PLAIN])
def test_the_results_are_those_of_vmap(name):
    def function(x):
        # Only a program with a loop is tiled, but this loop would read an input that must not be.
        return (TILED | PLAIN)[name](x), None if name in ("no loop", "unread") else lindley(x)

    def tiled(x):
        return tiled_vmap(function, x)

    with jax.enable_x64(True):
        names = {x.function_name for x in trace(tiled, np.ones((128, 7))).walk()}
    assert ("one_kernel" in names) == (name in TILED and tiles.has_kernels())
    assert_same(tiled, jax.vmap(function), 128)


@pytest.mark.parametrize("release", [(0, 7, 2), (0, 12, 2), (1, 0, 0)])
def test_an_untested_jaxlib_gets_no_kernel(monkeypatch, release):
    def tiled(x):
        return tiled_vmap(lindley, x)

    monkeypatch.setattr(tiles.jaxlib.version, "__version_info__", release)
    with jax.enable_x64(True):
        names = {x.function_name for x in trace(tiled, np.ones((128, 7))).walk()}
    assert "one_kernel" not in names
    assert_same(tiled, jax.vmap(lindley), 128)


@pytest.mark.parametrize("paths", [1, 6])
def test_a_batch_may_be_smaller_than_a_tile(paths):
    assert_same(lambda x: tiled_vmap(lindley, x), jax.vmap(lindley), paths)


def test_a_kernel_may_be_differentiated():
    def slopes(batched):
        return lambda x: jax.jvp(batched, (x,), (x,))

    assert_same(slopes(lambda x: tiled_vmap(lindley, x)), slopes(jax.vmap(lindley)), 64)


def test_a_long_run_gives_the_exact_derivative(monkeypatch):
    monkeypatch.setattr(source, "TUNING", source.TUNING._replace(long_run=0))
    system = mx.models.ShotNoise(1.0, 0.5, EXPONENTIAL, horizon=10.0)
    model = mx.Model(mx.Poisson(1.0, 10.0, EXPONENTIAL), scanned_saturation)
    run = {"estimator": mx.Projection(), "paths": 20_000, "seed": 0}
    found = mx.sensitivity(model, DECAY, mx.exceeds(2.0), **run)["decay"]
    assert_right(found, system.exact_derivative(lambda x: x.tail(2.0), "decay"))
