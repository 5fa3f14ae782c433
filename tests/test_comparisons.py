"""Estimators side by side: common paths, ratios of variances, disagreements and convergence."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib import pyplot
from support import flagged, identity

import malliax as mx

# F is a Poisson count N of mean 4. The samples are N (N / 4 − 1), and the same less 2 (N / 4 − 1).
WORK = mx.Model(lambda p: mx.Poisson(p["rate"], 1.0), lambda p, e: e.count), {"rate": 4.0}, identity
VARIANCES = np.array([8.25, 4.25])


class Score(mx.Estimator):
    handles_law = True

    def __init__(self, centre=0.0, factor=1.0):
        self.centre, self.factor = centre, factor

    def sample(self, model, params, payoff, events, *, wrt, key):
        return self.factor * (events.count - self.centre) * (events.count / 4 - 1)


RIVALS = {"score": mx.LikelihoodRatio(), "centred": Score(2.0)}


def test_paths_are_common_whatever_the_order_and_the_executor():
    run = {"paths": 20_000, "seed": 0, "reference": "score"}
    forward = mx.compare(*WORK, estimators=RIVALS | {"same": Score()}, **run)
    with ThreadPoolExecutor(2) as pool:
        turned = dict(reversed((RIVALS | {"same": Score()}).items()))
        backward = mx.compare(*WORK, estimators=turned, executor=pool, **run)
    first, second = (x.to_frame().set_index("estimator").sort_index() for x in (forward, backward))
    columns = ["value", "variance_stderr", "variance_ratio", "variance_ratio_stderr", "z"]
    np.testing.assert_allclose(first[columns], second[columns], atol=1e-12)
    assert first["value"]["same"] == pytest.approx(first["value"]["score"])
    assert first["variance_ratio_stderr"]["same"] < 1e-12


def test_variances_and_their_ratio_are_covered():
    runs = [
        mx.compare(*WORK, estimators=RIVALS, reference="score", paths=16_000, seed=n).to_records()
        for n in range(150)
    ]
    ratio = VARIANCES[1] / VARIANCES[0]
    for z in (
        [(x["variance_ratio"] - ratio) / x["variance_ratio_stderr"] for _, x in runs],
        [(x["variance"] - VARIANCES[0]) / x["variance_stderr"] for x, _ in runs],
    ):
        assert 0.9 < np.mean(np.abs(z) < 1.96) < 0.99


@pytest.mark.parametrize("exact", [1.0, None])
def test_only_the_estimator_that_disagrees_is_flagged(exact):
    estimators = {"score": mx.LikelihoodRatio(), "large": Score(factor=1.15)}
    with flagged("by 'large' is not reliable. It lies .* standard errors from"):
        found = mx.compare(*WORK, estimators=estimators, exact=exact, paths=20_000, seed=0)
    assert [x["reliable"] for x in found.to_records()] == [True, False]


def test_labels_may_be_numbers():
    estimators = dict(enumerate(RIVALS.values()))
    found = mx.compare(*WORK, estimators=estimators, reference=0, paths=5000, seed=0)
    ratios = found.to_frame()["variance_ratio"].tolist()
    assert ratios == pytest.approx(VARIANCES / VARIANCES[0], abs=0.05)


def test_a_reference_must_be_a_label_and_needs_a_payoff():
    with pytest.raises(ValueError, match="reference must be one of"):
        mx.compare(*WORK, estimators=RIVALS, reference="paper")
    with pytest.raises(ValueError, match="reference needs a payoff"):
        mx.compare(*WORK[:2], mx.Quantile(0.5), estimators=RIVALS, reference="score")


@pytest.mark.parametrize("exact", [1.0, None])
def test_convergence_gives_the_actual_and_the_claimed_error(exact):
    run = {"paths": [500, 8000], "repeats": 50, "seed": 0}
    found = mx.convergence(*WORK, estimators=RIVALS, exact=exact, **run)
    table, errors = found.to_frame(), np.sqrt(np.outer(VARIANCES, [1 / 500, 1 / 8000]).ravel())
    np.testing.assert_allclose(table["claimed_error"], errors, rtol=0.1)
    np.testing.assert_allclose(table["actual_error"], errors, rtol=0.35)
    assert "8000" in str(found)


def test_plots_take_axes_and_differ_in_more_than_colour():
    figure, (first, second, third) = pyplot.subplots(3)
    found = mx.compare(*WORK, estimators=RIVALS, exact=1.0, paths=5000, seed=0)
    assert found.plot(ax=first) is found["score"].plot(ax=second) is figure
    points = [x.lines[0] for x in first.containers]
    assert len({x.get_marker() for x in points}) == 2
    assert points[0].get_ydata() == pytest.approx(found["score"]["rate"].value - 1)
    mx.convergence(*WORK, estimators=RIVALS, paths=[500, 900], repeats=2, seed=0).plot(ax=third)
    assert third.get_xscale() == "log"
    with pytest.raises(ValueError, match="ax must hold 1 or 2 axes"):
        found.plot(ax=figure.axes)
    pyplot.close("all")
