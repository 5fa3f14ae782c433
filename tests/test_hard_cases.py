"""Six models on which the paper's weight is wrong or useless."""

import jax.numpy as jnp
import numpyro.distributions as dist
import pytest
from support import DECAY, EXPONENTIAL, assert_right, flagged, long, shot_noise, z_scores

import malliax as mx


def worst_deficit(params, events):
    deficits = jnp.cumsum(events.marks) - params["premium"] * events.times
    return jnp.max(jnp.where(events.mask, deficits, 0.0))


CASES = {
    "A, short horizon": (shot_noise(1.0, EXPONENTIAL), DECAY, 0.5, {"decay": -0.0869988}),
    "B, rise and fall": (
        mx.Model(
            mx.Poisson(1.0, 30.0),
            mx.Additive(lambda p, t, _: (30 - t) * jnp.exp(-p["decay"] * (30 - t))),
        ),
        DECAY,
        4.0,
        {"decay": -4.481716},
    ),
    "C, ruin": (
        mx.Model(mx.Poisson(1.0, 10.0, EXPONENTIAL), worst_deficit),
        {"premium": 1.2},
        2.0,
        {"premium": -0.472230},
    ),
    "D, compound Poisson": (
        mx.Model(
            lambda p: mx.Poisson(p["rate"], 5.0, EXPONENTIAL), lambda p, e: p["c"] * e.sum(e.marks)
        ),
        {"c": 1, "rate": 1},
        8.0,
        {"c": 0.484281, "rate": 0.398968},
    ),
    "E, window count": (
        mx.Model(mx.Poisson(1.0, 5.0), lambda p, e: e.sum(e.horizon - e.times < p["width"])),
        {"width": 2},
        2.0,
        {"width": 0.270671},
    ),
    "F, every parameter": (
        mx.Model(
            lambda p: mx.Poisson(p["rate"], 100.0, dist.Exponential(p["mu"])),
            shot_noise(100.0).functional,
        ),
        {"decay": 0.5, "rate": 1, "mu": 1},
        2.0,
        {"decay": -1.176019, "rate": 0.588009, "mu": -0.541341},
    ),
}


def run(letter, estimator=None, paths=100_000):
    model, params, level, exact = next(case for name, case in CASES.items() if name[0] == letter)
    payoff = mx.exceeds(level)
    return mx.sensitivity(model, params, payoff, estimator=estimator, paths=paths, seed=0), exact


@pytest.mark.slow
@pytest.mark.parametrize("letter", [*"ABCD", long("F")])
def test_auto_is_right(letter):
    result, exact = run(letter)
    for name in exact:
        assert_right(result[name], exact[name], precision=0.02)


@pytest.mark.long
def test_auto_avoids_weights_with_a_pole_that_its_pilot_did_not_hit():
    model, params, level, _ = CASES["B, rise and fall"]
    for seed in range(40):
        result = mx.sensitivity(model, params, mx.exceeds(level), paths=2_000, seed=seed)
        assert "time weight" not in result["decay"].method


@pytest.mark.slow
def test_auto_takes_differences_for_the_window_count():
    result, exact = run("E")
    assert_right(result["width"], exact["width"], precision=0.02)
    assert not result["width"].unbiased


def test_the_boundary_term_mends_a_short_horizon():
    result, exact = run("A", mx.Malliavin(lambda t, horizon: horizon - t), paths=400_000)
    assert_right(result["decay"], exact["decay"])


@pytest.mark.filterwarnings("ignore::malliax.ReliabilityWarning")
@pytest.mark.parametrize("paths", [10_000, 100_000, 1_000_000])
def test_the_papers_weight_is_right_or_flagged_on_a_short_horizon(paths):
    result, exact = run("A", mx.Malliavin(mx.parabola), paths)
    assert not result.reliable or z_scores(result["decay"], exact["decay"]) < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("letter", "cause"),
    [
        ("B", "heavy-tailed"),
        ("C", "jumps as the events move"),
        ("D", "v·∇F = 0"),
        ("E", "cannot see"),
    ],
)
def test_the_papers_weight_is_flagged(letter, cause):
    with flagged(cause):
        result, _ = run(letter, mx.Malliavin(mx.parabola))
    assert not result.reliable
