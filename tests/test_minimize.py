"""Optima against closed forms, and each way in which a search can fail."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import malliax as mx
from benchmarks.optimum_models import DECISIONS
from malliax.api.estimators.remembering import Remembering
from malliax.api.optimisation.evaluation import Evaluator

UNIT = dist.Exponential(1.0)
DEMAND = DECISIONS["Newsvendor"].model
COUNT = mx.Model(lambda p: mx.Poisson(p["rate"], 1.0), lambda p, events: events.count)
UNIFORM = mx.Model(mx.Poisson(1.0, 1.0), lambda p, e: e.latent, latent=dist.Uniform(0.0, 1.0))
COUNTS = np.arange(1, 200)


def tail(level, rate=10.0):
    """P(D > level) for a Poisson sum D of unit exponentials."""
    return stats.poisson.pmf(COUNTS, rate) @ stats.gamma.sf(level, COUNTS)


def density(level, rate=10.0):
    return stats.poisson.pmf(COUNTS, rate) @ stats.gamma.pdf(level, COUNTS)


def quantile(above):
    return optimize.brentq(lambda x: np.log(tail(x) / above), 1.0, 80.0)


def newsvendor(params, demand):
    return jnp.maximum(params["x"] - demand, 9 * (demand - params["x"]))


def the_x(params, f):
    return params["x"]


def poisson_counts(params):
    return dist.Poisson(params["x"]).to_event(1)


def assert_found(found, truth, name="x", rtol=0.01):
    assert found.reliable, found.warnings
    known, estimate = np.isfinite(truth), found[name]
    assert np.all((np.abs(estimate.value - truth) <= 4 * estimate.stderr)[known]), found
    assert np.all(estimate.stderr <= rtol * np.abs(estimate.value).max()), found


def flagged(words, *args, **kwargs):
    with pytest.warns(mx.ReliabilityWarning, match=words):
        found = mx.minimize(*args, seed=0, **kwargs)
    assert not found.reliable
    return found


@pytest.mark.parametrize("start", [8.0, 0.0, 1e-3, 5000.0, -20.0])
def test_the_newsvendor_from_any_start(start):
    found = mx.minimize(DEMAND, {"x": start}, newsvendor, seed=1)
    assert_found(found, quantile(0.1))
    assert found.params == {"x": found["x"].value}
    assert found.covariance == pytest.approx(found["x"].stderr ** 2)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_units_do_not_matter(unit):
    def cost(params, demand):
        return newsvendor({"x": params["x"] / unit}, demand) / unit

    assert_found(mx.minimize(DEMAND, {"x": 8 * unit}, cost, seed=2), unit * quantile(0.1))


@pytest.mark.parametrize(
    "name",
    [
        "Premium",
        pytest.param("Retention", marks=pytest.mark.slow),
        *(
            pytest.param(x, marks=pytest.mark.long)
            for x in ("Twenty stores", "Twelve shifts", "Gene rates")
        ),
    ],
)
def test_known_optima(name):
    assert_found(DECISIONS[name].solve(seed=0), DECISIONS[name].best)


@pytest.mark.slow
@pytest.mark.parametrize(("chance", "start"), [(1e-6, 12.0), (0.05, 0.01), (0.05, 200.0)])
def test_a_chance_constraint_and_its_shadow_price(chance, start):
    model = mx.Model(DEMAND.process, lambda p, events: events.sum(events.marks) - p["x"])
    rare = mx.Constraint(mx.exceeds(0.0), high=chance)
    found = mx.minimize(model, {"x": start}, the_x, constraints=[rare], seed=0)
    assert_found(found, best := quantile(chance))
    assert abs(found.multipliers[0] + 1 / density(best)) < 4 * found.multiplier_stderrs[0]
    assert found.constraints[0].value == pytest.approx(chance, rel=1e-4)
    assert abs(found.objective.value - best) < 4 * found.objective.stderr


def test_a_lower_bound_has_a_positive_shadow_price_and_a_slack_one_has_none():
    served = mx.Constraint(lambda p, demand: jnp.minimum(demand, p["x"]), low=9.5)
    slack = mx.Constraint(the_x, high=100.0)
    found = mx.minimize(DEMAND, {"x": 30.0}, the_x, constraints=[slack, served], seed=0)
    levels = np.linspace(0, 30, 3001)
    sales = np.cumsum([tail(x + 0.005) for x in levels]) * 0.01
    assert_found(found, best := np.interp(9.5, sales, levels + 0.01))
    assert found.multipliers[0] == 0
    assert abs(found.multipliers[1] - 1 / tail(best)) < 4 * found.multiplier_stderrs[1]


def test_an_equation_among_the_parameters():
    def cost(params, demand):
        return jnp.sum((params["x"] - demand * np.array([1.0, 2.0, 3.0])) ** 2)

    total = mx.Constraint(lambda p, f: p["x"].sum(), low=30.0, high=30.0)
    found = mx.minimize(DEMAND, {"x": np.ones(3)}, cost, constraints=[total], seed=0)
    assert_found(found, np.array([0.0, 10.0, 20.0]))
    assert found.params["x"].sum() == pytest.approx(30.0)
    assert abs(found.multipliers[0] + 20.0) < 4 * found.multiplier_stderrs[0]


def test_a_parameter_at_its_bound_is_shown_as_such():
    found = mx.minimize(DEMAND, {"x": 1.0}, newsvendor, bounds={"x": (2, 12)}, seed=0)
    assert found.reliable
    assert (found["x"].value, found["x"].stderr, found.at_bound["x"]) == (12.0, 0.0, 1)
    assert "at upper bound" in str(found)


def test_a_bound_within_the_noise_of_the_optimum_leaves_an_error_bar():
    bounds = {"x": (0, quantile(0.1) + 0.01)}
    for seed in range(6):
        found = mx.minimize(DEMAND, {"x": 8.0}, newsvendor, bounds=bounds, seed=seed)
        assert_found(found, quantile(0.1))


def test_an_optimum_at_a_kink():
    whole = mx.Model(mx.Poisson(10.0, 1.0), lambda p, events: events.count)
    assert_found(mx.minimize(whole, {"x": 7.3}, newsvendor, seed=0), stats.poisson.ppf(0.9, 10))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_an_optimum_at_one_of_few_data(seed):
    data = np.random.default_rng(1).lognormal(3.0, 0.7, 45)
    observed = mx.Model(mx.Poisson(1.0, 1.0), lambda p, e: e.latent, latent=mx.Empirical(data))
    assert_found(mx.minimize(observed, {"x": 8.0}, newsvendor, seed=seed), np.sort(data)[40])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_an_optimum_just_past_a_gap_in_the_density(seed):
    """Demand is uniform on (10, 12) with the chance 0.895, and else uniform on (20, 22)."""

    def demand(params, events):
        return jnp.interp(events.latent, np.array([0, 0.895, 0.895, 1]), np.array([10, 12, 20, 22]))

    lumpy = mx.Model(mx.Poisson(1.0, 1.0), demand, latent=dist.Uniform(0.0, 1.0))
    assert_found(mx.minimize(lumpy, {"x": 8.0}, newsvendor, seed=seed), 20 + 0.01 / 0.105)


@pytest.mark.slow
def test_an_optimum_beside_a_gap_that_is_as_narrow_as_its_error_bar():
    """Demand is uniform, except that it skips 0.4 just below its 90% quantile."""

    def cost(params, u):
        return newsvendor(params, 10 + 10 * u + 0.4 * (u > 0.897))

    for seed in range(10):
        assert_found(mx.minimize(UNIFORM, {"x": 8.0}, cost, seed=seed), 19.4)


@pytest.mark.slow
def test_a_narrow_valley_is_not_taken_for_a_ridge():
    """The least absolute deviations of a regression, whose regressors have the correlation 0.9."""
    best, root = np.linspace(1, 3, 5), np.linalg.cholesky(0.9 + 0.1 * np.eye(5))
    normals = dist.Normal(np.zeros(6), 1.0).to_event(1)
    data = mx.Model(mx.Poisson(1.0, 1.0), lambda p, e: e.latent, latent=normals)

    def deviation(params, z):
        return jnp.abs((root @ z[:5]) @ (params["x"] - best) + z[5])

    assert_found(mx.minimize(data, {"x": np.full(5, 0.3)}, deviation, seed=0), best)


@pytest.mark.slow
def test_a_large_penalty_on_a_rare_event():
    found = mx.minimize(DEMAND, {"x": 10.0}, lambda p, d: p["x"] + 1e6 * (d > p["x"]), seed=0)
    assert_found(found, optimize.brentq(lambda x: 1e6 * density(x) - 1, 20.0, 60.0))


def test_a_start_at_a_maximum_is_left():
    work = COUNT, {"rate": 10.0, "x": 0.0}, lambda p, count: (p["x"] ** 2 - count) ** 2
    found = mx.minimize(*work, wrt="x", bounds={"x": (-9, 9)}, seed=0)
    assert_found(found, np.copysign(np.sqrt(10), found["x"].value))


@pytest.mark.slow
def test_many_rates_whose_noise_does_not_cancel_in_a_secant():
    """For a Poisson count N with the mean x, E(N − c)² is least at x = c − 1/2."""
    counts = mx.Model(mx.Poisson(1.0, 1.0), lambda p, e: e.latent, latent=poisson_counts)
    best, scores = np.linspace(3, 8, 10), []
    for seed in range(10):
        work = counts, {"x": np.full(10, 6.0)}, lambda n: jnp.sum((n - best - 0.5) ** 2)
        found = mx.minimize(*work, seed=seed)
        assert found.reliable
        scores.append((found["x"].value - best) / found["x"].stderr)
    # The root mean square of 100 standard normal scores lies in this range 999 times in 1,000.
    assert 0.77 < np.sqrt(np.mean(np.square(scores))) < 1.24


def test_a_rate_from_a_variance():
    misfit = mx.Statistic(lambda variance: (variance - 7.0) ** 2, mx.Variance())
    assert_found(mx.minimize(COUNT, {"rate": 2.0}, misfit, seed=0), 7.0, "rate")


@pytest.mark.slow
def test_the_least_shortfall():
    """A share x goes to one of two independent risks. By symmetry, half is best."""
    two = mx.Poisson(3.0, 1.0, mx.Joint(UNIT, dist.Bernoulli(0.5)))

    def loss(params, events):
        size, side = events.marks.T
        return events.sum(size * jnp.where(side > 0, params["x"], 1 - params["x"]))

    work = mx.Model(two, loss), {"x": 0.9}, mx.Shortfall(0.8)
    assert_found(mx.minimize(*work, bounds={"x": (0, 1)}, seed=0), 0.5)


@pytest.mark.long
def test_the_cheapest_server_in_the_long_run():
    def waits(params, events):
        def arrive(state, event):
            free_at, late = state
            start = jnp.maximum(free_at, event.time)
            return start + event.mark / params["x"], late + (start - event.time > 5)

        return {"late": events.fold(arrive, (0.0, 0))[1], "all": events.count}

    queue = mx.Model(mx.Renewal(dist.Gamma(2.0, 2.0), mx.LongRun(), UNIT), waits)
    late = mx.Constraint(mx.Ratio(lambda f: f["late"], lambda f: f["all"]), high=0.05)
    work = queue, {"x": 2.0}, the_x
    assert_found(mx.minimize(*work, constraints=[late], bounds={"x": (1.05, 4)}, seed=0), 1.39573)


@pytest.mark.long
def test_intervals_cover():
    found = [mx.minimize(DEMAND, {"x": 8.0}, newsvendor, seed=n)["x"] for n in range(60)]
    scores = np.array([(x.value - quantile(0.1)) / x.stderr for x in found])
    # The root mean square of 60 standard normal scores lies in this range 999 times in 1,000.
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.31


def test_an_infeasible_problem_gives_the_least_violation():
    with pytest.warns(mx.ReliabilityWarning, match="infeasible"):
        found = DECISIONS["Out of reach"].solve(seed=0)
    assert found.params == {"x": 1.2}
    assert found.constraints[0].value > 0.1
    assert "violated" in str(found)


def test_contradictory_constraints_are_infeasible():
    both = [mx.Constraint(the_x, high=5.0), mx.Constraint(lambda p, d: p["x"] - d, low=0.0)]
    found = flagged("infeasible", DEMAND, {"x": 1.0}, newsvendor, constraints=both)
    assert 5.0 < found.params["x"] < 10.0


def test_a_start_at_which_a_constraint_is_flat():
    """The mean of min(U, x) is x − x²/2 for a uniform U, until x passes 1."""
    paid = mx.Constraint(lambda p, u: jnp.minimum(u, p["x"]), low=0.375, high=0.375)
    found = mx.minimize(
        UNIFORM, {"x": 2.0}, the_x, constraints=[paid], bounds={"x": (0.1, 3)}, seed=0
    )
    assert_found(found, 0.5)


def test_an_unbounded_problem_says_so():
    flagged("unbounded.*'x'", DEMAND, {"x": 1.0}, lambda p, demand: -p["x"] * demand)


@pytest.mark.parametrize(
    "stock", [lambda p: p["x"], lambda p: p["x"] + p["y"], lambda p: p["x"] * p["y"]]
)
def test_a_flat_direction_says_so(stock):
    def cost(params, demand):
        return (stock(params) - demand) ** 2

    flagged("flat.*'y'", DEMAND, {"x": 2.0, "y": 3.0}, cost)


def test_a_budget_that_runs_out_says_so_and_is_kept():
    found = flagged("budget ran out", DEMAND, {"x": 8.0}, newsvendor, rtol=1e-4, paths=50_000)
    assert found.paths <= 50_000
    assert abs(found["x"].value - quantile(0.1)) < 4 * found["x"].stderr < 2


@pytest.mark.slow
def test_a_gradient_that_cannot_be_trusted_says_so():
    wild = mx.Model(mx.Poisson(2.0, 1.0, dist.Pareto(1.0, 1.1)), DEMAND.functional)
    flagged("cannot be trusted", wild, {"x": 1.0}, lambda p, d: p["x"] * d + 1 / p["x"], paths=3e5)


def test_a_short_run_of_a_search_keeps_a_method_that_is_heavy_tailed_by_chance():
    claims = mx.Model(lambda p: mx.Poisson(p["x"], 1.0, dist.LogNormal(0, 1.0)), DEMAND.functional)
    work = claims, {"x": 40.0}, jnp.square
    with pytest.warns(mx.ReliabilityWarning, match="heavy-tailed"):
        runs = [mx.sensitivity(*work, estimator=Remembering(), paths=200, seed=n) for n in range(5)]
    assert all(x["x"].unbiased for x in runs)


def test_an_interrupt_returns_what_was_found(monkeypatch):
    evaluate = Evaluator.__call__

    def interrupted(self, *args):
        if self.seeds >= 2:
            raise KeyboardInterrupt
        return evaluate(self, *args)

    monkeypatch.setattr(Evaluator, "__call__", interrupted)
    found = flagged("interrupted", DEMAND, {"x": 8.0}, newsvendor)
    assert found.params["x"] > 8.0


def test_params_keep_their_form_and_an_executor_changes_nothing():
    @dataclasses.dataclass
    class Shop:
        stock: float
        penalty: float
        name: str

    def cost(shop, demand):
        return jnp.maximum(shop.stock - demand, shop.penalty * (demand - shop.stock))

    work = DEMAND, Shop(8.0, 9.0, "corner"), cost
    found = mx.minimize(*work, wrt="stock", seed=3)
    assert found.params == Shop(found["stock"].value, 9.0, "corner")
    with ThreadPoolExecutor(2) as pool:
        again = mx.minimize(*work, wrt="stock", seed=3, executor=pool)
    assert again["stock"].value == pytest.approx(found["stock"].value, rel=1e-6)


def test_the_table_and_the_plot():
    found = DECISIONS["Premium"].solve(seed=0)
    frame = found.to_frame()
    assert list(frame["quantity"]) == ["x", "objective", "constraint 0"]
    assert frame["multiplier"][2] == found.multipliers[0] < 0
    assert frame["state"][2] == "active"
    curve = found.plot().axes[1].lines[0].get_ydata()
    assert curve[0] == 1.2
    assert curve[-1] == found["x"].value


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"objective": mx.exceeds([1.0, 2.0])}, "objective must give one number"),
        ({"objective": {"a": newsvendor}}, "objective must give one number"),
        ({"objective": the_x}, "depends on F"),
        ({"objective": 3}, "objective must be a function"),
        ({"constraints": [{"type": "ineq"}]}, "constraints must be a list"),
        ({"constraints": [mx.Constraint(the_x, high=[1, 2])]}, r"constraints\[0\] needs numbers"),
        ({"bounds": [(0, 1)]}, "bounds must be a dict"),
        ({"bounds": {"y": (0, 1)}}, "bounds names 'y'"),
        ({"bounds": {"x": 3}}, "must be a pair"),
        ({"bounds": {"x": (3, 1)}}, "low ≤ high"),
        ({"bounds": {"x": (3, 3)}}, "leaves no room"),
        ({"rtol": 2}, "rtol must lie"),
    ],
)
def test_bad_input_is_refused(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mx.minimize(DEMAND, {"x": 8.0}, **{"objective": newsvendor} | changes)


def test_a_constraint_needs_a_bound():
    with pytest.raises(ValueError, match="needs low=, high= or both"):
        mx.Constraint(the_x)
