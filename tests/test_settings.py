"""A caller's settings of JAX, devices and threads change no result."""

import contextlib
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import EXPONENTIAL, ROOT, assert_right, identity, total

import malliax as mx
from malliax._core.warnings import warn
from malliax.models.numerics.derivative import derivative

CLAIMS = mx.Poisson(2.0, 1.0, EXPONENTIAL)
SCALED = mx.Model(CLAIMS, lambda params, events: params["scale"] * total(params, events))
UNIT = {"scale": 1.0}
UNUSUAL = {
    "disable_jit": True,
    "numpy_rank_promotion": "raise",
    "numpy_dtype_promotion": "strict",
    "debug_nans": True,
    "debug_infs": True,
    "check_tracer_leaks": True,
    "default_matmul_precision": "bfloat16",
    "default_prng_impl": "rbg",
    "threefry_partitionable": False,
}


@contextlib.contextmanager
def unusual_settings(is_global):
    with contextlib.ExitStack() as stack:
        for name, value in UNUSUAL.items():
            if is_global:
                stack.callback(jax.config.update, f"jax_{name}", getattr(jax.config, f"jax_{name}"))
                jax.config.update(f"jax_{name}", value)
            else:
                stack.enter_context(getattr(jax, name)(value))
        yield


@pytest.mark.slow
@pytest.mark.parametrize("is_global", [True, False])
def test_settings_change_no_result(is_global):
    def results():
        tail = mx.sensitivity(SCALED, UNIT, mx.exceeds([1.0, 2.0]), paths=4000, seed=0)
        mean = mx.differentiable(SCALED, identity, estimator=mx.Pathwise(), paths=500, params=UNIT)
        return [*tail["scale"].value, float(jax.grad(mean)(UNIT, 0)["scale"])]

    with unusual_settings(is_global):
        found = results()
        assert jax.config.jax_numpy_rank_promotion == "raise"
    assert found == results()


def test_a_transfer_guard_does_not_stop_a_run():
    with jax.transfer_guard("disallow"):
        assert_right(mx.expectation(SCALED, UNIT, identity, paths=4000, seed=0), 2.0)


def test_without_jit_the_functions_first_see_real_paths():
    seen = []

    def functional(params, events):
        seen.append(events)
        return jax.jit(total)(params["book"], events)

    def payoff(value):
        seen.append(value)
        return value

    with jax.disable_jit():
        mean = mx.expectation(
            mx.Model(CLAIMS, functional), {"book": UNIT}, payoff, paths=4000, seed=0
        )
    assert_right(mean, 2.0)
    counts = []
    for events, value in zip(seen[:6:2], seen[1:6:2], strict=True):
        marks = np.asarray(events.marks)[np.asarray(events.mask)]
        assert float(np.asarray(value)) == pytest.approx(marks.sum())
        counts.append(len(marks))
    assert counts[1] == 0 < counts[0] < counts[2]


def test_without_jit_a_functional_that_cannot_be_traced_runs_before_it_is_refused():
    counts = []

    def functional(params, events):
        counts.append(int(events.count))
        return events.count

    with jax.disable_jit(), pytest.raises(TypeError, match="traced value as a Python number"):
        mx.sample(mx.Model(CLAIMS, functional), {}, paths=10, seed=0)
    assert len(counts) == 3


def check_two_devices():
    """It needs a process of its own, since JAX counts its devices once."""
    second = jax.devices()[1]

    def check(size, place=jnp.asarray, **options):
        table = place(np.linspace(0.0, 1.0, size))
        model = mx.Model(CLAIMS, lambda p, e: e.sum(table[(e.times * size).astype(int)]))
        assert_right(mx.expectation(model, {}, identity, paths=4000, seed=0, **options), 1.0)

    check(8000, lambda x: jax.device_put(x, second))
    for size, kind in enumerate([jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit]):
        with jax.set_mesh(jax.make_mesh((2,), ("x",), axis_types=(kind,))):
            check(8001 + size)
    with jax.default_device(second), ThreadPoolExecutor(1) as pool:
        check(8003, executor=pool)
        source = mx.engine.run.source.Source(1.0, False, 0, 0)
        made = mx.engine.run.executors.in_threads(lambda: jnp.ones(2).devices(), [()], source)
    assert made == [{second}]


@pytest.mark.slow
def test_a_second_device_and_a_mesh():
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    subprocess.run(
        [sys.executable, "-c", "import test_settings; test_settings.check_two_devices()"],
        cwd=ROOT / "tests",
        env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"},
        check=True,
    )


def test_an_exact_derivative_takes_no_warning_from_another_thread():
    def square(x):
        other = threading.Thread(target=warn, args=(f"Elsewhere, at {x}.", mx.AccuracyWarning))
        other.start()
        other.join()
        points.append(x)
        return x * x

    points = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert derivative(square, 3.0, 3.0) == pytest.approx(6.0)
    assert [str(x.message) for x in caught] == [f"Elsewhere, at {x}." for x in points]
