"""Where features cross, an estimate is right or says that it is not, and it seldom has to say so.

`make test-promise` runs every pair of features. The usual run takes the first few cases.
"""

import contextlib
import itertools
import math
import os
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from crossings import ENTRIES, LAWS, METHODS, PROCESSES, ROLES, UNITS, A, Case, covering
from hidden_parts import HIDDEN
from support import long_runs

import malliax as mx

EVERY_PAIR = bool(os.environ.get("MALLIAX_EVERY_PAIR"))
PATHS, KEYS, SHARDS = 30_000, 16, 2
METHOD = Case._fields.index("method")
# A named method may well be invalid for a case, so each other pair is also run by the default.
BY_DEFAULT = covering(["Auto"], lambda *features: True)
BY_NAME = covering([x for x in METHODS if x != "Auto"], lambda *features: METHOD in features)
# A statistic meets each other feature, and so does a search for the parameter that gives a value.
STATISTICS = [
    x._replace(target="statistic")
    for x in BY_DEFAULT
    if x.entry not in ("hessian", "differentiable")
][::4]
SEARCHES = [x._replace(entry="minimize") for x in [*BY_DEFAULT[1::5], *STATISTICS[:2]]]
OWN_METHODS = {
    "own weight": mx.Weight(lambda p, e: e.sum(e.marks - 1) / p["x"]),
    "tuned": mx.Malliavin(mx.Marks(lambda t, horizon, k=0.0: 1 + k * t), {"k": 1.0}, tune=True),
}


def as_long_run(case):
    """Each unit meets every other feature, so the units decide which runs count as long."""
    return long_runs() if case.units in ("huge", "from zero") else contextlib.nullcontext()


def through_grad(model, params, payoff, method):
    """The gradient of `differentiable`, with an error bar from several keys."""
    function = mx.differentiable(model, payoff, estimator=method, paths=PATHS // 4, params=params)
    with jax.enable_x64(True):
        slopes = [float(jax.grad(function)(params, key)["x"]) for key in range(KEYS)]
    # Student's law has wider tails than the normal one that the check assumes.
    return np.mean(slopes), 1.4 * np.std(slopes, ddof=1) / math.sqrt(KEYS)


def solved_for(case, model, params, payoff):
    """Search, from some way off, for the parameter at which the target has its true value."""
    value, width = case.truth(0)[0], A / UNITS[case.units][1]
    return mx.minimize(
        *(model, {"x": params["x"] + width / 5}, lambda p, f: p["x"]),
        constraints=[mx.Constraint(payoff, value, value)],
        bounds={"x": (params["x"] - width / 3, params["x"] + width / 3)},
        rtol=0.05,
        paths=30 * PATHS,
        seed=0,
    )


def estimate(case, target):
    """The value and its standard error. A warning or a refusal is raised."""
    (model, params), payoff, method = (
        case.model(),
        case.payoff(),
        (METHODS | OWN_METHODS)[case.method],
    )
    work, run = (model, params, payoff), {"paths": PATHS, "seed": 0}
    # Each unit meets every other feature, so one of them decides which calls name no paths.
    if case.units == "tiny" and case.entry != "compare":
        run = {"rtol": 0.05, "seed": 0}
    match case.entry:
        case "differentiable":
            return through_grad(*work, method)
        case "expectation":
            found = mx.expectation(*work, **run)
        case "hessian":
            found = mx.hessian(*work, **run)["x", "x"]
        case "minimize":
            found = solved_for(case, *work)["x"]
        case "compare":
            found = mx.compare(*work, estimators={"it": method}, **run)["it"]["x"]
        case "target":
            run |= {"paths": 20 * PATHS, "target_stderr": target, "rtol": 0.05}
            found = mx.sensitivity(*work, estimator=method, **run)["x"]
        case _:
            with ThreadPoolExecutor(2) as pool:
                run["quasi_random"] = case.entry == "quasi-random" or None
                run["executor"] = pool if case.entry == "pool" else None
                found = mx.sensitivity(*work, estimator=method, **run)["x"]
    return found.value, found.stderr


def outcome(case):
    """ "right", or what went otherwise, beginning with "wrong", "flagged" or "refused"."""
    truth, slack = case.truth({"expectation": 0, "hessian": 2}.get(case.entry, 1))
    if case.entry == "minimize":
        truth, slack = UNITS[case.units][0], case.truth(0)[1] / max(abs(truth), slack)
    try:
        with warnings.catch_warnings(), as_long_run(case):
            warnings.simplefilter("error")
            value, stderr = estimate(case, 0.1 * abs(truth) + 100 * slack)
    except mx.ReliabilityWarning as warning:
        return f"flagged: {case}: {warning}"
    except ValueError as error:
        # A refusal gives a remedy. An error of NumPy's or JAX's own would not.
        if not any(word in str(error) for word in ("Use ", "use ", "Build ")):
            raise
        return f"refused: {case}: {error}"
    if abs(value - truth) <= 4.5 * stderr + slack:
        return "right"
    return f"wrong: {case}: {value} ± {stderr} for {truth} ± {slack}"


@pytest.mark.slow
@pytest.mark.parametrize("shard", range(SHARDS))
@pytest.mark.parametrize(
    ("cases", "few", "most_unanswered"),
    [
        pytest.param(BY_DEFAULT, 6, 0.1, id="default"),
        pytest.param(BY_NAME, 2, None, id="named"),
        pytest.param(STATISTICS, 2, 0.2, id="statistics"),
        pytest.param(SEARCHES, 2, 0.2, id="searches"),
    ],
)
def test_an_estimate_is_right_or_flagged(cases, few, most_unanswered, shard):
    outcomes = [outcome(case) for case in cases[shard : None if EVERY_PAIR else few : SHARDS]]
    print(*(x for x in outcomes if x != "right"), f"of {len(outcomes)} cases", sep="\n")
    assert not [x for x in outcomes if x.startswith("wrong")]
    unanswered = [x for x in outcomes if x != "right"]
    if most_unanswered is not None:
        assert len(unanswered) <= math.ceil(most_unanswered * len(outcomes)), unanswered


@pytest.mark.slow
@pytest.mark.parametrize("case", HIDDEN if EVERY_PAIR else HIDDEN[::19], ids=str)
def test_a_hidden_part_is_right_or_flagged_at_every_entry_point(case):
    found = outcome(case)
    print(found)
    assert not found.startswith("wrong")
    assert found == "right" or case.entry in ("hessian", "differentiable")


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["differentiable", "pool", "quasi-random", "target"])
@pytest.mark.parametrize("method", OWN_METHODS)
def test_own_weights_and_families_at_other_entry_points(entry, method):
    case = Case("Poisson", "exponential", "scale", "mean", "common", "plain", method, entry)
    assert outcome(case) == "right"


def test_the_cases_hold_every_pair():
    found = {(case.role, case.entry, case.process, case.law) for case in BY_DEFAULT}
    assert {x[:2] for x in found} == set(itertools.product(ROLES, ENTRIES))
    assert {x[2:] for x in found} == set(itertools.product(PROCESSES, LAWS))


def test_the_true_values_agree_with_a_closed_form():
    case = Case("Poisson", "exponential", "scale", "mean", "common", "plain", "Auto", "hessian")
    assert case.truth(1)[0] == pytest.approx(4.0, rel=1e-4)
    # The mean count of this Hawkes process, from its linear equation.
    count = 2.0 * (2.0 / 1.2 * 2.0 + 0.8 / 1.2**2 * np.expm1(-1.2 * 2.0))
    assert case._replace(process="Hawkes").truth(0)[0] == pytest.approx(0.6 * count, rel=1e-4)
