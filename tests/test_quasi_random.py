"""Quasi-random paths have the model's law, a smaller error, and an error bar that holds."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import DECAY, EXPONENTIAL, UNIT_SLOPE, assert_right, identity, shot_noise, total

import malliax as mx
from malliax.engine.run.quasi_random import PointLayout, QuasiRandom, scrambled, sobol_words
from malliax.engine.run.seeds import Stream
from malliax.engine.run.source import Source
from malliax.paths.coordinates import MARKS
from malliax.results.moments import Moments, Replicates

COUNTS = np.arange(1, 200)
CHANCES = stats.poisson.pmf(COUNTS, 6.0)
SCALED = mx.Model(mx.Poisson(1.0, 6.0, EXPONENTIAL), lambda p, e: p["x"] * total(p, e))
QUASI = {"paths": 20_000, "seed": 0, "quasi_random": True}


def tail(u):
    return stats.gamma.sf(u, COUNTS) @ CHANCES


def density(u):
    return stats.gamma.pdf(u, COUNTS) @ CHANCES


def test_scrambling_keeps_one_point_in_each_box():
    keys = np.random.default_rng(0).integers(1 << 32, size=(2, 2), dtype=np.uint32)
    points = scrambled(sobol_words()[:256, :2], keys)
    for rows in (1, 4, 16, 64, 256):
        boxes = np.floor(points * [rows, 256 // rows])
        assert len(np.unique(boxes, axis=0)) == 256


def test_each_scrambled_point_is_uniform():
    keys = np.random.default_rng(0).integers(1 << 32, size=(20_000, 2), dtype=np.uint32)
    for word in sobol_words()[:3, 5]:
        assert stats.kstest(scrambled(np.full(len(keys), word), keys), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("from_end", [False, True])
def test_the_candidates_are_a_poisson_process(ordered, from_end):
    # About half of the paths have more events than take coordinates.
    points = QuasiRandom(PointLayout(((MARKS, 1),), True, from_end), 0.0)
    source = Source(36.0, ordered, 0, Stream.MAIN, quasi_random=points).spanning(0, 4096)
    with jax.enable_x64(True):
        draws, _ = next(source.block(0, 4096))
    times, mask = np.asarray(draws.fractions), np.arange(draws.width) < draws.count[:, None]
    assert not ordered or np.all(np.diff(times) >= 0)
    counts = np.stack([np.sum(mask & (times // 0.25 == k), axis=1) for k in range(4)])
    np.testing.assert_allclose(counts.mean(axis=1), 9.0, atol=4 * 3 / 64)
    np.testing.assert_allclose(np.cov(counts), 9 * np.eye(4), atol=4 * 13 / 64)
    tails = np.asarray(draws.tails[MARKS])[..., 0]
    assert stats.kstest(-tails[mask[:, : tails.shape[1]]] % 1, "uniform").pvalue > 1e-3


def test_replicates_merge_as_if_they_were_one_batch():
    generator = np.random.default_rng(0)
    samples, replicate = 1e6 + generator.normal(size=(2, 900)), generator.integers(40, size=900)

    def moments(part):
        own = Moments.of(samples[:, part])
        return replace(own, replicates=Replicates.of(samples[:, part], own.mean, replicate[part]))

    merged = moments(slice(200)).merge(moments(slice(200, None)))
    np.testing.assert_allclose(merged.stderr, moments(slice(None)).stderr, rtol=1e-6)
    np.testing.assert_allclose(merged.stderr, 900**-0.5, rtol=0.4)


def test_the_error_is_smaller_and_the_variance_is_that_of_one_path():
    found = mx.expectation(SCALED, {"x": 1.0}, identity, **QUASI)
    assert_right(found, 6.0)
    assert found.variance == pytest.approx(12.0, rel=0.03)
    assert found.stderr < np.sqrt(found.variance / found.paths) / 5
    assert found.method == "quasi-Monte Carlo"


@pytest.mark.slow
@pytest.mark.parametrize("paths", [1000, 5000])
def test_error_bars_hold_and_combine(paths):
    runs = [
        mx.expectation(SCALED, {"x": 1.0}, mx.exceeds(7.0), paths=paths, seed=k, quasi_random=True)
        for k in range(100)
    ]
    assert 0.75 < np.std([(x.value - tail(7.0)) / x.stderr for x in runs]) < 1.2
    pooled = mx.combine(runs)
    assert_right(pooled, tail(7.0))
    assert pooled.stderr == pytest.approx(np.sqrt(np.sum([x.stderr**2 for x in runs])) / 100)


def test_a_count_that_every_replicate_gets_alike_has_an_error_bar():
    model = mx.Model(mx.Poisson(1.0, 6.0), lambda p, e: e.count)
    found = mx.expectation(model, {}, mx.exceeds(7.5), **QUASI)
    assert_right(found, stats.poisson.sf(7, 6.0), 0.002)


def test_any_executor_gives_the_same_estimate_and_a_target_stops_it():
    work, run = (SCALED, {"x": 1.0}, mx.exceeds(7.0)), QUASI | {"paths": 10**6}
    # The default's controls would leave so little variance that the floor set the error bar.
    run["estimator"] = mx.Projection()
    alone = mx.sensitivity(*work, **run, target_stderr=5e-4)["x"]
    with ThreadPoolExecutor(2) as pool:
        pooled = mx.sensitivity(*work, **run, target_stderr=5e-4, executor=pool)["x"]
    assert_right(alone, 7 * density(7.0))
    assert alone.stderr <= 5e-4 < np.sqrt(alone.variance / alone.paths)
    assert (pooled.value, pooled.stderr) == pytest.approx((alone.value, alone.stderr), rel=1e-9)


def test_a_named_estimator_keeps_independent_paths_unless_asked():
    work, named = (SCALED, {"x": 1.0}, identity), {"estimator": mx.Pathwise(), "seed": 0}
    plain = mx.sensitivity(*work, **named, paths=70_000)["x"]
    asked = mx.sensitivity(*work, **named, paths=70_000, quasi_random=True)["x"]
    assert plain.stderr == np.sqrt(plain.variance / plain.paths) > 5 * asked.stderr
    assert_right(asked, 6.0)
    assert "quasi-random" in mx.sensitivity(*work, paths=70_000, seed=0)["x"].method
    with pytest.raises(TypeError, match="quasi_random must be True, False or None"):
        mx.sensitivity(*work, paths=100, seed=0, quasi_random="sobol")


@pytest.mark.long
def test_with_importance_sampling():
    found = mx.sensitivity(SCALED, {"x": 1.0}, mx.exceeds(35.0), **QUASI)["x"]
    assert "importance sampling, on quasi-random paths" in found.method
    assert_right(found, 35 * density(35.0))


@pytest.mark.long
def test_a_ratio_and_a_quantile_have_their_own_errors():
    model = mx.Model(SCALED.process, lambda p, e: jax.numpy.stack([p["x"] * total(p, e), e.count]))
    ratio = mx.sensitivity(model, {"x": 2.0}, mx.Ratio(lambda f: f[0], lambda f: f[1]), **QUASI)
    quantile = mx.sensitivity(SCALED, {"x": 1.0}, mx.Quantile(1 - tail(9.0)), **QUASI)
    cases = (ratio.baseline, 2.0), (ratio["x"], 1.0), (quantile.baseline, 9.0), (quantile["x"], 9.0)
    for found, exact in cases:
        assert_right(found, exact)
    assert all(x.stderr < 0.8 * np.sqrt(x.variance / x.paths) for x, _ in cases[:3])


@pytest.mark.long
def test_a_long_run_projects_along_the_times():
    found = mx.sensitivity(shot_noise(60.0), DECAY, mx.exceeds(2.0), paths=300_000, seed=0)["decay"]
    assert "times of the last" in found.method
    assert_right(found, UNIT_SLOPE, 2e-4)


@pytest.mark.long
def test_second_derivatives_with_a_latent_variable():
    model = mx.Model(
        SCALED.process, lambda p, e: (p["x"] * e.latent + total(p, e)) ** 2, latent=dist.Normal()
    )
    assert_right(mx.hessian(model, {"x": 1.5}, identity, **QUASI)["x", "x"], 2.0, 2e-3)
