"""No costly branch, and no way to a rare event, hides behind how a model is written."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import EXPONENTIAL, assert_right, identity, long, total

import malliax as mx
from malliax._core.tracing.margins import layout_of, run_with_margins
from malliax._core.tracing.sites import LIMITS, Lineage

VARIED = [Lineage(random=True, varied=True)]
BARRIERS = np.array([0.05, 0.3, 0.08, 0.6])
LINK = mx.Poisson(40.0, 1.0)
# The chance of a gap over 0.42 on the link, by Whitworth's formula mixed over the count.
SILENCE = sum(
    -((-1) ** k) * np.exp(-40 * k * 0.42) * (m**k / k + m ** (k - 1))
    for k, m in ((1, 40 * 0.58), (2, 40 * 0.16))
)
OVERLOAD = stats.poisson.sf(75, 40)


def forcing_each(function, x, read_at=None):
    """The margins of `function` at x, and its result when each branch is just taken."""
    with jax.enable_x64(True):
        layout = layout_of(function, x if read_at is None else read_at, VARIED)

        def run(pushes):
            return run_with_margins(function, x, VARIED, layout, np.ones(16, bool), pushes, 100)

        margins = run(jnp.zeros(layout.size)).margins
        pushes = jnp.diag(jnp.where(jnp.isfinite(margins), jnp.maximum(1e-6 - margins, 0.0), 0.0))
        return np.asarray(margins), jax.tree.map(np.asarray, jax.vmap(run)(pushes))


def nested(choose):
    def cost(u, k=0):
        return 7.0 if k == len(u) else choose(u[k] > 0.1, lambda: 1.0, lambda: cost(u, k + 1))

    return cost


CONJUNCTIONS = {
    "all": lambda u: 7.0 * jnp.all(u < 0.1),
    "not any": lambda u: jnp.where(jnp.any(u > 0.1), 0.0, 7.0),
    "and": lambda u: 7.0 * functools.reduce(jnp.logical_and, [x < 0.1 for x in u]),
    "not or": lambda u: 7.0 * ~((u[0] > 0.1) | (u[1] > 0.1) | (u[3] > 0.1)),
    "prod": lambda u: 7.0 * jnp.prod(1 - (u > 0.1)),
    "times": lambda u: 7.0 * (u[0] < 0.1) * (u[1] < 0.1) * (u[3] < 0.1),
    "min": lambda u: jnp.where(u < 0.1, 7.0, 0.0).min(),
    "scan": lambda u: 7.0 * jax.lax.scan(lambda s, x: (s & (x < 0.1), None), True, u)[0],
    "where": nested(lambda holds, first, second: jnp.where(holds, first(), second())),
    "cond": nested(jax.lax.cond),
}


@pytest.mark.parametrize("name", CONJUNCTIONS)
def test_conditions_that_must_all_hold_have_one_margin_and_are_forced_together(name):
    margins, forced = forcing_each(CONJUNCTIONS[name], BARRIERS)
    # The two barriers that hold are 0.2 and 0.5 from failing.
    (costly,) = np.nonzero(forced.result == 7.0)
    assert np.isclose(margins[costly], -0.7).any()


def test_a_forced_loop_is_cut_short():
    def steps(u):
        limit = jnp.where(u[0] < 0.01, jnp.inf, 3.0)
        return jax.lax.while_loop(lambda k: k < limit, lambda k: k + 1.0, 0.0)

    _, forced = forcing_each(steps, BARRIERS)
    assert forced.turns.max() == 100
    assert 3 in forced.turns


def test_branches_keep_their_numbers_though_the_program_changes_with_the_width():
    def cost(x):
        return jax.lax.associative_scan(jnp.maximum, x)[-1] + 7.0 * (x[0] > 2.0)

    found = [forcing_each(cost, np.ones(n), np.ones(LIMITS.width))[0] for n in (16, 12)]
    assert found[0].shape == found[1].shape
    np.testing.assert_array_equal([x[-2:] for x in found], [[-1.0, 1.0]] * 2)


def longest_gap(events):
    times = jnp.where(events.mask, events.times, events.horizon)
    return jnp.diff(times, prepend=0.0, append=events.horizon).max()


def looped_gap(events):
    def step(i, state):
        return jnp.maximum(state[0], events.times[i] - state[1]), events.times[i]

    gap, last = jax.lax.fori_loop(0, events.count, step, (0.0, 0.0))
    return jnp.maximum(gap, events.horizon - last)


def mean(model, payoff=identity):
    return mx.expectation(model, {}, payoff, paths=20_000, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("disaster", "latent", "chance"),
    [
        (lambda u: jnp.all(u < 0.1), dist.Uniform(np.zeros(6), 1.0), 1e-6),
        long(jnp.prod, dist.Bernoulli(np.full(6, 0.1)), 1e-6),
        long(
            lambda u: jnp.sum(u < 0.01) >= 4,
            dist.Uniform(np.zeros(8), 1.0),
            stats.binom.sf(3, 8, 0.01),
        ),
    ],
    ids=["all", "a product of draws", "four of eight"],
)
def test_a_disaster_that_needs_several_failures(disaster, latent, chance):
    losses = mx.Poisson(2.0, 1.0, EXPONENTIAL)
    model = mx.Model(losses, lambda p, e: total(p, e) + 1e7 * disaster(e.latent), latent=latent)
    assert_right(mean(model), 2 + 1e7 * chance, 0.07)


@pytest.mark.long
def test_each_demand_must_pass_six_barriers():
    demands = mx.Poisson(2.0, 1.0, dist.Uniform(np.zeros(6), 1.0).to_event(1))
    model = mx.Model(demands, lambda p, e: e.sum(1 + 1e7 * jnp.all(e.marks < 0.1, axis=1)))
    assert_right(mean(model), 22.0, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "breach",
    [
        lambda e: looped_gap(e) > 0.42,
        # The count's own tail gives no sign of a breach.
        long(lambda e: jnp.maximum(e.count / 150, longest_gap(e) / 0.42) > 1),
    ],
    ids=["in a loop", "behind a maximum"],
)
def test_a_fine_on_a_long_silence(breach):
    model = mx.Model(LINK, lambda p, e: e.count + 1e7 * breach(e))
    assert_right(mean(model), 40 + 1e7 * SILENCE, 0.01)


def test_the_first_of_many_branches_is_watched():
    def cost(u):
        return 7.0 * (u[0] < 0.01) + sum(jnp.minimum(u[1], k) for k in range(1, 120)) / 1e3

    assert forcing_each(cost, BARRIERS)[1].result.max() > 7


WAYS = {
    "maximum": (lambda e: jnp.maximum(e.count / 75.5, longest_gap(e) / 0.42), 1.0),
    "or": (lambda e: 2.0 * ((e.count > 75) | (longest_gap(e) > 0.42)), 1.0),
    "jump": (lambda e: e.count / 75.5 + 2 * (longest_gap(e) > 0.42), 1.0),
    "where": (lambda e: jnp.where(e.latent < 0.5, e.count / 75.5, longest_gap(e) / 0.42), 0.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["maximum", long("or"), long("jump"), long("where")])
def test_a_link_fails_by_overload_or_by_silence(name):
    functional, share = WAYS[name]
    model = mx.Model(LINK, lambda p, e: functional(e), latent=dist.Uniform())
    assert_right(mean(model, mx.exceeds(1.0)), share * (SILENCE + OVERLOAD), 0.03)


@pytest.mark.long
def test_each_entry_of_a_parameter_is_sampled_where_it_acts():
    shares, deductibles = np.geomspace(0.65, 1e-5, 12), np.linspace(0.5, 1.5, 12)
    shares /= shares.sum()

    def paid(params, events):
        kinds, sizes = events.marks.T
        return events.sum(jnp.maximum(sizes - params["deductibles"][kinds.astype(int)], 0.0))

    model = mx.Model(mx.Poisson(5.0, 1.0, mx.Joint(dist.Categorical(shares), EXPONENTIAL)), paid)
    result = mx.sensitivity(model, {"deductibles": deductibles}, identity, paths=20_000, seed=0)
    exact = -5 * shares * np.exp(-deductibles)
    assert_right(result["deductibles"], exact)
    assert np.all(result["deductibles"].stderr < 0.2 * np.abs(exact))


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        lambda x: jax.scipy.stats.norm.pdf(x, 0.367, 1e-7),
        lambda x: jnp.exp(-(((x - 0.367) / 1e-7) ** 2)) / (1e-7 * np.sqrt(np.pi)),
    ],
)
def test_a_narrow_gaussian_line_is_not_missed_in_silence(line):
    model = mx.Model(mx.Poisson(2.0, 1.0, dist.Uniform()), lambda p, e: e.sum(1 + line(e.marks)))
    with warnings.catch_warnings(action="ignore"):
        found = mx.expectation(model, {}, identity, paths=20_000, seed=0)
    assert not found.reliable or abs(found.value - 4.0) < 4 * found.stderr


@pytest.mark.slow
def test_a_gaussian_line_that_is_wide_or_harmless_raises_no_flag():
    def lines(params, e):
        harmless = jnp.exp(-(((e.marks - 0.367) / 1e-7) ** 2))
        return e.sum(jax.scipy.stats.norm.pdf(e.marks, 0.5, 100.0) * 250 + harmless)

    model = mx.Model(mx.Poisson(2.0, 1.0, dist.Uniform()), lines)
    found = mx.expectation(model, {}, identity, paths=20_000, seed=0)
    assert abs(found.value - 500 * stats.norm.pdf(0, 0, 100)) < 4 * found.stderr
