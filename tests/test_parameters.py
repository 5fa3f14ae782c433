"""Parameters in the form that people keep them, in the payoff, and in tables of rates."""

from dataclasses import dataclass, field
from typing import NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats
from support import (
    DECAY,
    EXPONENTIAL,
    assert_covers,
    assert_right,
    auto,
    central,
    flagged,
    identity,
    shot_noise,
    total,
)

import malliax as mx
from malliax.paths.parameters import flatten

CLAIMS = mx.Model(mx.Poisson(1.0, 3.0, EXPONENTIAL), total)


class Claims(NamedTuple):
    scale: float
    kind: str


@dataclass(frozen=True)
class Book:
    rate: float
    claims: Claims

    def __post_init__(self):
        if self.rate <= 0:
            raise ValueError("The rate must be positive.")


def loss(book, events):
    assert book.claims.kind == "motor"
    return book.claims.scale * total(book, events)


BOOK, BOOKED = (
    Book(2.0, Claims(1.5, "motor")),
    mx.Model(lambda b: mx.Poisson(b.rate, 3.0, EXPONENTIAL), loss),
)
SLOPES = {"rate": 4.5, "claims.scale": 6.0}


def test_a_dataclass_with_a_named_tuple_and_a_string():
    result = auto(BOOKED, BOOK, identity, 20_000)
    assert list(result) == list(SLOPES)
    for name, exact in SLOPES.items():
        assert_covers(result[name], exact, 0.1)
    assert_right(result.baseline, 9.0)


@pytest.mark.slow
def test_the_other_entry_points_take_them_too():
    velocity = mx.Direction(marks=lambda book, events: book.claims.scale * events.marks)
    work = {
        "wrt": "claims",
        "estimators": {"own": mx.Malliavin(velocity)},
        "paths": 20_000,
        "seed": 0,
    }
    assert_right(mx.compare(BOOKED, BOOK, identity, **work)["own"]["claims.scale"], 6.0)
    events = mx.Events.from_times([1.0], 3.0, [2.0])
    assert (
        mx.weight_terms(loss, BOOK, events, wrt="claims.scale", perturbation=mx.sine).d_param == 2
    )
    mean = mx.differentiable(BOOKED, identity, estimator=mx.Pathwise(), paths=20_000, params=BOOK)
    slope = jax.jit(jax.grad(lambda x: mean(Book(2.0, Claims(x, "motor")), 0)))(1.0)
    assert slope == pytest.approx(6.0, abs=4 * np.sqrt(12 / 20_000))
    assert jax.jit(lambda seed: mean(BOOK, seed))(3) == mean(BOOK, 3) != mean(BOOK, 4)


@pytest.mark.parametrize(
    "params", [{"claims": {"scale": 2}}, {"claims": pd.Series({"scale": 2.0})}]
)
def test_nested_dicts_and_series(params):
    model = mx.Model(CLAIMS.process, mx.Additive(lambda p, t, x: p["claims"]["scale"] ** 2 * x))
    assert_covers(auto(model, params, identity, 5000)["claims.scale"], 12.0, 0.2)


def test_a_layout_keeps_the_order_and_the_settings_and_reaches_a_worker():
    params = {"z": [1, 2], "law": EXPONENTIAL, "a": [BOOK, None, {2: 3.0, "on": True}], "no": {}}
    flat, layout = flatten(params)
    assert list(flat) == ["z", "a.0.rate", "a.0.claims.scale", "a.2.2"]
    assert layout(flat)["law"] is EXPONENTIAL
    again = cloudpickle.loads(cloudpickle.dumps(layout))(flat)
    assert (list(again), again["a"], again["no"]) == (list(params), params["a"], {})
    assert layout.holds_the_same(flatten({**params, "z": [5, 6]})[1])
    assert not layout.holds_the_same(flatten({**params, "law": None})[1])
    assert (layout.is_flat, flatten({"b": 1, "a": [2]})[1].is_flat) == (False, True)


def test_a_series_is_a_dict():
    first, second = (
        mx.sample(shot_noise(5.0), x, paths=5, seed=0) for x in (DECAY, pd.Series(DECAY))
    )
    np.testing.assert_array_equal(first, second)


def test_a_derived_field_follows_its_source():
    @dataclass
    class Derived:
        root: float
        square: float = field(init=False)

        def __post_init__(self):
            self.square = self.root**2

    model = mx.Model(CLAIMS.process, lambda p, events: p.square * events.count)
    assert_covers(auto(model, Derived(2.0), identity, 5000)["root"], 12.0, 0.2)


@pytest.mark.parametrize("pick", [lambda e, k: e.times[k], lambda e, k: e.times[: k + 1][-1]])
def test_an_integer_setting(pick):
    model = mx.Model(mx.Poisson(1.0, 60.0), lambda p, events: pick(events, p["k"]))
    for k in (2, 4):
        assert_right(mx.expectation(model, {"k": mx.Fixed(k)}, identity, paths=5000, seed=0), k + 1)
    with pytest.raises(TypeError, match=r"Fixed\(value\)"):
        mx.expectation(model, {"k": 2}, identity, paths=5000, seed=0)


@pytest.mark.slow
def test_a_discounted_digital_option():
    def price(r, strike=0.0):
        counts = np.arange(30)
        given = special.ndtr((r - strike) / np.sqrt(0.04 + 0.01 * counts))
        return np.exp(-r) * stats.poisson(1).pmf(counts) @ given

    model = mx.Model(
        mx.Poisson(1.0, 1.0, dist.Normal(0.0, 0.1)),
        lambda p, e: p["r"] + 0.2 * e.latent + total(p, e),
        latent=dist.Normal(),
    )
    result = auto(
        model, {"r": 0.05, "strike": 0.0}, lambda p, f: jnp.exp(-p["r"]) * (f > p["strike"])
    )
    assert_right(result["r"], central(price, 0.05, 1e-5), precision=0.005)
    assert_right(result["strike"], central(lambda k: price(0.05, k), 0.0, 1e-5), precision=0.005)
    assert all(estimate.unbiased for estimate in result.values())


def above(params, value):
    return value > params["K"]


@pytest.mark.parametrize("estimator", [mx.Auto(), mx.Projection(), mx.FiniteDifference()], ids=repr)
def test_a_threshold_in_the_payoff(estimator):
    result = mx.sensitivity(CLAIMS, {"K": 3.0}, above, estimator=estimator, paths=50_000, seed=0)
    assert_right(result["K"], -np.exp(-6) * special.iv(1, 6))


@pytest.mark.slow
def test_a_strike_that_autodiff_sees_and_one_that_it_does_not():
    work = {"estimator": mx.Pathwise(), "paths": 20_000, "seed": 0}
    call = mx.sensitivity(
        CLAIMS, {"K": 3.0}, lambda p, f: jnp.where(above(p, f), f - p["K"], 0.0), **work
    )
    assert_right(call["K"], -stats.skellam(3, 3).sf(0))
    with flagged("moves a step of the payoff"):
        mx.sensitivity(CLAIMS, {"K": 3.0}, above, **work)


@pytest.mark.slow
def test_a_payoffs_steps_follow_the_params_inside_differentiable():
    tail = mx.differentiable(CLAIMS, above, paths=100_000, params={"K": 3.0})
    exact = -np.exp(-7) * np.sqrt(3 / 4) * special.iv(1, 2 * np.sqrt(12))
    assert jax.grad(tail)({"K": 4.0}, 0)["K"] == pytest.approx(exact, abs=0.006)


def test_a_defaulted_second_argument_is_not_params():
    estimate = mx.expectation(CLAIMS, {}, lambda f, shift=1.0: f + shift, paths=5000, seed=0)
    assert_right(estimate, 4.0)


@pytest.mark.parametrize("closed", [0.0, 1e-9])
def test_a_table_of_rates_with_a_closed_hour(closed):
    def process(params):
        return mx.NonHomogeneousPoisson(lambda t: params["levels"][jnp.floor(t).astype(int)], 4.0)

    result = auto(
        mx.Model(process, lambda p, e: e.count), {"levels": [1, 4, closed, 2]}, mx.exceeds(7)
    )
    assert_right(result["levels"], np.full(4, stats.poisson(7).pmf(7)))
    assert_right(result.baseline, stats.poisson(7).sf(7))
