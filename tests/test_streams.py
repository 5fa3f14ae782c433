"""Several independent streams on one horizon."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats
from support import assert_right, central, compound_tail, identity, long, total

import malliax as mx

HORIZON = 2.0
LINES = {"motor": 3.0, "fire": 0.5, "size": 2.0}


def lines(p):
    return mx.Streams(
        {
            "motor": mx.Poisson(p["motor"], HORIZON, dist.Exponential(1.0)),
            "fire": mx.Poisson(p["fire"], HORIZON, dist.Exponential(1 / p["size"])),
        }
    )


def lines_tail(level, motor=3.0, fire=0.5, size=2.0):
    def cdf(x):
        return (motor * stats.expon.cdf(x) + fire * stats.expon.cdf(x / size)) / (motor + fire)

    return compound_tail(cdf, (motor + fire) * HORIZON, level, step=4e-3, size=1 << 16)


@pytest.mark.slow
@pytest.mark.parametrize("level", [12.0, long(50.0)])
def test_two_lines_of_business(level):
    result = mx.sensitivity(mx.Model(lines, total), LINES, mx.exceeds(level), paths=60_000, seed=0)
    assert_right(result.baseline, lines_tail(level))
    for name, value in LINES.items():
        exact = central(lambda x, name=name: lines_tail(level, **{name: x}), value, 0.005)
        assert_right(result[name], exact, precision=0.1)
        assert result[name].unbiased


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator", [mx.AddOnePoint(), mx.FiniteDifference(0.1, scheme="forward")]
)
def test_a_stream_whose_rate_is_zero(estimator):
    work = mx.Model(lines, total), {**LINES, "fire": 0.0}, identity
    result = mx.sensitivity(*work, wrt="fire", estimator=estimator, paths=50_000, seed=0)
    assert_right(result["fire"], HORIZON * 2.0)


def every_process(p):
    def births(state, time):
        return [p["rate"], state[0]]

    return mx.Streams(
        {
            "plain": mx.Poisson(p["rate"], HORIZON, dist.Categorical(np.array([0.5, 0.5]))),
            "varying": mx.NonHomogeneousPoisson(lambda t: p["rate"] * t, HORIZON),
            "telegraph": mx.TelegraphPoisson(p["rate"], 0.5, 1.0, HORIZON),
            "Hawkes": mx.Hawkes(p["rate"], 1.0, 2.0, HORIZON, lambda t: dist.Uniform(t, t + 1)),
            "mixed": mx.MixedPoisson(dist.Gamma(2.0, 2 / p["rate"]), HORIZON),
            "jump": mx.JumpProcess(births, [[1], [-1]], [0], HORIZON),
        }
    )


@pytest.mark.long
@pytest.mark.parametrize("estimator", [mx.Auto(), mx.FiniteDifference(0.2)], ids=["auto", "steps"])
def test_each_stream_has_its_own_law(estimator):
    def counts(params, events):
        each = [events[name].count for name in ("plain", "varying", "telegraph", "Hawkes", "mixed")]
        return jnp.stack([*each, events["jump"].state_at(HORIZON)[0]])

    model, fading = mx.Model(every_process, counts), 1 - np.exp(-HORIZON)
    result = mx.sensitivity(
        model, {"rate": 1.5}, identity, estimator=estimator, paths=40_000, seed=0
    )
    slopes = np.array([HORIZON, HORIZON**2 / 2, HORIZON, 2 * HORIZON - fading, HORIZON, fading])
    assert_right(result.baseline, 1.5 * slopes)
    assert_right(result["rate"], slopes)


@pytest.mark.slow
def test_the_merged_path_holds_the_streams():
    names = "plain", "varying", "telegraph", "Hawkes", "mixed", "jump"
    model = mx.Model(every_process, lambda params, events: events.count)
    for path in mx.sample_events(model, {"rate": 1.5}, paths=10, seed=0):
        assert np.all(np.diff(path.times) >= 0)
        assert path.mask[: path.count].all()
        for kind, name in enumerate(names):
            own, slots = path[name], path.mask & (path.kinds == kind)
            np.testing.assert_array_equal(own.times[: own.count], path.times[slots])
            np.testing.assert_allclose(own.marks[: own.count], path.marks[slots])
        assert path["plain"].marks.dtype.kind == "i"


@pytest.mark.long
def test_a_weight_along_the_times_adds_events_of_every_kind():
    def pulses(params, events):
        return events.sum((1 + events.kinds) * jnp.exp(-params["decay"] * (HORIZON - events.times)))

    def mean(decay):
        def term(t):
            return sum(
                rate * np.expm1(-size * np.exp(-decay * t)) for rate, size in ((1, 1), (0.3, 2))
            )

        return np.exp(integrate.quad(term, 0, HORIZON)[0])

    model = mx.Model(
        mx.Streams({"a": mx.Poisson(1.0, HORIZON), "b": mx.Poisson(0.3, HORIZON)}), pulses
    )
    weight = mx.Malliavin(lambda t, horizon: 1 + 0 * t)
    result = mx.sensitivity(
        model, {"decay": 0.5}, lambda x: jnp.exp(-x), estimator=weight, paths=50_000, seed=0
    )
    assert_right(result["decay"], central(mean, 0.5))


@pytest.mark.slow
def test_marks_of_different_shapes_belong_to_their_streams_alone():
    pairs = mx.Poisson(1.0, HORIZON, dist.Normal(np.array([1.0, 2.0]), 1.0))
    process = mx.Streams(
        {"pairs": pairs, "singles": mx.Poisson(1.0, HORIZON, dist.Exponential(0.5))}
    )

    def both(params, events):
        return jnp.append(total(params, events["pairs"]), total(params, events["singles"]))

    result = mx.expectation(mx.Model(process, both), {}, identity, paths=10_000, seed=0)
    assert_right(result, HORIZON * np.array([1.0, 2.0, 2.0]))
    with pytest.raises(TypeError, match="marks have different shapes"):
        mx.sample(mx.Model(process, total), {}, paths=9, seed=0)


def test_bad_streams_are_refused():
    with pytest.raises(ValueError, match="same horizon"):
        mx.Streams({"a": mx.Poisson(1.0, 1.0), "b": mx.Poisson(1.0, 2.0)})
    for streams in ({}, [mx.Poisson(1.0, 1.0)], {"a": 1.0}):
        with pytest.raises(TypeError, match="streams must"):
            mx.Streams(streams)
    with pytest.raises(ValueError, match=r"names no stream: the streams are \['motor', 'fire'\]"):
        mx.sample(mx.Model(lines, lambda p, events: events["theft"].count), LINES, paths=9, seed=0)
