"""Comparing, combining and displaying estimates."""

import io
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import DECAY, DICKMAN, assert_right, flagged, shot_noise

import malliax as mx

WORK = shot_noise(30.0), DECAY, mx.exceeds(DICKMAN["u"][[3, 8]])
EXACT = DICKMAN["derivative"][[3, 8]]
ESTIMATORS = {
    "<b>paper</b>": mx.Malliavin(),
    "differences": mx.FiniteDifference(),
    "autodiff": mx.Pathwise(),
}


def slopes(seed, paths=20_000, params=DECAY):
    return mx.sensitivity(
        WORK[0], params, WORK[2], estimator=mx.Malliavin(), paths=paths, seed=seed
    )


@pytest.mark.parametrize("exact", [EXACT, None], ids=["against exact", "against the others"])
def test_compare(exact):
    with flagged("by 'autodiff' is not reliable"):
        comparison = mx.compare(
            *WORK, wrt="decay", estimators=ESTIMATORS, exact=exact, paths=20_000, seed=0
        )

    table = pd.DataFrame(comparison.to_records())
    assert table["estimator"].tolist() == np.repeat(list(ESTIMATORS), 2).tolist()
    assert (table["z"].abs() < 4).tolist() == table["reliable"].tolist() == [True] * 4 + [False] * 2
    np.testing.assert_allclose(table["variance_time"], table["stderr"] ** 2 * table["seconds"])
    assert_right(comparison["differences"]["decay"], EXACT)
    assert "&lt;b&gt;paper" in comparison._repr_html_()
    assert "<b>" not in comparison._repr_html_()
    figure = comparison.plot()
    assert set(ESTIMATORS) <= set(figure.axes[0].get_legend_handles_labels()[1])
    pyplot.close(figure)


def test_compare_checks_the_shape_of_exact():
    with pytest.raises(ValueError, match=r"exact needs the shape \(2,\)"):
        mx.compare(*WORK, estimators=ESTIMATORS, exact=[1.0, 2.0, 3.0], paths=10**12, seed=0)


def test_a_result_prints_its_thresholds_and_method():
    result = slopes(0)
    header, _, first, second, note = str(result).splitlines()
    assert header.split() == ["parameter", "u", "value", "stderr", "reliable"]
    assert [row.split()[1] for row in (first, second)] == ["1", "2"]
    assert note == "decay: Malliavin weight (parabola); 20,000 paths, seed 0"
    assert pd.DataFrame(result.to_records())["value"].tolist() == result["decay"].value.tolist()


def test_auto_prints_a_short_line_and_keeps_the_detail():
    result = mx.sensitivity(*WORK, paths=20_000, seed=0)
    assert len(str(result).splitlines()[-1]) <= 80
    assert "Malliavin time weight w =" in result["decay"].method


def test_an_array_parameters_index_comes_before_the_values():
    with pytest.warns(UserWarning, match="Nothing uses"):
        header = str(slopes(0, params={**DECAY, "unused": [1.0, 2.0]})).splitlines()[0]
    assert header.split() == ["parameter", "u", "index", "value", "stderr", "reliable"]


def test_combine_weights_by_paths():
    small, large = slopes(1, 10_000), slopes(2, 30_000)
    pooled = mx.combine([small, large])["decay"]
    assert (pooled.paths, pooled.seed) == (40_000, (1, 2))
    np.testing.assert_allclose(pooled.value, (small["decay"].value + 3 * large["decay"].value) / 4)
    np.testing.assert_allclose(
        pooled.stderr, np.hypot(small["decay"].stderr, 3 * large["decay"].stderr) / 4
    )


def test_combine_refuses_shared_paths_and_other_quantities():
    with pytest.raises(ValueError, match="share paths"):
        mx.combine([slopes(1), slopes(1, 5_000)])
    payoffs = enumerate([lambda x: x, lambda x: 2 * x])
    with pytest.raises(ValueError, match="differ by more than"):
        mx.combine([mx.expectation(WORK[0], DECAY, h, paths=5000, seed=n) for n, h in payoffs])
    with pytest.raises(ValueError, match=r"different values of 'decay', 0.5 and 0.501"):
        mx.combine([slopes(1), slopes(2, params={"decay": 0.501})])


def test_a_ratio_has_the_delta_methods_error_bar():
    model = mx.Model(mx.Poisson(1.0, 3.0), lambda p, e: jnp.stack([e.sum(e.times), e.count]))
    ratio = mx.expectation_ratio(model, {}, lambda f: f[0], lambda f: f[1], paths=50_000, seed=0)
    assert_right(ratio, 1.5)
    # The mean of 3 uniform times a path, each with the variance 9/12.
    assert ratio.variance == pytest.approx(0.75 / 3, rel=0.03)
    with flagged("denominator"):
        mx.expectation_ratio(model, {}, lambda f: f[0], lambda f: f[1] - 3, paths=50_000, seed=0)


def test_a_result_gives_its_baseline_a_frame_a_float_and_a_plot():
    result = mx.combine([slopes(1), slopes(2)])
    assert result.baseline.paths == 40_000
    assert_right(result.baseline, DICKMAN["probability"][[3, 8]])
    assert result.to_frame()["value"].tolist() == result["decay"].value.tolist()
    single = mx.expectation(WORK[0], DECAY, mx.exceeds(2.0), paths=1000, seed=0)
    assert float(single) == single.value
    with pytest.raises(TypeError, match=r"use its \.value"):
        float(result["decay"])
    (axes,) = result.plot().axes
    np.testing.assert_array_equal(axes.lines[0].get_xydata().T, [[1, 2], result["decay"].value])
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert band.min() == result["decay"].interval()[0].min()
    pyplot.close("all")


def test_models_and_results_pickle():
    counter = mx.models.ShotNoise(1.0, 0.5)
    varying = mx.Model(mx.NonHomogeneousPoisson(lambda t: t, 3.0), WORK[0].functional)
    for model in (counter.model, varying):
        copies = model, pickle.loads(pickle.dumps(model))
        np.testing.assert_array_equal(*(mx.sample(x, DECAY, paths=5, seed=0) for x in copies))
    result = slopes(0)
    assert repr(pickle.loads(pickle.dumps(result)).baseline) == repr(result.baseline)


@pytest.mark.parametrize("text", ["$w_2$", "$a_$", "_hidden", r"US$ 5 or $\nope", r"a\$b"])
def test_a_users_text_stays_text_in_every_plot_unless_it_is_mathematics(text):
    result = mx.Sensitivities({text: slopes(0)["decay"]})
    comparison = mx.Comparison({text: result}, {text: 1.0}, {text: EXACT})
    alone, compared = result.plot(), comparison.plot()
    shown = [figure.axes[0].yaxis.label for figure in (alone, compared)]
    shown.append(compared.axes[0].get_legend().get_texts()[0])
    assert [x.get_text().rpartition("∂")[2].partition(",")[0] for x in shown] == [text] * 3
    assert [x.get_parse_math() for x in shown] == [text == "$w_2$"] * 3
    for figure in (alone, compared):
        figure.savefig(io.BytesIO(), dpi=20)
        pyplot.close(figure)


def test_records_say_where_a_result_came_from():
    params = {"pulse": DECAY, "order": mx.Fixed(2)}
    model = mx.Model(WORK[0].process, lambda p, events: WORK[0].functional(p["pulse"], events))
    (record,) = mx.expectation(model, params, mx.exceeds(2.0), paths=1000, seed=7).to_records()
    wanted = {"params.pulse.decay": 0.5, "params.order": 2, "seed": 7, "paths": 1000}
    assert (
        record.items()
        >= (wanted | {"version": mx.__version__, "method": "plain Monte Carlo"}).items()
    )
