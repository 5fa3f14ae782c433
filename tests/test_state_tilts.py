"""Rare events of a jump process, which need a proposal that depends on the state."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from support import assert_covers, assert_right, auto, central

import malliax as mx


def births_and_deaths(births, deaths):
    generator = np.diag(births[:-1], 1) + np.diag(deaths[1:], -1)
    return generator - np.diag(generator.sum(axis=1))


def overflow(rate, level, horizon):
    """The chance that a queue with infinitely many servers ever holds `level` customers."""
    counts = np.arange(level + 1.0)
    generator = births_and_deaths(np.full(level + 1, rate), counts * (counts < level))
    return linalg.expm(horizon * generator)[0, -1]


@pytest.mark.slow
def test_the_share_of_calls_that_are_answered_when_blocking_is_rare():
    def trunk(p):
        def rates(busy, time):
            return [p["calls"] * (busy < 12), p["calls"] * (busy >= 12), 1.0 * busy]

        return mx.JumpProcess(rates, [1, 0, -1], 0, 10.0)

    def answered(calls):
        generator = births_and_deaths(np.full(13, calls), np.arange(13.0))
        integrals = linalg.expm(10 * np.block([[generator, np.eye(13)], [np.zeros((13, 26))]]))
        return 1 - integrals[0, -1] / 10

    model = mx.Model(trunk, lambda p, e: jnp.stack([e.sum(e.kinds == 0), e.sum(e.kinds < 2)]))
    found = auto(model, {"calls": 1.5}, mx.Ratio(lambda x: x[0], lambda x: x[1]), 20_000)
    assert_covers(found.baseline, answered(1.5), 0.05 * (1 - answered(1.5)))
    assert_right(found["calls"], central(answered, 1.5))


@pytest.mark.slow
def test_either_of_two_queues_overflows():
    def rates(busy, time):
        return [1.5, 1.0 * busy[0], 1.35, 1.0 * busy[1]]

    process = mx.JumpProcess(rates, [[1, 0], [-1, 0], [0, 1], [0, -1]], [0, 0], 10.0)
    model = mx.Model(process, lambda p, e: e.states.max())
    found = mx.expectation(model, {}, mx.exceeds([9.5, 12.5]), paths=20_000, seed=0)
    exact = np.array([overflow(1.5, x, 10.0) + overflow(1.35, x, 10.0) for x in (10, 13)])
    assert_right(found, exact)
    assert np.all(found.stderr < 0.05 * exact)


@pytest.mark.long
def test_a_rare_extinction():
    def population(p):
        def rates(n, time):
            return [p["birth"] * n * (n < p["capacity"] - 0.5), 1.0 * n]

        return mx.JumpProcess(rates, [1, -1], 16, 5.0)

    def extinct(birth):
        counts = np.arange(17.0)
        return linalg.expm(5 * births_and_deaths(birth * counts, counts))[-1, 0]

    model = mx.Model(population, lambda p, e: e.state_at(e.horizon))
    found = auto(model, {"birth": 2.5, "capacity": mx.Fixed(16)}, lambda n: n == 0, 20_000)
    assert_right(found.baseline, extinct(2.5))
    assert_right(found["birth"], central(extinct, 2.5))
