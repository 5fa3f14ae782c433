"""The operator D_w and the terms of Theorem 2, on single paths and in the mean."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DECAY, saturation, scanned_saturation, z_scores

import malliax as mx

HORIZON = 10.0
TIMES, MARKS = np.array([0.3, 4.1, 7.7, 9.2]), np.array([1.5, 0.2, 2.0, 0.7])
SLOPES = {
    mx.parabola: (TIMES * (HORIZON - TIMES), HORIZON - 2 * TIMES),
    mx.sine: (np.sin(np.pi * TIMES / HORIZON), np.pi / HORIZON * np.cos(np.pi * TIMES / HORIZON)),
}
paths = st.lists(st.floats(0.01, 9.99), max_size=6).map(
    lambda times: mx.Events.from_times(times, HORIZON, width=8)
)


def terms_of(functional, events, params=DECAY, w=mx.parabola):
    return mx.weight_terms(functional, params, events, wrt="decay", perturbation=w)


def waves(params, events):
    return events.sum(jnp.sin(events.times))


def d(functional):
    return mx.malliavin_derivative(functional, mx.parabola)


@pytest.mark.parametrize("functional", [saturation, scanned_saturation])
@pytest.mark.parametrize("perturbation", SLOPES)
def test_terms_match_closed_forms(functional, perturbation):
    # 0.3 is not a float32, so any rounding on the way in would show.
    alpha, age, (w, w_slope) = 0.3, HORIZON - TIMES, SLOPES[perturbation]
    pulses = MARKS * np.exp(-alpha * age)
    d_param, d_w = -age @ pulses, -alpha * w @ pulses
    d_ww, d_w_param = alpha * (w * (w_slope + alpha * w)) @ pulses, (w * (alpha * age - 1)) @ pulses
    weight = d_param / d_w * (w_slope.sum() + d_ww / d_w) - d_w_param / d_w

    events = mx.Events.from_times(TIMES[::-1], HORIZON, MARKS[::-1])
    terms = terms_of(functional, events, {"decay": alpha}, perturbation)

    np.testing.assert_allclose(terms, [pulses.sum(), d_param, d_w, d_ww, d_w_param, weight], 1e-10)
    assert terms.weight.dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_the_operator_composes():
    events = mx.Events.from_times(TIMES, HORIZON, MARKS)
    assert d(d(saturation))(DECAY, events) == pytest.approx(
        terms_of(saturation, events).d_ww, 1e-12
    )


@pytest.mark.parametrize("x64", [False, True])
def test_terms_work_under_jit_and_vmap(x64):
    each = [mx.Events.from_times(TIMES[:n], HORIZON, width=5) for n in (0, 2, 4)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    with jax.enable_x64(x64):
        weights = jax.jit(jax.vmap(lambda events: terms_of(saturation, events).weight))(stacked)
    expected = [terms_of(saturation, events).weight for events in each]
    np.testing.assert_allclose(weights, expected, 1e-12 if x64 else 1e-4)
    assert expected[0] == 0


def test_a_weight_that_does_not_exist_is_nan():
    events = mx.Events.from_times(TIMES, HORIZON)
    assert np.isnan(terms_of(lambda params, events: params["decay"] * events.count, events).weight)


@given(paths)
def test_product_rule(events):
    with jax.enable_x64(True):
        f, g = float(saturation(DECAY, events)), float(waves(DECAY, events))
    df, dg = d(saturation)(DECAY, events), d(waves)(DECAY, events)
    product = d(lambda *path: saturation(*path) * waves(*path))(DECAY, events)
    assert product == pytest.approx(f * dg + g * df, rel=1e-10, abs=1e-10)


@given(paths)
def test_chain_rule(events):
    terms = terms_of(saturation, events)
    composed = d(lambda *path: jnp.tanh(saturation(*path)))(DECAY, events)
    assert composed == pytest.approx(terms.d_w / np.cosh(terms.value) ** 2, rel=1e-10)


@given(paths, st.floats(0.0, HORIZON))
def test_terms_ignore_the_padding(events, filler):
    times = np.append(np.where(events.mask, events.times, filler), [filler] * 4)
    wider = mx.Events(times, np.ones(12), np.append(events.mask, [False] * 4), HORIZON)
    np.testing.assert_allclose(terms_of(saturation, wider), terms_of(saturation, events), 1e-10)


def test_duality_holds_in_the_mean():
    """E[G D_wF] = E[F D*_wG], where D*_wG = G Σ w′(t_i) − D_wG."""

    def sides(params, events):
        f, g = saturation(params, events), waves(params, events)
        left, spread = g * d(saturation)(params, events), events.sum(HORIZON - 2 * events.times)
        return left - f * jnp.stack([g * spread - d(waves)(params, events), g * spread])

    model = mx.Model(mx.Poisson(1.0, HORIZON), sides)
    right, without_a_term = z_scores(
        mx.expectation(model, DECAY, lambda x: x, paths=50_000, seed=0), 0
    )
    assert right < 4 < without_a_term
