"""The library's own logarithm, Gamma sampler and generator, against NumPy and SciPy.

`make test-long` repeats them without the test suite's quicker compilation, as users run them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support import long

from malliax._core.compiling.compiler import Compiled
from malliax._core.cpu.generator import key_from
from malliax._core.cpu.operations import faster
from malliax._core.cpu.options import has_older_emitters
from malliax._core.tracing.jaxprs import Family, trace

SIZE = 1 << 17
# Of all the tests here together, a right sampler fails one about once in a thousand seeds.
LEAST_P = 1e-5


@pytest.fixture(autouse=True, params=["quick", long("as users compile")])
def float64():
    with jax.enable_x64(True):
        yield


def replaced(function, family, *args, elementwise=True):
    """The compiled result, once it is sure that no operation of this family is left in it."""
    assert trace(function, *args).has(family)
    assert not faster(trace(function, *args), elementwise).has(family)
    return np.asarray(Compiled(function, elementwise)(*args))


def assert_within_ulps(found, exact, ulps):
    finite = np.isfinite(exact)
    np.testing.assert_array_equal(found[~finite], exact[~finite])
    assert np.max(np.abs(found - exact)[finite] / np.spacing(np.abs(exact[finite]))) <= ulps


def spread_out(low, high):
    return np.exp(np.random.default_rng(0).uniform(np.log(low), np.log(high), SIZE))


@np.errstate(all="ignore")
def test_the_logarithm():
    limits, near_zero = np.finfo(float), spread_out(1e-16, 0.5)
    edges = np.outer([1.0, np.sqrt(0.5), np.sqrt(2), 2.0], 1 + limits.eps * np.arange(-3, 4))
    special_values = [0.0, -0.0, -1.0, np.inf, -np.inf, np.nan, limits.tiny, limits.max]
    wide = spread_out(1e-307, 1e308), spread_out(0.25, 4), 1 + near_zero, 1 - near_zero
    x = np.concatenate([*wide, edges.ravel(), special_values])
    assert_within_ulps(replaced(jnp.log, Family.LOG, x), np.log(x), 2)


@np.errstate(all="ignore")
def test_the_logarithm_of_one_plus_x():
    small, special_values = spread_out(1e-20, 1), [0.0, -1.0, -2.0, np.inf, -np.inf, np.nan]
    x = np.concatenate([spread_out(1e-300, 1e300), small, -small, small - 1, special_values])
    assert_within_ulps(replaced(jnp.log1p, Family.LOG1P, x), np.log1p(x), 3)


@pytest.mark.parametrize(("axis", "reverse"), [(0, False), (1, True)])
def test_the_cumulative_sum(axis, reverse):
    x = np.random.default_rng(0).random((1200, 127))
    found = replaced(lambda y: jax.lax.cumsum(y, axis, reverse), Family.CUMULATIVE_SUM, x)
    flip = (lambda y: np.flip(y, axis)) if reverse else np.asarray
    np.testing.assert_allclose(found, flip(np.cumsum(flip(x), axis)), rtol=1e-14)


def words(count):
    return np.random.default_rng(0).integers(1 << 32, size=(count, 2), dtype=np.uint32)


def assert_independent_uniforms(u):
    """For an array with a row for each path."""
    assert stats.kstest(u.ravel(), "uniform").pvalue > LEAST_P
    for first, second in [(u[::2], u[1::2]), (u[:, ::2], u[:, 1::2])]:
        cells = np.histogram2d(first.ravel(), second.ravel(), 16, [(0, 1)] * 2)[0]
        assert stats.chisquare(cells.ravel()).pvalue > LEAST_P
    # The tails, which the test of the whole law hardly sees.
    for count in (np.sum(u < 1e-3), np.sum(u > 1 - 1e-3)):
        assert stats.binomtest(int(count), u.size, 1e-3).pvalue > LEAST_P


@pytest.mark.parametrize(
    ("sampler", "elementwise"), [(jax.random.gamma, True), (jax.random.loggamma, False)]
)
def test_the_gamma_sampler(sampler, elementwise):
    shapes = np.array([0.03, 0.5, 0.999, 1.0, 2.5, 40.0, 1e6])

    def draws(seeds, shapes):
        return jax.vmap(lambda x: sampler(key_from(x), shapes, (64, len(shapes))))(seeds)

    found = replaced(draws, Family.RANDOM_GAMMA, words(1024), shapes, elementwise=elementwise)
    found = np.exp(found) if sampler is jax.random.loggamma else found
    for uniforms in np.moveaxis(special.gammainc(shapes, found), -1, 0):
        assert_independent_uniforms(uniforms)


def test_the_gamma_sampler_ends_on_an_invalid_shape():
    draw = Compiled(lambda seed, shapes: jax.random.gamma(key_from(seed), shapes))
    found = np.asarray(draw(words(1)[0], np.array([np.nan, -3.0, 0.0, np.inf])))
    np.testing.assert_array_equal(found, [np.nan, np.nan, 0.0, np.inf])


def splitmix(state, count):
    """The same generator in Python's integers."""
    for _ in range(count):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        yield z ^ z >> 31


def test_the_generators_bits():
    bits = Compiled(lambda x: jax.random.bits(key_from(x), (50,), jnp.uint64), elementwise=True)
    for high, low in [(0, 0), (2**32 - 1, 2**32 - 1), *words(3).tolist()]:
        found = np.asarray(bits(np.array([high, low], np.uint32)))
        assert found.tolist() == list(splitmix(high << 32 | low, 50))


STREAMS = {
    "adjacent seeds": lambda k: key_from(jnp.stack([0 * k, k])),
    "folded in": lambda k: jax.random.fold_in(key_from(jnp.zeros(2, jnp.uint32)), k),
    "split": lambda k: jax.random.split(key_from(jnp.ones(2, jnp.uint32)), 2048)[k],
}


@pytest.mark.parametrize("name", STREAMS)
def test_the_generators_streams_are_independent(name):
    def uniforms(numbers):
        return jax.vmap(lambda k: jax.random.uniform(STREAMS[name](k), (256,)))(numbers)

    found = np.asarray(Compiled(uniforms, elementwise=True)(np.arange(2048, dtype=np.uint32)))
    assert_independent_uniforms(found)
    assert len(np.unique(found)) == found.size


@pytest.mark.parametrize("shape", [(3, 200, 40), (200, 8, 40), (2, 100, 3, 40)])
def test_sums_side_by_side(shape):
    x = np.random.default_rng(0).normal(size=shape)

    def sums(x):
        return jnp.sum(x * x, axis=-1), jnp.sum(x, axis=1), jnp.sum(x, axis=(0, -1))

    # Only the first has the form that is replaced, and only where XLA vectorises the replacement.
    left = faster(trace(sums, x), elementwise=False).walk()
    assert sum(y.family == Family.SUM for y in left) == 3 - has_older_emitters()
    exact = (x * x).sum(axis=-1), x.sum(axis=1), x.sum(axis=(0, -1))
    for found, expected in zip(Compiled(sums)(x), exact, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-11)
