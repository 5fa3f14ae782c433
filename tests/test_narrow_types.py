"""Data of fewer than 64 bits: integers must not wrap round, and floats must keep their ties."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from support import assert_right

import malliax as mx
from malliax._core.precision import shortest_decimal, widen
from malliax.paths.parameters import flatten


def one_path(process, functional, params=None, **more):
    return mx.sample(mx.Model(process, functional, **more), params or {}, paths=4, seed=0)[0]


def test_a_float32_becomes_its_shortest_decimal():
    random = np.random.default_rng(0)
    sizes = random.normal(size=20_000) * 10.0 ** random.integers(-12, 20, 20_000)
    typed = np.array([float(f"{x:.{1 + k % 6}g}") for k, x in enumerate(sizes)])
    np.testing.assert_array_equal(widen(typed.astype(np.float32)), typed)
    narrow = sizes.astype(np.float32)
    np.testing.assert_array_equal(widen(narrow).astype(np.float32), narrow)
    # Only a short binary fraction, which is one in 4,096, is read otherwise than it prints.
    assert np.mean(widen(narrow) != narrow.astype(str).astype(float)) < 1e-3
    with jax.enable_x64(True):
        np.testing.assert_array_equal(jax.jit(shortest_decimal)(narrow), widen(narrow))
    kept = [0.0, np.inf, np.nan, 1023 / 1024, 2.0**-20, 2.0**30]
    np.testing.assert_array_equal(widen(np.float32(kept)), kept)
    np.testing.assert_array_equal(widen(np.float16([0.1, 2.5, 0.007])), [0.1, 2.5, 0.007])


def test_every_argument_is_widened_alike():
    tenth = np.float32(0.1)
    assert mx.Empirical(jnp.array([0.1, 0.2])).points[0] == 0.1
    assert mx.Empirical([tenth, 0.2]).points[0] == 0.1
    assert mx.exceeds(tenth).levels == mx.Poisson(1.0, tenth).horizon == 0.1
    path = mx.Events.from_times(np.float32([0.1]), 0.1, jnp.array([0.1]), latent=tenth)
    assert path.times[0] == path.marks[0] == path.latent == 0.1
    assert flatten(pd.Series({"limit": 0.1}, dtype="float32"))[0]["limit"] == 0.1

    def seen(params, events):
        return jnp.array([params["free"], params["held"][0], events.latent])

    params = {"free": tenth, "held": mx.Fixed(jnp.array([0.1]))}
    found = one_path(mx.Poisson(1.0, 1.0), seen, params, latent=dist.Delta(jnp.array(0.1)))
    np.testing.assert_array_equal(found, 0.1)


def test_small_integers_do_not_wrap_round():
    path = mx.Events.from_times([1, 2, 3], 4, np.uint8([200, 100, 50]))
    assert path.fold(lambda total, event: total + event.mark, np.uint8(0)) == 350

    class Narrow(dist.Poisson):
        def sample(self, key, sample_shape=()):
            return jnp.full(sample_shape, 100_000, np.int32)

    def squares(params, events):
        each = params["held"][0], events.latent, 100_000 * (1 + events.kinds[0])
        return jnp.array([x * x for x in each])

    params = {"held": mx.Fixed(np.int32([100_000]))}
    found = one_path(mx.Poisson(1.0, 1.0), squares, params, latent=Narrow(1.0))
    np.testing.assert_array_equal(found, 1e10)


@pytest.mark.slow
def test_a_jump_process_counts_in_64_bits():
    start, table = jnp.array([100_000, 0], "int32"), np.int8([[-2, 1], [0, 1]])
    process = mx.JumpProcess(lambda x, t: [x[0] * (x[0] - 1) * 2e-9, 200.0], table, start, 1.0)
    model = mx.Model(process, lambda params, events: events.state_at(0.9)[1])
    # So few molecules react that the rate of dimers stays near 20.
    found = mx.expectation(model, {}, mx.exceeds(190), paths=4_000, seed=0)
    assert_right(found, stats.poisson.sf(190, 0.9 * 219.99))


@pytest.mark.parametrize("array", [jnp.array, np.float32])
def test_a_function_keeps_its_ties_with_the_data(array):
    sizes = array([0.1, 0.7, 1 / 3])

    def ties(params, events):
        size = events.latent
        return jnp.array([(size == sizes).any(), sum(size == x for x in sizes)])

    model = mx.Model(mx.Poisson(1.0, 1.0), ties, latent=mx.Empirical(sizes))
    np.testing.assert_array_equal(mx.sample(model, {}, paths=50, seed=0), 1)


@pytest.mark.slow
def test_a_differentiable_function_keeps_those_ties():
    sizes = jnp.array([0.1, 0.7])

    def covered(params, events):
        return params["share"] * events.sum((events.marks >= sizes[0]) & (events.marks <= sizes[1]))

    model = mx.Model(mx.Poisson(2.0, 1.0, mx.Empirical(sizes)), covered)
    mean = mx.differentiable(model, lambda x: x, paths=4_000, params={"share": 1.0})
    assert mean({"share": 1.0}, 0) == pytest.approx(2.0, abs=0.1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_number_taken_from_a_float32_column_stays_tied_with_it(dtype):
    column = np.array([1.1, 1.1], np.float32).astype(dtype)

    def ties(params, e):
        sides = params["top"], jnp.asarray(column)[0]
        return jnp.array([*(e.marks[0] == x for x in sides), e.marks[0] / column.max() == 1])

    model = mx.Model(mx.Poisson(30.0, 1.0, mx.Empirical(column)), ties)
    assert mx.sample(model, {"top": float(column.max())}, paths=2, seed=0).all()
