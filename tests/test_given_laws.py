"""Laws as people bring them: from SciPy, from data, or a number."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_right, auto, central, compound_tail, identity, total

import malliax as mx
from malliax.laws.density import log_prob
from malliax.models import MG1, CompoundPoisson

FROZEN = [
    *(stats.expon(0.5, 2), stats.gamma(2.5, loc=-1, scale=3), stats.lognorm(0.4, 1, scale=2)),
    *(stats.weibull_min(1.7, 0.3, 2), stats.pareto(9, 1, 2), stats.lomax(c=9, loc=1, scale=2)),
    *(stats.genpareto(0.1, 1, 2), stats.genpareto(-0.3, 1, 2), stats.genpareto(0, 1, 2)),
    *(stats.norm(1, 2), stats.t(9, 1, 2), stats.uniform(1, 2), stats.beta(2, 3, 1, 2)),
    *(stats.invgauss(0.6, 1, 2), stats.truncnorm(-1, 2, 1, 2), stats.truncnorm(0.5, np.inf, 1, 2)),
    *(stats.poisson(3, 1), stats.binom(7, 0.3), stats.nbinom(2.5, 0.4, loc=2), stats.geom(0.3)),
    *(stats.bernoulli(0.3), stats.chi2(3, 1, 2), stats.erlang(3, 1, 2), stats.gumbel_r(1, 2)),
    *(stats.halfnorm(1, 2), stats.invgamma(9, 1, 2), stats.laplace(1, 2), stats.logistic(1, 2)),
    *(stats.cauchy(1, 2), stats.burr12(3, 4, 1, 2), stats.fisk(9, 1, 2), stats.genextreme(0, 1, 2)),
    *(stats.genextreme(0.3, 1, 2), stats.genextreme(-0.1, 1, 2), stats.triang(0.4, 1, 2)),
    *(stats.rayleigh(1, 2), stats.loguniform(1, 9), stats.randint(-2, 9), stats.skellam(3, 2, 1)),
    stats.rv_histogram(([3, 0, 1, 5], [0, 1, 2, 4, 4.5]), density=False)(1, 2),
    stats.rv_discrete(values=([0.5, 2, 7], [0.2, 0.5, 0.3]))(),
]


def draws_of(law, paths=40_000):
    model = mx.Model(mx.Poisson(0.0, 1.0), mx.Additive(lambda p, t, x: 0.0), latent=law)
    with jax.enable_x64(True):
        return np.asarray(model.latent.sample(jax.random.key(0), (paths,)), float), model.latent


@pytest.mark.parametrize("frozen", FROZEN, ids=lambda x: x.dist.name)
def test_a_scipy_law_keeps_its_moments_cdf_and_density(frozen):
    draws, law = draws_of(frozen)
    points = frozen.ppf([0.05, 0.3, 0.6, 0.95])
    checks = [(draws <= x, frozen.cdf(x)) for x in points]
    if np.isfinite(frozen.var()):
        checks += [(draws, frozen.mean()), ((draws - frozen.mean()) ** 2, frozen.var())]
    for samples, exact in checks:
        assert abs(samples.mean() - exact) <= 4 * stats.sem(samples)
    with jax.enable_x64(True):
        density = frozen.logpdf if hasattr(frozen.dist, "pdf") else frozen.logpmf
        found = np.exp(log_prob(law, jnp.asarray(points)) - density(points))
    np.testing.assert_allclose(found, 1.0, 1e-6)


@pytest.mark.slow
def test_a_scipy_law_may_depend_on_params():
    def law(params):
        return stats.lomax(params["tail"], scale=params["scale"])

    params = {"tail": 3.0, "scale": 2.0}
    result = auto(mx.Model(lambda p: mx.Poisson(1.0, 3.0, law(p)), total), params, mx.exceeds(5.0))
    for name, value in params.items():
        exact = central(
            lambda x, name=name: compound_tail(law({**params, name: x}).cdf, 3, 5.0), value
        )
        assert_right(result[name], exact, precision=0.01)


@pytest.mark.slow
def test_one_end_of_a_truncated_law_may_depend_on_params():
    model = mx.Model(lambda p: mx.Poisson(1.0, 3.0, stats.truncnorm(p["low"], 2.0)), total)
    exact = central(lambda x: 3 * stats.truncnorm(x, 2.0).mean(), -0.5)
    assert_right(auto(model, {"low": -0.5}, identity, 20_000)["low"], exact)


@pytest.mark.slow
def test_joint_takes_scipy_laws_and_numbers():
    marks = mx.Joint(stats.geom(0.5), 2.0, stats.invgauss(0.5))
    model = mx.Model(mx.Poisson(1.0, 3.0, marks), lambda p, e: e.latent * e.sum(e.marks), latent=2)
    assert_right(mx.expectation(model, {}, identity, paths=20_000, seed=0), np.array([12, 12, 3]))


def test_ready_made_systems_take_them():
    assert MG1(0.2, stats.gamma(2, loc=0.5)).mean_waiting_time == pytest.approx(0.2 * 8.25 / 1.0)
    for law, second in ((stats.geom(0.5), 6.0), (mx.Empirical([1, 2, 2, 5]), 8.5)):
        assert CompoundPoisson(2.0, 1.0, law).cumulant(2) == pytest.approx(2 * second)


@pytest.mark.parametrize("kind", [list, np.array, pd.Series])
def test_empirical_draws_by_weight(kind):
    values, weights = [3.5, 1.0, 3.5, 8.0, 2.0, -1.0], [1, 0.2, 3, 0.01, 0, 5]
    draws = draws_of(mx.Empirical(kind(values), kind(weights)), 200_000)[0]
    found, counts = np.unique(draws, return_counts=True)
    assert found.tolist() == [-1, 1, 3.5, 8]
    assert stats.chisquare(counts, np.array([5, 0.2, 4, 0.01]) / 9.21 * len(draws)).pvalue > 1e-3


def test_the_alias_table_keeps_every_weight():
    weights = np.random.default_rng(0).pareto(1.0, 1000)
    law = mx.Empirical(np.arange(1000), weights)
    own, aliases = law._alias_table
    shares = own + np.bincount(aliases, 1 - own, 1000)
    np.testing.assert_allclose(shares / 1000, weights / weights.sum(), atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [mx.Auto(), mx.Projection()], ids=["auto", "projection"])
def test_a_smooth_empirical_law_interpolates_its_quantiles(estimator):
    data = np.sort(np.random.default_rng(0).lognormal(size=300))

    def tail(c):
        return compound_tail(lambda x: np.interp(x / c, data, np.linspace(0, 1, 300)), 8, 14.0)

    model = mx.Model(
        mx.Poisson(8.0, 1.0, mx.Empirical(data, smooth=True)), lambda p, e: p["c"] * total(p, e)
    )
    result = mx.sensitivity(
        model, {"c": 1.0}, mx.exceeds(14.0), estimator=estimator, paths=20_000, seed=0
    )
    assert_right(result["c"], central(tail, 1.0))


def test_a_million_claims_are_an_input_of_the_program(monkeypatch):
    data, sizes = np.random.default_rng(0).lognormal(size=1_000_000), []
    compile_program = jax.stages.Lowered.compile

    def measured(lowered, *options):
        sizes.append(len(lowered.as_text()))
        return compile_program(lowered, *options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", measured)
    model = mx.Model(lambda p, law=mx.Empirical(data): mx.Poisson(p["rate"], 3.0, law), total)  # noqa: B008
    assert_right(auto(model, {"rate": 1.0}, identity, 20_000)["rate"], 3 * data.mean())
    assert 0 < max(sizes) < len(data)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mx.Empirical([1.0, np.nan]), "values holds 1 NaN"),
        (lambda: mx.Empirical(pd.Series([1, None], dtype="Int64")), "values holds 1 NaN"),
        (lambda: mx.Empirical([]), "values is empty"),
        (lambda: mx.Empirical([1, 2], [1, -1]), "weights must not be negative"),
        (lambda: mx.Empirical([1, 2], [1]), "weights needs one entry"),
        (lambda: mx.Empirical(pd.Series([1, 2]), pd.Series([1, 2], [1, 0])), "index of values"),
        (lambda: mx.Poisson(1.0, 1.0, np.ones(5)), r"Empirical\(values\)"),
        (lambda: mx.Poisson(1.0, 1.0, pd.Series([1, 2])), r"Empirical\(values\)"),
        (lambda: mx.Poisson(1.0, 1.0, stats.invgauss(1e8)), "mu of at most"),
        (lambda: mx.Poisson(1.0, 1.0, stats.gamma), "a frozen scipy.stats law"),
        (lambda: mx.Poisson(1.0, 1.0, stats.beta(1, 1, scale=-1)), "out of range"),
        (lambda: mx.Poisson(np.sin, 1.0), "NonHomogeneousPoisson"),
    ],
)
def test_bad_laws_are_refused_by_name(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
