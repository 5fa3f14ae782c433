"""The fitted control of the score has mean 0, and removes much of its variance."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import assert_right, identity, long

import malliax as mx
from malliax._core.precision import in_float64
from malliax.engine.facts.admission import admit
from malliax.engine.plan.pilot import Pilot
from malliax.engine.request.request import Request
from malliax.methods.likelihood.martingale_control import ControlledScore, with_streamed_control
from malliax.results.moments import Moments

HORIZON = 10.0


def recent(params, events):
    """A count that fades, written so that it needs the order of the events."""

    def step(state, event):
        return state[0] * jnp.exp(state[1] - event.time) + 1, event.time

    level, time = events.fold(step, (0.0, 0.0))
    return level * jnp.exp(time - events.horizon)


def controlled(problem):
    """The fitted effects, and a pilot's samples with the control."""
    problem = with_streamed_control(
        replace(problem, paths=100_000) if problem.setup.streaming else problem
    )
    pilot = Pilot(problem, paths=6144)
    ((candidate,),) = ControlledScore.propose(pilot.survey)
    effects = candidate.effects or problem.setup.streaming.effects
    return effects, pilot.run(candidate, np.ones(1, bool)).sample


def births(p):
    return mx.JumpProcess(lambda x, t: [p["rate"], x[0]], [[1], [-1]], [0], HORIZON)


def seasons(p):
    def rates(state, time):
        return [p["rate"] * jnp.sin(3 * time) ** 2, state[0]]

    return mx.JumpProcess(rates, [[1], [-1]], [0], HORIZON, bound=lambda x, t: p["rate"] + x[0])


def both(p):
    hidden = mx.TelegraphPoisson(0.1 * p["rate"], 0.5, 1.0, HORIZON)
    return mx.Streams({"hidden": hidden, "plain": mx.Poisson(p["rate"], HORIZON, dist.Normal())})


@pytest.mark.slow
@pytest.mark.parametrize(
    "process",
    [
        lambda p: mx.Poisson(p["rate"], HORIZON),
        births,
        long(lambda p: mx.Hawkes(p["rate"], 1.0, 2.0, HORIZON)),
        long(lambda p: mx.Poisson(5.0, 2 * p["rate"])),
        long(seasons),
        long(both),
    ],
)
@in_float64
def test_the_control_has_mean_zero_and_follows_the_noise(process):
    problem = admit(
        Request(mx.Model(process, recent), {"rate": 5.0}, identity, wrt=None, paths=2, seed=0)
    )
    sample = controlled(problem)[1]
    estimate, (score, *controls) = sample.estimate[0, 0], sample.controls[0]
    assert np.all(abs(Moments.of(np.array(controls)).z_score) < 4)

    def variance(*controls):
        table = np.column_stack([np.ones_like(score), *controls])
        return np.linalg.lstsq(table, estimate)[1]

    assert variance(score, controls[0]) < variance(score) / 3


def tandem(p):
    def rates(x, time):
        return [p["rate"], 1.25 * (x[0] > 0), 1.25 * (x[1] > 0)]

    return mx.JumpProcess(rates, [[1, 0], [-1, 1], [0, -1]], [0, 0], 40.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "rate", "payoff", "exact", "most"),
    [
        # From the master equation. Polynomials in the state alone leave a variance of 1.8.
        (tandem, 1.0, mx.exceeds(8), 1.44823, 0.8),
        # The effect of an event is exp(t − 10), and hat functions alone leave over 0.007.
        (births, 100.0, identity, -np.expm1(-HORIZON), 0.002),
    ],
)
@pytest.mark.parametrize("is_stored", [False, long(True)])
@in_float64
def test_little_variance_is_left(process, rate, payoff, exact, most, is_stored):
    model = mx.Model(process, lambda p, events: events.state_at(events.horizon).sum())
    problem = admit(Request(model, {"rate": rate}, payoff, wrt=None, paths=5_000, seed=0))
    sample = controlled(problem.stored if is_stored else problem)[1]
    paths = sample.estimate.shape[-1]
    table = np.column_stack([np.ones(paths), *sample.controls[0]])
    (mean, *_), (squares,), *_ = np.linalg.lstsq(table, sample.estimate[0, 0])
    assert squares / paths < most
    assert abs(mean - exact) < 4 * np.sqrt(squares) / paths


@pytest.mark.slow
@pytest.mark.parametrize("rare", [1e-7, long(1e-5)])
@in_float64
def test_a_kind_that_the_fit_never_meets_gets_no_weight(rare):
    """Nor does the component of the state that only this kind changes."""

    def process(p):
        changes = [[1, 0], [-1, 0], [0, 10**9]]
        return mx.JumpProcess(lambda x, t: [p["rate"], x[0], rare], changes, [0, 0], HORIZON)

    model = mx.Model(process, lambda p, events: events.state_at(events.horizon)[0])
    request = Request(model, {"rate": 10.0}, mx.exceeds(12.5), wrt=None, paths=5_000, seed=0)
    effects, sample = controlled(admit(request))
    controls = sample.controls[0]
    assert np.all(abs(Moments.of(controls).z_score) < 4)
    # One event changes the standardised payoff by less than 3.
    assert np.abs(effects.coefficients[0, :-1, :, 2]).max() < 3


@pytest.mark.long
def test_a_process_without_a_state():
    def process(p):
        return mx.JumpProcess(lambda x, t: [p["rate"], 3.0], lambda x, event: x, {}, 5.0)

    model = mx.Model(process, lambda p, events: events.count)
    result = mx.sensitivity(model, {"rate": 10.0}, mx.exceeds(70.5), paths=400_000, seed=0)
    assert "martingale" in result["rate"].method
    assert_right(result["rate"], 5 * stats.poisson.pmf(70, 65))
