"""What the manual says of compiling, as counts of programs."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import EXPONENTIAL, compilations, long_runs, saturation

import malliax as mx
from benchmarks.race_models import ENTRANTS
from malliax._core.tracing.dependence import read

PULSES = mx.Model(mx.Poisson(1.0, 10.0, EXPONENTIAL), saturation)


def programs(*work, **run):
    with compilations() as seen:
        assert mx.sensitivity(*work, **run).reliable
    return len(seen)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Shot noise", "Ruin", "Lognormal losses", "Dead time", "Equal jobs"]
)
def test_a_first_answer_takes_six_programs_and_a_later_one_none(name):
    model, theta, level, _ = ENTRANTS[name]
    jax.clear_caches()
    by_method = collections.defaultdict(list)
    for n in range(4):
        work = model, {"theta": theta * (1 + 0.03 * n)}, mx.exceeds(level + n / 100)
        with compilations() as seen:
            found = mx.sensitivity(*work, seed=n)["theta"]
        # A method that the pilot doubts at some parameters gives way to another there.
        by_method[found.method.partition(",")[0]].append(len(seen))
    first, *later = next(iter(by_method.values()))
    assert 0 < first <= 6
    assert set(later) == {0}


def test_a_target_or_a_cap_compiles_nothing_and_another_width_or_constant_does():
    work = {"decay": 0.5}, mx.exceeds(2.0)
    programs(PULSES, *work, seed=0)
    assert programs(PULSES, *work, seed=1, rtol=0.004, paths=10**9) == 0
    assert programs(mx.Model(mx.Poisson(1.0, 23.0, EXPONENTIAL), saturation), *work, seed=0) > 0
    shifted = mx.Model(PULSES.process, lambda p, e: saturation(p, e) + 0.125)
    assert programs(shifted, *work, seed=0) > 0


@pytest.mark.slow
def test_a_long_run_compiles_nothing_for_another_seed():
    work = mx.Model(PULSES.process, ENTRANTS["Ruin"].model.functional), {"theta": 1.3}
    with long_runs():
        counts = [programs(*work, mx.exceeds(4.0), paths=140_000, seed=n) for n in range(4)]
    assert counts[0] > 0
    assert counts[1:] == [0, 0, 0]


@pytest.mark.parametrize(
    ("function", "may_be_steep"),
    [
        (lambda x, z: jnp.max(jnp.where(z > 0, jnp.cumsum(z) - x * z, 0.0)), False),
        (lambda x, z: 1 - jnp.minimum(x * z, 2.0).sum(), False),
        (lambda x, z: jax.lax.scan(lambda w, y: (jnp.maximum(w - x, 0) + y, 0), 0.0, z)[0], False),
        (lambda x, z: jnp.maximum(z - x, 0) - jnp.maximum(z - x - 1e-6, 0), True),
        (lambda x, z: jnp.maximum(z - x, 0) + jnp.minimum(x - z, 1e-6), True),
        (lambda x, z: jnp.maximum(z - x, 0) @ np.array([1.0, -1.0, 0.0]), True),
        (lambda x, z: (z * jnp.maximum(z - x, 0)).sum(), True),
        (lambda x, z: jnp.diff(jnp.maximum(z - x, 0)), True),
        (lambda x, z: jnp.maximum(-jnp.maximum(z - x, 0), -1e-6), True),
        (lambda x, z: jnp.exp(-jnp.maximum(z - x, 0)), True),
        (lambda x, z: jax.lax.scan(lambda w, y: (jnp.maximum(x - w, y), 0), 0.0, z)[0], True),
    ],
)
def test_only_a_convex_or_a_concave_value_is_spared_the_search_for_ramps(function, may_be_steep):
    found = read(lambda a, b: [function(a["x"], b["z"])], {"x": 1.0}, {"z": jnp.ones(3)})
    assert found["x"][0].may_be_steep == may_be_steep
