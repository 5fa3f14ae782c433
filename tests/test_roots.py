"""Newton's method in a traced program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from malliax._core.roots import Safeguard, newton


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def solve(function, start=0.0, **options):
    return newton(jax.value_and_grad(function), jnp.array(start), atol=1e-7, **options)


def test_a_root_and_its_forward_derivative():
    found = jax.jvp(lambda y: solve(lambda x: jnp.log(x) - y, 1.0).place, (2.0,), (1.0,))
    assert found == pytest.approx((np.exp(2.0),) * 2, rel=1e-12)


def test_the_safeguard_finds_a_root_from_which_plain_steps_diverge():
    def function(x):
        return jnp.arctan(x - 40.0)

    assert not abs(solve(function).place - 40.0) < 1
    root = solve(function, safeguard=Safeguard(-1e5, 1e5, 1.0))
    assert (root.place, root.slope, root.failed) == pytest.approx((40.0, 1.0, False))


def test_steps_in_the_exponential_meet_an_exponential_at_once():
    root = solve(lambda x: jnp.exp(x) - 9.0, safeguard=Safeguard(-50.0, 50.0, 1.0, growth=1.0))
    assert (root.place, root.evaluations) == pytest.approx((np.log(9.0), 2))


@pytest.mark.parametrize("function", [lambda x: x + jnp.sign(x - 0.3), lambda x: x * jnp.nan])
def test_a_jump_or_a_nan_fails(function):
    assert solve(function, safeguard=Safeguard(-5.0, 5.0, 1.0)).failed


def test_a_search_without_a_root_stops_at_once():
    root = solve(jnp.exp, has_root=False)
    assert (root.evaluations, root.failed) == (1, False)
