"""Weights derived by hand, families of perturbations, and the terms of each path."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from support import EXPONENTIAL, assert_right, compilations, flagged, identity, total

import malliax as mx

T, ALPHA, ABOVE = 10.0, {"alpha": 1.5}, mx.exceeds(3.0)
# By Fourier inversion: ∂P(F > 3)/∂α at the rate 2, and ∂P(F > 2)/∂α at the rate 3 − t / 5.
SLOPE, FALLING_SLOPE = -1.036093, -1.278


def power_law(params, events):
    return events.sum((1 + T - events.times) ** -params["alpha"])


STEADY = mx.Model(mx.Poisson(2.0, T), power_law)
FALLING = mx.Model(mx.NonHomogeneousPoisson(lambda t: 3 - t / 5, T), power_law)
SCALED = mx.Model(
    lambda p: mx.Poisson(p["rate"], 1.0, EXPONENTIAL), lambda p, e: p["x"] * total(p, e)
)


def family(t, horizon, b=1.0, k=0.0):
    return t * (horizon - t) ** b * (1 + horizon - t) ** -k


def open_ended(t, horizon):
    return t / (1 + horizon - t)


def by_hand(params, events, last_term=1.0):
    """Theorem 2 for w = t (T − t), written out."""
    a, t, r = params["alpha"], events.times, 1 + T - events.times
    w, slope = t * (T - t), T - 2 * t
    d_a, d_w = -events.sum(jnp.log(r) * r**-a), events.sum(w * a * r ** (-a - 1))
    d_wa = events.sum(w * (1 - a * jnp.log(r)) * r ** (-a - 1))
    d_ww = events.sum(w * a * (slope * r + w * (a + 1)) * r ** (-a - 2))
    return -(d_a * events.sum(slope) + d_wa) / d_w + last_term * d_a * d_ww / d_w**2


def theorem(perturbation):
    return lambda p, e: (
        mx.weight_terms(power_law, p, e, wrt="alpha", perturbation=perturbation).weight
    )


def slope_by(estimator, model=STEADY, payoff=ABOVE, paths=200_000, seed=0):
    return mx.sensitivity(model, ALPHA, payoff, estimator=estimator, paths=paths, seed=seed)[
        "alpha"
    ]


@pytest.mark.parametrize("controls", [False, True])
def test_a_right_weight_passes(controls):
    found = slope_by(mx.Weight(by_hand, controls))
    assert_right(found, SLOPE, 0.005 if controls else 0.01)
    assert found.unbiased


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weight", "model"),
    [
        (lambda p, e: -by_hand(p, e), STEADY),
        (lambda p, e: by_hand(p, e, last_term=0.0), STEADY),
        (lambda p, e: 1.04 * by_hand(p, e), STEADY),
        (by_hand, FALLING),
        (theorem(open_ended), STEADY),
    ],
    ids=["sign", "term", "4% too large", "intensity", "boundary"],
)
def test_a_wrong_weight_is_flagged(weight, model):
    with flagged("identity check fails"):
        assert not slope_by(mx.Weight(weight), model).reliable


def test_a_dict_of_weights_serves_the_law_and_the_functional():
    weights = {"rate": lambda p, e: e.count / p["rate"] - 1, "x": lambda p, e: e.sum(e.marks - 1)}
    work, counts = (SCALED, {"rate": 2.0, "x": 1.0}, mx.exceeds(2.0)), np.arange(1, 60)
    found = mx.sensitivity(*work, estimator=mx.Weight(weights), seed=0)
    masses = stats.poisson.pmf(counts, 2.0)
    assert_right(found["x"], 2 * masses @ stats.gamma.pdf(2.0, counts))
    assert_right(found["rate"], masses * (counts / 2 - 1) @ stats.gamma.sf(2.0, counts))
    with pytest.raises(ValueError, match="a dict with a function for each"):
        mx.sensitivity(*work, estimator=mx.Weight(weights["x"]))
    with pytest.raises(ValueError, match=r"Weight's function.*padding"):
        mx.sensitivity(*work, wrt="x", estimator=mx.Weight(lambda p, e: (e.marks - 1).sum()))
    with pytest.raises(ValueError, match=r"must return the shape of 'x'"):
        mx.sensitivity(*work, wrt="x", estimator=mx.Weight(lambda p, e: e.marks))


@pytest.mark.slow
def test_a_missing_term_beside_the_empty_path_is_flagged_where_the_payoff_feels_it():
    model = mx.Model(
        mx.Poisson(1.0, 0.5), lambda p, e: e.sum(jnp.exp(p["alpha"] * (e.times - 0.5)))
    )
    weight = mx.Weight(
        lambda p, e: (
            mx.weight_terms(model.functional, p, e, wrt="alpha", perturbation=mx.parabola).weight
        )
    )
    with flagged("identity check fails"):
        slope_by(weight, model, mx.exceeds(0.3), paths=50_000)


@pytest.mark.slow
def test_an_atom_that_the_parameter_moves_gets_its_own_term():
    model = mx.Model(
        mx.Poisson(1.0, 1.0, dist.Gamma(5.0, 5.0)), lambda p, e: p["alpha"] + total(p, e)
    )
    weight = mx.Weight(lambda p, e: e.sum(5 - 4 / e.marks) / e.count)
    assert_right(slope_by(weight, model, identity, paths=50_000), 1.0)


@pytest.mark.slow
def test_a_weight_that_is_wrong_only_in_the_tail_is_flagged():
    clipped = mx.Weight(lambda p, e: jnp.clip(e.sum(e.marks - 1), -6, 6))
    work = SCALED, {"rate": 2.0, "x": 1.0}, mx.exceeds(12.0)
    with flagged("identity check fails"):
        mx.sensitivity(*work, wrt="x", estimator=clipped, paths=400_000, seed=0)


@pytest.mark.parametrize("rate", [0.3, 10 / 3])
def test_a_weight_that_is_the_score_to_rounding_passes(rate):
    model = mx.Model(lambda p: mx.Poisson(p["rate"], 0.9), lambda p, e: e.count)
    weight = mx.Weight(lambda p, e: (e.count - 0.9 * p["rate"]) * (1 / p["rate"]))
    assert_right(
        mx.sensitivity(model, {"rate": rate}, identity, estimator=weight, seed=0)["rate"], 0.9
    )


@pytest.mark.slow
def test_an_own_estimator_is_checked_and_never_called_unbiased():
    class Centred(mx.Estimator):
        def sample(self, model, params, payoff, events, *, wrt, key):
            return (payoff(model.functional(params, events)) - 0.5) * by_hand(params, events)

    found = slope_by(Centred())
    assert_right(found, SLOPE)
    assert not found.unbiased
    with flagged("disagrees with autodiff"):
        slope_by(Centred(), FALLING, mx.exceeds(2.0))


def test_a_family_compiles_once():
    first = slope_by(mx.Malliavin(family, {"k": 0.0}), paths=20_000)
    with compilations() as seen:
        other = slope_by(mx.Malliavin(family, {"k": 1}), paths=20_000)
    assert not seen
    assert other.args == {"k": 1.0}
    assert other.variance < 0.6 * first.variance
    assert_right(other, SLOPE)


@pytest.mark.slow
@pytest.mark.parametrize("start", [{"b": 1.0, "k": 0.0}, {"b": 0.3, "k": 0.3}])
def test_tuning_finds_the_least_variance(start):
    found = slope_by(mx.Malliavin(family, start, tune=True))
    best = slope_by(mx.Malliavin(family, {"b": 1.13, "k": 1.11}))
    assert_right(found, SLOPE)
    assert found.variance < 1.05 * best.variance
    assert slope_by(mx.Malliavin(family, found.args)).value == pytest.approx(found.value)


@pytest.mark.parametrize("b", [0.4, 0.5])
def test_a_power_that_gives_an_infinite_variance_is_flagged_on_every_seed(b):
    for seed in range(3):
        with flagged(f"distance\\^{b} near t = T"):
            slope_by(mx.Malliavin(family, {"b": b}), paths=2000, seed=seed)
    assert slope_by(mx.Malliavin(family, {"b": 0.9}), paths=2000).reliable


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"args": {"c": 1.0}}, "that takes c by keyword"),
        ({"args": [1.0]}, "args must be a dict"),
        ({"args": {"k": np.nan}}, "must be finite"),
        ({"tune": True}, "tune=True needs args"),
    ],
)
def test_bad_args_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mx.Malliavin(family, **arguments)


def test_the_terms_are_those_of_the_sampled_paths_and_of_the_estimate():
    run = {"paths": 3000, "seed": 1}
    table = pd.DataFrame(mx.sample_terms(STEADY, ALPHA, ABOVE, estimator=mx.Malliavin(), **run))
    np.testing.assert_allclose(table["value"], mx.sample(STEADY, ALPHA, **run))
    assert table["sample"].mean() == pytest.approx(slope_by(mx.Malliavin(), **run).value)
    events = mx.sample_events(STEADY, ALPHA, **run)[2500]
    assert np.all(np.diff(events.times) >= 0)
    alone = mx.weight_terms(power_law, ALPHA, events, wrt="alpha", perturbation=mx.parabola)
    np.testing.assert_allclose(table.loc[2500, list(alone._fields)], alone)
    assert alone.weight == pytest.approx(float(by_hand(ALPHA, events)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "direction",
    [open_ended, mx.Covariance(), mx.Direction(times=lambda p, e: e.times * (T - e.times))],
)
def test_the_terms_hold_the_intensity_and_the_boundary_in_any_direction(direction):
    work, run = (FALLING, ALPHA, mx.exceeds(2.0)), {"paths": 100_000, "seed": 0}
    terms = mx.sample_terms(*work, estimator=mx.Malliavin(direction), **run)
    np.testing.assert_allclose(terms["value"], mx.sample(FALLING, ALPHA, **run))
    parts = (terms["value"] > 2) * terms["weight"] + terms["boundary"]
    np.testing.assert_allclose(terms["sample"], parts, atol=1e-9)
    assert abs(parts.mean() - FALLING_SLOPE) < 4 * stats.sem(parts) < 0.1


def test_the_terms_have_the_shapes_of_f_the_payoff_and_the_parameter():
    model = mx.Model(mx.Poisson(3.0, 1.0, EXPONENTIAL), lambda p, e: p["x"].sum() * total(p, e))
    work = model, {"x": [0.25, 0.75]}, mx.exceeds([1.0, 2.0, 3.0])
    run = {"estimator": mx.Malliavin(mx.Marks()), "paths": 4000, "seed": 0}
    terms = mx.sample_terms(*work, **run)
    assert [terms[x].shape[1:] for x in ("d_w", "d_param", "weight")] == [(), (2,), (2,)]
    np.testing.assert_allclose(
        terms["sample"].mean(axis=0), mx.sensitivity(*work, **run)["x"].value
    )
    assert list(mx.sample_terms(*work[:2], identity, paths=4000, seed=0)) == ["value", "sample"]


def test_padding_makes_no_gradient_nan():
    def slope(width):
        events = mx.Events.from_times([1.0, 4.0, 9.5], T, width=width)
        with jax.enable_x64(True):
            return jax.grad(lambda b: theorem(lambda t, h: family(t, h, b))(ALPHA, events))(1.2)

    assert slope(6) == pytest.approx(slope(3))


def test_weight_terms_points_to_sample_terms():
    paths = mx.sample_events(STEADY, ALPHA, paths=2, seed=0)
    for events, direction in ((paths, mx.parabola), (paths[0], mx.Covariance())):
        with pytest.raises(TypeError, match="sample_terms"):
            mx.weight_terms(power_law, ALPHA, events, wrt="alpha", perturbation=direction)
