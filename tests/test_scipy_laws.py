"""Any law of SciPy's, against its own distribution function."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import special, stats
from scipy.stats._distr_params import distcont, distdiscrete
from support import assert_right, auto, central, compound_tail, identity, long, total

import malliax as mx
from malliax.laws.density import log_prob
from malliax.laws.given import as_law
from malliax.laws.quantiles import from_tails, signed_tails
from malliax.models import CompoundPoisson

# One of each kind: a kink, poles at the ends and inside, a loose support, a power tail, a lattice.
SAMPLE = {"triang", "arcsine", "dweibull", "pearson3", "levy_l", "zipf", "skellam", "randint"}
# Its density is periodic on the whole line, and so is no law there.
REFUSED = {"vonmises"}
FAMILIES = [
    (name, shapes) if name in SAMPLE else long(name, shapes)
    for name, shapes in distcont + distdiscrete
    if isinstance(name, str) and name not in REFUSED
]
CHANCES = np.array([1e-4, 0.013, 0.21, 0.503, 0.77, 0.991, 1 - 1e-4])
new_interface = pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy 1.15")


def quantiles(law, tails):
    with jax.enable_x64(True):
        return np.asarray(jax.jit(partial(from_tails, as_law("marks", law)))(tails[:, None]))


def assert_inverts(law, cdf, is_discrete):
    x = quantiles(law, signed_tails(CHANCES))
    if is_discrete:
        assert np.all((cdf(x - 1) < CHANCES + 1e-9) & (cdf(x) > CHANCES - 1e-9))
    else:
        # A falling map of a simpler law, as for invgamma, swaps the two tails.
        np.testing.assert_allclose(cdf(x), CHANCES if x[0] < x[-1] else 1 - CHANCES, 0, 2e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize(("name", "shapes"), FAMILIES)
def test_every_family_inverts_its_own_cdf(name, shapes):
    frozen = getattr(stats, name)(*shapes)
    assert_inverts(frozen, frozen.cdf, not hasattr(frozen.dist, "pdf"))


@pytest.mark.parametrize(
    "frozen",
    [
        stats.rayleigh(0, 1e-9),
        stats.invweibull(0.7),
        stats.hypsecant(5, 1e6),
        stats.gengamma(0.3, 2),
    ],
    ids=lambda x: x.dist.name,
)
def test_a_table_keeps_its_relative_accuracy_in_both_tails(frozen):
    tails = np.geomspace(1e-90, 0.4, 300)
    below, above = np.split(x := quantiles(frozen, np.append(-tails, tails)), 2)
    kept = below > 1e-140 if frozen.support()[0] == 0 else slice(None)
    np.testing.assert_allclose(frozen.cdf(below)[kept], tails[kept], 1e-6)
    np.testing.assert_allclose(frozen.sf(above), tails, 1e-6)
    with jax.enable_x64(True):
        np.testing.assert_allclose(log_prob(as_law("marks", frozen), x), frozen.logpdf(x), 0, 2e-6)


@pytest.mark.slow
def test_a_power_tail_of_whole_numbers_is_not_cut():
    tails = np.geomspace(1e-16, 1e-11, 9)
    x = quantiles(stats.zipf(2.5), tails)
    np.testing.assert_allclose(special.zeta(2.5, x + 1.0) / special.zeta(2.5), tails, 1e-6)


@pytest.mark.slow
@new_interface
def test_the_new_interface():
    gamma = stats.make_distribution(stats.gamma)(a=2.5)
    for law in (
        stats.Normal(),
        stats.Uniform(a=1, b=3),
        3 - 2 * gamma,
        stats.truncate(gamma, 1, 4),
    ):
        assert_inverts(law, law.cdf, False)
    if hasattr(stats, "Binomial"):
        assert_inverts(law := stats.Binomial(n=20, p=0.3), law.cdf, True)
    mixture = stats.Mixture([stats.Normal(mu=50, sigma=1e-3), gamma], weights=[0.2, 0.8])
    model = mx.Model(mx.Poisson(1.0, 1.0, mixture), total)
    assert_right(mx.expectation(model, {}, identity, paths=20_000, seed=0), 12.0)


def test_vector_laws():
    spread = np.array([[2.0, -1.0], [-1.0, 1.0]])
    for frozen in (
        *(stats.multivariate_normal([1, 2], spread), stats.multivariate_t([1, 2], spread, 5)),
        *(stats.dirichlet([1, 2, 3]), stats.multinomial(5, [0.25, 0.75])),
    ):
        law, x = as_law("marks", frozen), frozen.rvs(3, random_state=0)
        exact = [(frozen.logpmf if law.is_discrete else frozen.logpdf)(row) for row in x]
        with jax.enable_x64(True):
            np.testing.assert_allclose(log_prob(law, x), exact, 1e-9)


class Steps(stats.rv_continuous):
    """A density that jumps at `edge`, and has a gap from 2 to 2.5."""

    edge = 1.0

    def _pdf(self, x):
        return np.select(
            [x < self.edge, x < 2, x > 2.5], [0.2 / self.edge, 0.5 / (2 - self.edge), 0.6]
        )

    def _cdf(self, x):
        return np.interp(x, [0, self.edge, 2, 2.5, 3], [0, 0.2, 0.7, 0.7, 1])


def test_a_users_class_is_known_by_its_density_and_not_its_name():
    first, second = Steps(a=0, b=3, name="gamma"), Steps(a=0, b=3, name="gamma")
    second.edge = 1.5
    for law in (first, second):
        assert_inverts(law, law.cdf, False)
    assert as_law("marks", first).transforms[0].law is as_law("marks", first).transforms[0].law


HISTOGRAM = stats.rv_histogram(([3, 0, 1, 5], [0, 1, 2, 4, 4.5]), density=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [partial(stats.triang, 0.3), long(HISTOGRAM), long(Steps(a=0, b=3))]
)
def test_the_scale_of_any_law_may_depend_on_params(family):
    def tail(scale):
        return compound_tail(family(scale=scale).cdf, 3, level)

    level = 3.3 * family(scale=2.0).mean()
    model = mx.Model(lambda p: mx.Poisson(1.0, 3.0, family(scale=p["s"])), total)
    assert_right(auto(model, {"s": 2.0}, mx.exceeds(level))["s"], central(tail, 2.0))


@pytest.mark.long
def test_a_weight_is_flagged_where_a_tabulated_density_jumps():
    model = mx.Model(mx.Poisson(1.0, 3.0, Steps(a=0, b=3)), lambda p, e: p["c"] * total(p, e))
    weight = mx.Malliavin(mx.Marks())
    with pytest.warns(mx.ReliabilityWarning, match="jump"):
        mx.sensitivity(model, {"c": 1.0}, mx.exceeds(5.0), estimator=weight, paths=2000, seed=0)


@pytest.mark.parametrize(
    ("family", "shapes"),
    [
        *(("genpareto", [0.0]), long("genpareto", [-0.3]), long("genextreme", [-0.2])),
        *(long("burr12", [2.0, 1.5]), long("fisk", [3.0])),
    ],
)
def test_shapes_from_params(family, shapes):
    def law(c):
        return partial(getattr(stats, family), c, *shapes[1:], loc=6.0 * (family == "genextreme"))

    level = 3.3 * law(shapes[0])().mean()
    model = mx.Model(lambda p: mx.Poisson(1.0, 3.0, law(p["c"])), total)
    exact = central(lambda c: compound_tail(law(c)().cdf, 3, level), shapes[0])
    assert_right(auto(model, {"c": shapes[0]}, mx.exceeds(level), 30_000)["c"], exact)


@pytest.mark.slow
def test_exact_results_take_the_whole_tail_of_a_tabulated_law():
    jumps = stats.rayleigh(-5.0, 2.0)
    exact = np.exp(jumps.expect(lambda x: np.exp(-x)) - 1)
    assert CompoundPoisson(1.0, 1.0, jumps).transform(1.0) == pytest.approx(exact)
    moment = special.zeta(1.6) / special.zeta(3.6)
    assert CompoundPoisson(1.0, 1.0, stats.zipf(3.6)).cumulant(2) == pytest.approx(moment)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda p: stats.vonmises(2.0), "scipy.stats.vonmises.*cannot be tabulated"),
        (lambda p: stats.zipf(1.1), "scipy.stats.zipf.*cannot be tabulated"),
        (lambda p: stats.wishart(3, np.eye(2)), "wishart.*no counterpart"),
        (lambda p: stats.multivariate_normal([0, 0], np.ones((2, 2)), True), "singular"),
        (lambda p: stats.triang([0.2, 0.3]), "triang.*Joint"),
        (lambda p: stats.triang(p["c"]), "triang with a shape that depends on params"),
        (lambda p: stats.genpareto(p["c"]), r"partial\(stats.genpareto"),
        (lambda p: stats.expon(scale=np.timedelta64(3, "s")), "scale.*durations"),
    ],
)
def test_a_law_that_cannot_be_served_is_refused_by_name(law, message):
    with pytest.raises((TypeError, ValueError), match=message):
        auto(mx.Model(lambda p: mx.Poisson(1.0, 1.0, law(p)), total), {"c": 0.3}, identity)
