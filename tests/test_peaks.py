"""Intensities and kernels with peaks that a grid would miss."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import integrate, stats
from support import assert_right, identity, long

import malliax as mx
from malliax._core.precision import in_float64
from malliax.paths.processes.envelope import Cells

TABLE = np.array([3.0, 0.5, 9.0, 1.0, 1.0, 7.0, 0.0, 2.0])
FORMULAS = {
    "powers": lambda t: (t - 0.3) ** 2 + jnp.abs(t - 0.6) ** 0.5 + 1 / (1e-4 + (t - 0.5) ** 2),
    "waves": lambda t: 3 + jnp.sin(40 * t) * jnp.cos(t) + 1 / jnp.cosh(300 * (t - 0.4)),
    "a remainder": lambda t: norm.pdf((5 * t) % 1, 0.5, 0.01),
    "a table": lambda t: jnp.asarray(TABLE)[(8 * t**6).astype(int)],
    "a broken line": lambda t: jnp.interp(t, np.linspace(0, 1, 8) ** 9, TABLE),
    "a search": lambda t: jnp.asarray(TABLE)[jnp.searchsorted(np.linspace(0.4, 0.5, 7), t)],
    "a selection": lambda t: jnp.select([t < 0.3, t < 0.301], [1.0, 9.0], 2.0),
    "pieces": lambda t: jnp.piecewise(t, [jnp.abs(t - 0.3) < 1e-3], [lambda x: 9 + x, 1.0]),
    "a contraction": lambda t: 9 + jnp.tanh(500 * (t - np.array([0.3, 0.31]))) @ np.array([4, -4]),
    "a loop": lambda t: jnp.exp(jnp.polyval(np.array([-900.0, 600.0, -100.0]), t, unroll=1)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMULAS)
def test_interval_arithmetic_encloses_a_function_tightly(name):
    @jax.jit
    def read(edges):
        return Cells.between(edges, FORMULAS[name])

    points = np.linspace(0.0, 1.0, 16 * 4096 + 1)
    fine, coarse = (jax.tree.map(np.asarray, in_float64(read)(x)) for x in (points, points[::4096]))
    inside = fine.values[:-1].reshape(16, -1)
    assert np.all(coarse.lower <= inside.min(axis=1) * (1 + 1e-12))
    assert np.all(coarse.upper >= inside.max(axis=1) * (1 - 1e-12))
    assert fine.slack.sum() < 0.05 * fine.areas.sum()


def count(params, events):
    return events.count


def peak_mean(intensity, **options):
    model = mx.Model(mx.NonHomogeneousPoisson(intensity, 1.0, **options), count)
    return mx.expectation(model, {}, identity, paths=20_000, seed=0)


#: Each has the area 3.
FLASHES = {
    "Gaussian": lambda t: 3 * norm.pdf(t, 0.37, 1e-6),
    "Lorentzian": lambda t: 3e-8 / np.pi / ((t - 0.37) * (t - 0.37) + 1e-16),
    "exponential": lambda t: jnp.where(t > 0.61, 3e7 * jnp.exp(-1e7 * (t - 0.61)), 0.0),
    "a box": lambda t: 1.5e9 * (jnp.abs(t - 0.3001) < 1e-9),
    "a tent on the grid": lambda t: jnp.interp(
        t, 0.5 + 1e-7 * np.arange(-1, 2), np.eye(3)[1] * 3e7
    ),
    "a thousand": lambda t: 0.003 * norm.pdf(t % 1e-3, 4e-4, 1e-8),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Gaussian", "a box", *map(long, sorted({*FLASHES} - {"Gaussian", "a box"}))]
)
def test_a_flash_keeps_its_events(name):
    assert_right(peak_mean(lambda t: 0.2 + FLASHES[name](t)), 3.2)


@pytest.mark.slow
def test_a_bound_is_held_against_a_flash():
    with pytest.raises(ValueError, match=r"at t = 0\.37.*exceeds bound=5"):
        peak_mean(FLASHES["Gaussian"], bound=5.0)


def flash(params):
    return mx.NonHomogeneousPoisson(
        lambda t: 0.2 + params["size"] * norm.pdf(t, params["at"], params["width"]), 1.0
    )


FLASH = {"size": 3.0, "at": 0.37, "width": 1e-6}


@pytest.mark.slow
def test_the_size_place_and_width_of_a_flash():
    z, model = 0.5, mx.Model(flash, lambda p, e: e.sum(e.times < 0.37 + 0.5e-6))
    result = mx.sensitivity(model, FLASH, mx.exceeds(2), paths=60_000, seed=0)
    slope = stats.poisson.pmf(2, 0.2 * 0.37 + 3 * stats.norm.cdf(z))
    assert_right(result["size"], slope * stats.norm.cdf(z))
    assert_right(result["at"], slope * -3e6 * stats.norm.pdf(z))
    assert_right(result["width"], slope * -3e6 * z * stats.norm.pdf(z), precision=0.1)


@pytest.mark.long
@pytest.mark.parametrize("size", [0.0, 1e-6])
def test_a_flash_that_holds_no_events_yet(size):
    params = FLASH | {"size": size}
    result = mx.sensitivity(mx.Model(flash, count), params, identity, wrt="size", paths=2e4, seed=0)
    assert_right(result["size"], 1.0)


@pytest.mark.long
def test_a_flash_moves_under_jit_in_one_of_several_streams():
    def process(params):
        return mx.Streams({"dark": mx.Poisson(1.0, 1.0), "signal": flash(params)})

    model = mx.Model(process, lambda p, e: e["signal"].sum(e["signal"].times))
    mean = jax.jit(mx.differentiable(model, identity, paths=2_000, params=FLASH, wrt="size"))
    found = [mean(FLASH | {"at": 0.8, "width": 1e-8}, key) for key in range(20)]
    assert abs(np.mean(found) - 2.5) < 4 * stats.sem(found) < 0.1


@pytest.mark.parametrize(
    "intensity",
    [
        lambda t: jnp.interp(t, TABLE.cumsum() / 4, TABLE),
        lambda t: jnp.asarray(TABLE)[t.astype(int)],
        lambda t: (2 + jnp.sin(t)) * bell(t - 4) + 3 / (1 + t),
    ],
)
def test_a_grid_serves_an_ordinary_intensity(intensity):
    assert mx.NonHomogeneousPoisson(intensity, 8.0).needed_splits() == 0


@pytest.mark.long
def test_a_flash_beside_a_power_law():
    def process(p):
        return mx.NonHomogeneousPoisson(lambda t: t ** p["b"] + FLASHES["Gaussian"](t), 1.0)

    model = mx.Model(process, count)
    assert_right(mx.expectation(model, {"b": 1.0}, identity, paths=20_000, seed=0), 3.5)


@pytest.mark.slow
def test_a_flash_in_a_later_state_is_held_against_a_jump_processs_bound():
    def rates(cells, time):
        return [5.0, cells * FLASHES["Gaussian"](time)]

    process = mx.JumpProcess(rates, [1, -1], 0, 1.0, bound=lambda cells, time: 5.0 + cells)
    with pytest.raises(ValueError, match="rises above it"):
        mx.sample(mx.Model(process, count), {}, paths=9, seed=0)


def exact_law(process, kernel):
    model = mx.Model(process, mx.Additive(lambda params, *event: kernel(*event)))
    return mx.models.AdditiveLaw(model, {})


def bell(x):
    return jnp.exp(-(x**2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "kernel"),
    [
        (mx.Poisson(1e7, 1.0), lambda t, x: bell((300 * t - 111) / 3e-5)),
        long(mx.Poisson(1e7, 1.0, dist.Uniform()), lambda t, x: bell((300 * x - 111) / 3e-5)),
    ],
)
def test_the_exact_law_of_a_kernel_with_a_spike(process, kernel):
    exponent = integrate.quad(lambda x: np.expm1(-np.exp(-x * x)), -9, 9)[0]
    assert exact_law(process, kernel).transform(1.0) == pytest.approx(np.exp(exponent), abs=2e-5)


@pytest.mark.long
def test_the_exact_law_under_a_flash():
    law = exact_law(mx.NonHomogeneousPoisson(FLASHES["Gaussian"], 1.0), lambda t, x: t)
    assert law.transform(1.0) == pytest.approx(np.exp(3 * np.expm1(-0.37)), abs=2e-5)


@pytest.mark.long
def test_a_spike_that_moves_with_the_mark_is_reported():
    law = exact_law(mx.Poisson(1e6, 1.0, dist.Uniform()), lambda t, x: bell((t - x) / 1e-9))
    with pytest.warns(mx.AccuracyWarning, match="depends on the mark"):
        law.transform(1.0)


@pytest.mark.long
def test_a_step_in_a_function_of_a_flashs_times():
    process = mx.NonHomogeneousPoisson(FLASHES["Gaussian"], 1.0, dist.Exponential(1.0))
    model = mx.Model(process, lambda p, e: e.sum(e.marks * jnp.exp(-p["decay"] * e.times)))
    result = mx.sensitivity(model, {"decay": 1.0}, mx.exceeds(2.0), paths=20_000, seed=0)
    level, counts = 2 * np.exp(0.37), np.arange(1, 40)
    density = stats.poisson.pmf(counts, 3) @ stats.gamma.pdf(level, counts)
    assert_right(result["decay"], -0.37 * level * density)
