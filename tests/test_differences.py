"""Finite differences: their schemes, the choice of a step, and the checks of the main run."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats
from support import EXPONENTIAL, assert_covers, assert_right, central, flagged, identity, total

import malliax as mx
from malliax.methods.differences.candidate import BIAS, CENTRAL, ESTIMATE, KINK, ONE_SIDED, Scheme

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SCHEMES = [CENTRAL, ONE_SIDED, Scheme(True, False), Scheme(False, False, 3.0)]


@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: scheme.name)
def test_a_scheme_is_exact_up_to_its_order_and_measures_the_next_term(scheme):
    for power in range(1, scheme.order + 1):
        terms = scheme.weights @ scheme.points**power
        assert terms == pytest.approx([float(power == 1), 0, 0], abs=1e-12)
    terms = scheme.weights @ scheme.points ** (scheme.order + 1)
    assert 1 - 1e-12 < terms[BIAS] / terms[ESTIMATE] < 2


def test_a_kink_is_told_from_curvature():
    values = np.maximum(CENTRAL.points, 0.0) + 7 * CENTRAL.points**2
    assert CENTRAL.weights[KINK] @ values == pytest.approx(0.5)


def registered(params, events):
    def step(ready, slot):
        seen = slot[1] & (slot[0] >= ready)
        return jnp.where(seen, slot[0] + params["x"], ready), seen

    return jax.lax.scan(step, jnp.zeros(()), (events.times, events.mask))[1].sum()


def knocked_out(params, events):
    return jnp.where(events.sum(events.marks > params["x"]) > 0, 0.0, total(params, events))


def orders(params, events):
    """The stock is filled up to 5 whenever it falls below the reorder point."""

    def step(stock, slot):
        left = stock - slot[0] * slot[1]
        return jnp.where(left < params["x"], 5.0, left), slot[1] & (left < params["x"])

    return jax.lax.scan(step, jnp.asarray(5.0), (events.marks, events.mask))[1].sum()


def mean_orders(point):
    # A cycle takes 1 + Poisson(5 - point) demands.
    cycles, demands = np.ogrid[1:60, 0:60]
    done = stats.poisson.cdf(demands - cycles, cycles * (5 - point))
    return done.sum(axis=0) @ stats.poisson.pmf(demands[0], 10)


def admitted(params, events):
    """The jobs that fit, on arrival, into what is left of a buffer."""

    def step(room, slot):
        fits = slot[1] & (slot[0] <= room)
        return room - fits * slot[0], fits

    return jax.lax.scan(step, params["x"], (events.marks, events.mask))[1].sum()


def slope_of_admitted(size, mean_count):
    # The backward equation in the room that is left, by the trapezoidal rule.
    room = np.linspace(0, size + 0.01, round(100 * size) + 2)
    rates = 0.01 * np.tril(np.exp(room - room[:, None]))
    rates[:, 0] /= 2
    rates[np.diag_indices(len(room))] /= 2
    means = integrate.solve_ivp(
        lambda _, f: rates @ f + rates.sum(axis=1) * (1 - f), (0, mean_count), 0 * room, rtol=1e-8
    ).y[:, -1]
    return (means[-1] - means[-3]) / 0.02


def in_window(params, events):
    return events.sum(1.0 * (events.horizon - events.times < params["x"]))


def above(params, events):
    return events.sum(1.0 * (events.marks > params["x"]))


def before(params, events):
    return events.sum(1.0 * (events.times < params["x"]))


def toggle(params, events):
    """Two genes that repress each other. Their paths lose their coupling as the step grows."""

    def step(counts, slot):
        rates = jnp.concatenate([10 / (1 + counts[::-1] ** 2), params["x"] * counts])
        changes = jnp.array([[1.0, 0], [0, 1], [-1, 0], [0, -1], [0, 0]])
        return counts + slot[1] * changes[jnp.sum(45 * slot[0] > jnp.cumsum(rates))], None

    counts = jax.lax.scan(step, jnp.array([10.0, 10.0]), (events.marks, events.mask))[0]
    return counts[0] - counts[1]


def burst(time):
    return 1 + 0.3 * jnp.exp(-0.5 * ((time - 17.0) / 0.01) ** 2)


TEN = mx.Poisson(1.0, 10.0, EXPONENTIAL)
LATE_COUNT = mx.Model(mx.Poisson(1.0, 2.0), lambda p, e: e.sum((e.times > 1) & (e.times < p["x"])))
CLOSING = mx.Model(mx.NonHomogeneousPoisson(burst, 24.0, bound=1.4), before)
LINE_WEIGHTS, LINE_WIDTHS = np.array([0.9997, 0.0003]), np.array([2.0, 0.003])
SPECTRUM = dist.MixtureSameFamily(dist.Categorical(LINE_WEIGHTS), dist.Normal(5.0, LINE_WIDTHS))
LINE_STREAMS = [mx.Poisson(LINE_WEIGHTS[k], 10.0, dist.Normal(5.0, LINE_WIDTHS[k])) for k in (0, 1)]
# The model, the parameter, the payoff, the derivative, and the relative error to stay below.
CASES = {
    "a dead time in nanoseconds": (
        mx.Model(mx.Poisson(1e9, 2e-8), registered),
        5e-10,
        mx.exceeds(13.0),
        -13e9 * stats.gamma.pdf(13.5, 14),
        0.03,
    ),
    "a barrier in millions": (
        mx.Model(mx.Poisson(1.0, 10.0, dist.Exponential(1e-6)), knocked_out),
        3e6,
        identity,
        central(lambda x: 10 * np.exp(-10 * np.exp(-x)) * stats.gamma.cdf(x, 2), 3.0, 1e-4),
        0.03,
    ),
    "a reorder point of 0": (mx.Model(TEN, orders), 0.0, identity, central(mean_orders, 0.0), 0.05),
    "a finite buffer": (mx.Model(TEN, admitted), 4.0, identity, slope_of_admitted(4.0, 10), 0.03),
    "a discriminator at 0 for tiny charges": (
        mx.Model(mx.Poisson(1.0, 10.0, dist.Normal(1e-15, 1e-15)), above),
        0.0,
        identity,
        -1e16 * stats.norm.pdf(1.0),
        0.03,
    ),
    "a tiny window beside a smooth part": (
        mx.Model(mx.Poisson(2.0, 5.0), lambda p, e: in_window(p, e) + p["x"] * e.count),
        2e-6,
        identity,
        12.0,
        0.02,
    ),
    "a kink just beside the parameter": (LATE_COUNT, 1.002, identity, 1.0, 0.2),
    "a narrow burst at the cut-off": (CLOSING, 17.0, identity, 1.3, 0.15),
    "a discriminator on a weak, narrow line": (
        mx.Model(mx.Poisson(1.0, 10.0, SPECTRUM), above),
        5.0,
        identity,
        -10 * LINE_WEIGHTS @ stats.norm.pdf(0.0, 0.0, LINE_WIDTHS),
        0.1,
    ),
    "that line as a stream of its own": (
        mx.Model(mx.Streams(dict(zip("ab", LINE_STREAMS, strict=True))), above),
        5.0,
        identity,
        -10 * LINE_WEIGHTS @ stats.norm.pdf(0.0, 0.0, LINE_WIDTHS),
        0.1,
    ),
    "a discriminator far from that line": (
        mx.Model(mx.Poisson(1.0, 10.0, SPECTRUM), above),
        8.0,
        identity,
        -10 * LINE_WEIGHTS @ stats.norm.pdf(3.0, 0.0, LINE_WIDTHS),
        0.02,
    ),
    "a rare event with the parameter in its rate": (
        mx.Model(
            lambda p: mx.Poisson(1e-6 * p["x"], 1.0, EXPONENTIAL),
            lambda p, e: e.sum(1.0 * (e.marks > 0.1 * p["x"])),
        ),
        1.0,
        mx.exceeds(0.5),
        0.9e-6 * np.exp(-0.1),
        0.1,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_auto_finds_a_sound_step(name):
    model, x, payoff, exact, precision = CASES[name]
    estimate = mx.sensitivity(model, {"x": x}, payoff, paths=40_000, seed=0)["x"]
    assert_right(estimate, exact, precision)
    assert not estimate.unbiased


@pytest.mark.long
def test_wide_steps_that_agree_on_nothing_are_not_believed():
    model = mx.Model(mx.Poisson(45.0, 5.0, dist.Uniform()), toggle)
    estimate = mx.sensitivity(model, {"x": 0.5}, mx.exceeds(0.0), paths=20_000, seed=0)["x"]
    # From the master equation.
    assert_covers(estimate, 0.0709231, 0.1)


@pytest.mark.slow
def test_the_run_sees_a_burst_that_all_points_of_a_given_step_straddle():
    with flagged("much narrower step"):
        result = mx.sensitivity(
            CLOSING,
            {"x": 17.0},
            identity,
            paths=400_000,
            seed=0,
            estimator=mx.FiniteDifference(0.5),
        )
    assert not result["x"].reliable


def test_a_kink_at_the_parameter_is_flagged_and_one_side_can_be_had():
    work = {"paths": 20_000, "seed": 0}
    with flagged("kink"):
        assert not mx.sensitivity(LATE_COUNT, {"x": 1.0}, identity, **work)["x"].reliable
    forward = mx.FiniteDifference(scheme="forward")
    assert_right(
        mx.sensitivity(LATE_COUNT, {"x": 1.0}, identity, estimator=forward, **work)["x"], 1
    )


@pytest.mark.slow
def test_wide_trials_may_overflow_in_silence():
    model = mx.Model(TEN, lambda p, e: jnp.exp(p["x"]) ** 40 * above({"x": p["x"] + 1}, e))
    estimate = mx.sensitivity(model, {"x": 0.0}, identity, paths=20_000, seed=0)["x"]
    assert_right(estimate, 390 / np.e)
