"""Numbers from lists, arrays, columns and frames: read rightly, or refused by name."""

import datetime
import subprocess
import sys
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from support import ROOT, assert_right, auto, flagged, identity, long, total

import malliax as mx
from malliax.laws.density import log_prob, sample
from malliax.laws.quantiles import from_tails, uniforms_in
from malliax.paths.parameters import flatten

SECONDS = [datetime.timedelta(seconds=x) for x in (1, 2, 3)]
DAYS = pd.date_range("2020-01-01", periods=3)
UNREADABLE = {
    "mask": (np.ma.masked_equal([1.0, 2, -99], -99), "masked"),
    "masked entry": ([1.0, 2.0, np.ma.masked], "masked"),
    "NumPy durations": (np.array([1, 2, "NaT"], "m8[s]"), "durations"),
    "Python durations": (SECONDS, "durations"),
    "pandas durations": (pd.Series(SECONDS), "durations"),
    "polars durations": (pl.Series(SECONDS), "durations"),
    "dates": (DAYS.to_numpy(), "dates"),
    "dates with a zone": (pd.Series(DAYS.tz_localize("UTC")), "dates"),
    "polars dates": (pl.Series([x.date() for x in DAYS]), "dates"),
    "text": (["1", "2", "3"], "text"),
    "text among numbers": (pd.Series([1, 2, "1,000"]), "text.*1,000"),
    "categories": (pd.Series(["a", "b", "a"], dtype="category"), "categories"),
    "polars categories": (pl.Series(["a", "b", "a"], dtype=pl.Categorical), "categories"),
    "NA": (pd.Series([1, 2, pd.NA], dtype=object), "missing"),
    "nullable": (pd.Series([True, False, None], dtype="boolean"), "missing"),
    "null": (pl.Series([1, 2, None]), "missing"),
    "None": ([1, 2, None], "missing"),
    "complex": ([1j, 2, 3], "real number"),
}
READERS = {
    "values": mx.Empirical,
    "weights": lambda x: mx.Empirical([1, 2, 3], x),
    "level u": mx.exceeds,
    "times": lambda x: mx.Events.from_times(x, 10.0),
    "marks": lambda x: mx.Events.from_times([1, 2, 3], 10.0, x),
    "latent": lambda x: mx.Events.from_times([1], 10.0, latent=x),
}


@pytest.mark.parametrize("kind", UNREADABLE)
def test_what_is_no_number_is_refused_by_name_wherever_it_enters(kind):
    data, word = UNREADABLE[kind]
    for name, read in READERS.items():
        with pytest.raises((TypeError, ValueError), match=f"{name}.*{word}"):
            read(data)


@pytest.mark.parametrize(
    "data",
    [
        *(pl.Series([1, 2, 4]), pl.DataFrame({"x": [1, 2, 4]}), pd.DataFrame({"x": [1, 2, 4]})),
        *(pd.Series([1, 2, 4], dtype=x) for x in (object, "category", "Int64", "Float32")),
        *(np.ma.array([1, 2, 4]), [Decimal(1), 2, 4.0], np.array([[1], [2], [4]])),
        np.array([(1,), (2,), (4,)], [("x", int)]),
    ],
)
def test_a_column_of_any_library_is_a_scalar_law(data):
    law = mx.Empirical(data, data)
    assert law.shape() == ()
    assert law.mean == pytest.approx(21 / 7)
    assert np.ravel(flatten({"x": data})[0]["x"]).tolist() == [1, 2, 4]


SCALED = mx.Model(mx.Poisson(1.0, 1.0), lambda p, e: p["rate"] * p["size"] * e.count)


@pytest.mark.parametrize("form", [dict, lambda x: pd.Series(x, dtype=object)])
@pytest.mark.parametrize(
    "entry", ["1,000", pd.NA, pd.Timedelta(1, "s"), np.timedelta64(1, "s"), DAYS[0], np.ma.masked]
)
def test_a_parameter_that_is_no_number_is_named(form, entry):
    with pytest.raises((TypeError, ValueError), match=r"params\['size'\]"):
        auto(SCALED, form({"rate": 1.0, "size": entry}), identity)


def test_text_stays_a_setting_and_explains_an_empty_wrt():
    flat, layout = flatten({"year": "2020", "rate": Decimal(2)})
    assert layout(flat) == {"year": "2020", "rate": 2.0}
    with pytest.raises(ValueError, match=r"params\['rate'\].*text"):
        auto(SCALED, {"rate": "2", "size": "1,000"}, identity)


ROWS = {"loss": [3.0, 1.0, 3.0, 1.0, 3.0], "days": [2, 5, -1, 0, 2], "open": [True] * 5}


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_the_rows_of_a_frame_are_drawn_whole(frame):
    law = mx.Empirical(frame(ROWS), [1, 2, 3, 1, 3])
    with jax.enable_x64(True):
        rows, counts = np.unique(sample(law, jax.random.key(0), (20_000,)), False, False, True, 0)
        assert rows.tolist() == [[1, 0, 1], [1, 5, 1], [3, -1, 1], [3, 2, 1]]
        np.testing.assert_allclose(np.exp(log_prob(law, rows)), [0.1, 0.2, 0.3, 0.4])
        assert log_prob(law, np.array([1.0, 2.0, 1.0])) == -np.inf
        np.testing.assert_array_equal(from_tails(law, np.array([[-0.05], [0.5]])), rows[[0, 2]])
    assert stats.chisquare(counts, [2000, 4000, 6000, 8000]).pvalue > 1e-3
    with pytest.raises(TypeError, match=r"values\['name'\].*text"):
        mx.Empirical(frame({**ROWS, "name": list("abcde")}))


@pytest.mark.long
def test_joint_takes_vector_laws_beside_scalar_ones():
    def process(params):
        pair = dist.MultivariateNormal(
            jnp.array([0.0, params["a"]]), np.array([[1, 0.5], [0.5, 1]])
        )
        rows, sizes = mx.Empirical(pd.DataFrame(ROWS)), dist.Gamma(params["b"], np.ones(2))
        return mx.Poisson(2.0, 1.0, mx.Joint(pair, stats.expon(scale=params["c"]), rows, sizes))

    def functional(params, events):
        x = events.marks.T
        return events.sum(x[0] * x[1] + x[1] * x[2] + x[3] * x[4] * x[7])

    params = {"a": 1.5, "b": 2.0, "c": 0.5}
    result = auto(mx.Model(process, functional), params, identity, 30_000)
    assert_right(result.baseline, 2 * (0.5 + 0.75 + 2.8 * 2))
    for name, exact in {"a": 1.0, "b": 5.6, "c": 3.0}.items():
        assert_right(result[name], exact)
    with jax.enable_x64(True):
        law = process(params).marks
        draws = from_tails(
            law, np.random.default_rng(0).uniform(-0.5, 0.5, (9000, uniforms_in(law)))
        )
        assert np.all(np.abs(draws.mean(0) - law.mean) <= 4 * stats.sem(draws) + 1e-12)


def event_table(size):
    """Whole losses with their rates, one of them 0, and P(the year's total > n) for each n."""
    generator = np.random.default_rng(0)
    losses = np.ceil(3 * generator.pareto(1.2, size))
    rates = generator.lognormal(0, 1.5, size) / losses**2 * (np.arange(size) != 5)
    rates *= 4 / rates.sum()
    spectrum = np.fft.rfft(np.bincount(losses.astype(int), rates, 1 << 18))
    return losses, rates, 1 - np.cumsum(np.fft.irfft(np.exp(spectrum - 4)))


def effect_on_tail(losses, tail, level):
    """The derivative of P(total > level) in each rate is the effect of one more such event."""
    left = (level - losses).astype(int)
    return np.where(left < 0, 1.0, tail[left.clip(0)]) - tail[level]


@pytest.mark.parametrize("form", ["losses", long("rows"), long("numbers")])
def test_the_gradient_in_each_rate_of_a_table_of_events(form):
    losses, rates, tail = event_table(60)
    law, loss = {
        "losses": (lambda x: mx.Empirical(losses, x), identity),
        "rows": (
            lambda x: mx.Joint(stats.expon(), mx.Empirical(np.c_[np.arange(60), losses], x)),
            lambda x: x[:, 2],
        ),
        "numbers": (lambda x: dist.Categorical(x / x.sum()), lambda x: jnp.asarray(losses)[x]),
    }[form]
    model = mx.Model(
        lambda p: mx.Poisson(p["rates"].sum(), 1.0, law(p["rates"])),
        lambda p, e: e.sum(loss(e.marks)),
    )
    result = auto(model, {"rates": pd.Series(rates)}, mx.exceeds(10), 20_000)
    assert_right(result.baseline, tail[10])
    assert_right(result["rates"], effect_on_tail(losses, tail, 10), 0.01)


@pytest.mark.slow
def test_a_score_is_flagged_for_rare_rows_but_serves_a_smooth_tilt_of_many():
    values, work = np.linspace(0, 1, 5000), {"estimator": mx.LikelihoodRatio(), "seed": 0}

    def run(weights):
        model = mx.Model(
            lambda p: mx.Poisson(2.0, 1.0, mx.Empirical(values, weights(p["x"]))), total
        )
        return mx.sensitivity(model, {"x": 0.0}, identity, paths=20_000, **work)["x"]

    assert_right(run(lambda x: jnp.exp(x * values)), 2 * values.var(), 0.1)
    with flagged("too few such events"):
        run(lambda x: 1 + x * (values == 1))


@pytest.mark.long
def test_ten_thousand_rates_fit_in_a_gigabyte():
    script = """if True:
        import pathlib, numpy as np, malliax as mx
        from test_data import *
        losses, rates, tail = event_table(10_000)
        law = lambda x: mx.Empirical(losses + 1e-7 * np.arange(10_000), x)
        model = mx.Model(lambda p: mx.Poisson(p["x"].sum(), 1.0, law(p["x"])), total)
        result = auto(model, {"x": rates}, mx.exceeds(10.5), 10_000)["x"]
        assert_right(result, effect_on_tail(losses, tail, 10), 0.02)
        # Unlike getrusage, this leaves out the memory of the process that started this one.
        status = pathlib.Path("/proc/self/status").read_text()
        assert int(status.partition("VmHWM:")[2].split()[0]) < 1e6
    """
    if sys.platform != "linux":
        pytest.skip("only Linux gives the peak memory in kilobytes")
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT / "tests")
