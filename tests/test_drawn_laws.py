"""What is drawn has the model's own law, for each kind of law, process and sampler.

Every sample is compared with SciPy's law in its mean, in tails on both sides and in its atoms.
"""

import threading
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support import assert_right, total

import malliax as mx
from malliax._core.compiling.compiler import Compiled
from malliax._core.cpu.generator import key_from
from malliax._core.precision import in_float64
from malliax.laws.composition import widened
from malliax.laws.density import log_prob, sample
from malliax.laws.given import as_law
from malliax.laws.host import quietly
from malliax.laws.quantile_tables import TUNING, is_tested, table_error
from malliax.laws.quantiles import from_tails, signed_tails, tabulated_laws

DRAWS = 1 << 18
#: Standard errors. A few thousand comparisons then fail by chance less than once in a hundred runs.
LIMIT = 5.0


def poisson(mean):
    # SciPy's own Poisson law loses its upper tail at a large mean.
    return stats.poisson(mean), stats.binom(10**15, mean / 1e15) if mean > 1e5 else stats.poisson(
        mean
    )


def gamma_poisson(size, scale):
    return dist.GammaPoisson(size, 1 / scale), stats.nbinom(size, 1 / (1 + scale))


def beta_binomial(a, b, trials):
    return dist.BetaBinomial(a, b, trials), stats.betabinom(trials, a, b)


def listed(law, masses):
    return law, stats.rv_discrete(values=(np.arange(len(masses)), masses / masses.sum()))


def inflated(gate, mean):
    masses = (1 - gate) * stats.poisson.pmf(np.arange(int(2 * mean) + 50), mean)
    return listed(
        dist.ZeroInflatedPoisson(gate, mean), masses + gate * (np.arange(len(masses)) == 0)
    )


def catalogue(power):
    rates = np.arange(1.0, 3001.0) ** -power
    return listed(dist.Categorical(rates / rates.sum()), rates)


def truncated_normal(low, high):
    return dist.TruncatedNormal(low=low, high=high), stats.truncnorm(low, high)


def alike(family, *arguments):
    """SciPy's law, which the library translates."""
    return (family(*arguments),) * 2


#: For each family, what gives a law and SciPy's own, and arguments from extreme to ordinary.
FAMILIES = {
    "poisson": (poisson, [1e-4, 3.0, 10.0, 800.0, 1e7, 1e8]),
    "binomial": (
        partial(alike, stats.binom),
        [(1, 0.3), (25, 0.45), (40, 0.99), (10**8, 0.3), (10**8, 2e-8)],
    ),
    "gamma-poisson": (
        gamma_poisson,
        [(0.3, 16_000.0), (0.01, 1e5), (1e4, 1e5), (1e4, 1e-6), (2, 3)],
    ),
    "beta-binomial": (beta_binomial, [(0.3, 0.2, 20_000), (2.0, 5.0, 30)]),
    "geometric": (partial(alike, stats.geom), [1e-9, 0.2, 0.999]),
    "zero-inflated": (inflated, [(0.3, 2.0), (1e-4, 900.0)]),
    "categorical": (catalogue, [0.5, 3.0]),
    "tabulated counts": (partial(alike, stats.logser), [0.999]),
    "gamma": (partial(alike, stats.gamma), [1e-6, 0.02, 2.0, 1e6]),
    "beta": (
        partial(alike, stats.beta),
        [(0.15, 0.1), (0.01, 0.01), (1e4, 0.01), (0.01, 1e4), (1e4, 1e4), (2, 3)],
    ),
    "student": (partial(alike, stats.t), [0.1, 5.0, 1e4]),
    "half-normal": (partial(alike, stats.halfnorm), [()]),
    "lognormal": (partial(alike, stats.lognorm), [1e-9, 1.0]),
    "cut below": (
        truncated_normal,
        [(-9.0, np.inf), (0.5, np.inf), (40.0, np.inf), (300.0, np.inf)],
    ),
    "cut above": (partial(alike, stats.truncnorm), [(-np.inf, -40.0), (-np.inf, 1.0)]),
    "cut twice": (truncated_normal, [(9.0, 10.0), (-61.0, -60.0), (-1.0, 2.0), (0.0, 1e-4)]),
    "cut laplace": (
        lambda x: (dist.TruncatedDistribution(dist.Laplace(), low=x), stats.expon(x)),
        [0.0, 50.0, 900.0],
    ),
    "cut logistic": (
        lambda x: (dist.TruncatedDistribution(dist.Logistic(), low=x), stats.expon(x)),
        [900.0],
    ),
    "tabulated density": (partial(alike, stats.arcsine), [()]),
}


def cases(family):
    make, arguments = FAMILIES[family]
    for each in arguments:
        law, reference = make(*each) if isinstance(each, tuple) else make(each)
        yield each, widened(as_law("law", law)), reference


def questions(reference):
    """Intervals (low, high] for tails on each side and for atoms, with their probabilities."""
    tails = np.array([1e-3, 0.03, 0.3])
    levels = np.concatenate([reference.ppf(tails), reference.isf(tails)])
    if hasattr(reference, "pmf"):
        atoms = np.unique([*levels, *(reference.support()[0] + np.arange(25))])
        lows, highs = np.append(levels, atoms - 1), np.append(np.full(6, np.inf), atoms)
        return lows, highs, np.append(reference.sf(levels), reference.pmf(atoms))
    # Floats cannot resolve a pole at 0 or at 1 any further.
    levels = np.where(np.abs(levels - 1) < 1e-13, 1 - 1e-13, levels)
    levels = np.where(np.abs(levels) < 1e-290, 1e-290, levels)
    return levels, np.full(6, np.inf), reference.sf(levels)


def assert_has_law(draws, reference, case):
    lows, highs, chances = questions(reference)
    ordered = np.sort(draws)
    hits = np.searchsorted(ordered, highs, "right") - np.searchsorted(ordered, lows, "right")
    law = stats.binom(len(draws), chances.clip(0, 1))
    assert np.minimum(law.cdf(hits), law.sf(hits - 1)).min() > special.ndtr(-LIMIT), case
    mean, variance, skew = quietly(lambda _: reference.stats(moments="mvs"), None)
    # The mean of a very skew law is not yet normal. SciPy's variance cancels at a far cut.
    if abs(skew) < 30 and variance > 0:
        assert abs(draws.mean() - mean) < LIMIT * draws.std() / len(draws) ** 0.5, case


@Compiled
def plain_draws(law, seed):
    return sample(law, key_from(seed), (DRAWS,))


quantiles, measured_error = Compiled(from_tails), Compiled(table_error)


@pytest.mark.parametrize("family", FAMILIES)
@in_float64
def test_plain_draws_have_the_law(family):
    for case, law, reference in cases(family):
        assert_has_law(np.asarray(plain_draws(law, np.uint32([1, 2]))), reference, case)


@pytest.mark.slow
@pytest.mark.parametrize("family", [x for x in FAMILIES if x != "zero-inflated"])
@in_float64
def test_supplied_numbers_give_the_quantiles(family):
    """Sobol points and importance sampling supply these, and can see far smaller errors."""
    chances = np.geomspace(1e-9, 0.5, 200)
    for case, law, reference in cases(family):
        low, high = (np.asarray(quantiles(law, x * chances[:, None])) for x in (-1, 1))
        # Each draw must stand for the chance that gave it, as far as floats can tell.
        step = 1.0 if hasattr(reference, "pmf") else 0.0
        for x, beyond, way in ((low, reference.cdf, 1), (high, reference.sf, -1)):
            blur = 0.0 if step else 1e-15 * np.abs(x) + 1e-290
            ends = np.sort([beyond(x - step - blur), beyond(x + blur)], axis=0)
            gaps = np.abs(chances.clip(*ends) - chances)
            assert np.all(gaps <= np.minimum(TUNING.accuracy, 0.05 * chances)), (case, way)
        for part in tabulated_laws(law):
            assert measured_error(part) < TUNING.accuracy, case
            assert is_tested(part) or family == "beta-binomial", case


@in_float64
def test_a_binomial_count_is_exact_where_the_envelope_is_loosest():
    law, counts = dist.Binomial(21, 0.5), 0
    for seed in range(16):
        counts += np.bincount(plain_draws(law, np.uint32([seed, 0])), minlength=22)
    assert stats.chisquare(counts, counts.sum() * stats.binom.pmf(range(22), 21, 0.5)).pvalue > 1e-4


@in_float64
def test_a_count_beyond_the_digits_of_a_float32():
    draws = np.asarray(plain_draws(dist.Poisson(1e14 + 4e6), np.uint32([1, 2])))
    assert_has_law((draws - (1e14 + 4e6)) / 1e7, stats.norm(), "Poisson")
    assert stats.chisquare(np.bincount(draws % 8)).pvalue > 1e-4


@in_float64
def test_a_multinomial_law_of_many_trials():
    chances = np.array([0.7, 0.0, 1e-8, 0.3 - 1e-8, 0.0])
    law = dist.Multinomial(10**8, chances)
    draws = np.asarray(jax.jit(lambda key: sample(law, key, (20_000,)))(jax.random.key(0)))
    assert np.all(draws.sum(axis=1) == 10**8)
    assert not draws[:, chances == 0].any()
    for k in np.flatnonzero(chances):
        assert_has_law(draws[:, k], stats.binom(10**8, chances[k]), k)


@in_float64
@pytest.mark.parametrize("sampler", ["plain", "supplied"])
def test_the_score_at_a_pole_has_the_mean_zero(sampler):
    """A tenth of this law's draws are rounded onto one float."""
    law, tails = dist.Beta(1.0, 0.06), signed_tails((np.arange(DRAWS) + 0.5) / DRAWS)[:, None]
    x = plain_draws(law, np.uint32([1, 2])) if sampler == "plain" else quantiles(law, tails)
    scores = jax.jit(jax.jacfwd(lambda b: log_prob(dist.Beta(1.0, b), x)))(0.06)
    assert abs(scores.mean()) < (0.1 if sampler == "plain" else 0.005)


def test_a_negative_binomial_that_was_built_in_float32_keeps_its_mean():
    law = as_law("law", dist.NegativeBinomialProbs(2.0, 0.99999))
    assert law.concentration / law.rate == pytest.approx(2 * 99_999)


def two_streams(marks):
    return mx.Streams({"a": mx.Poisson(1.0, 1.0, marks), "b": mx.Poisson(2.0, 1.0, marks)})


#: Each has marks with a mean of 0.6, and comes with the law of its count.
PROCESSES = {
    "poisson": (lambda marks: mx.Poisson(3.0, 1.0, marks), stats.poisson(3.0)),
    "thinned": (lambda x: mx.NonHomogeneousPoisson(lambda t: 6 * t, 1.0, x), stats.poisson(3.0)),
    "mixed": (lambda x: mx.MixedPoisson(dist.Gamma(6.0, 2.0), 1.0, x), stats.nbinom(6, 2 / 3)),
    "streams": (two_streams, stats.poisson(3.0)),
    "deaths": (
        lambda x: mx.JumpProcess(lambda n, t: [0.1 * n], np.int8([-1]), 30, 1.0, x),
        stats.binom(30, -np.expm1(-0.1)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "sampler"),
    [
        ("thinned", "plain"),
        ("mixed", "plain"),
        ("streams", "quasi-random"),
        ("poisson", "weighted"),
        ("deaths", "plain"),
    ],
)
def test_paths_have_the_law_under_each_sampler(process, sampler):
    make, counts = PROCESSES[process]
    latent, background = gamma_poisson(0.3, 16_000.0)
    far = 1e-8 if sampler == "weighted" else 1e-2
    many, high = counts.isf(far), background.isf(far)

    def seen(params, events):
        return jnp.array([total(params, events), events.latent, events.count])

    def payoff(value):
        summed, latent, count = value
        atoms, tails = [count == 0, count == 3, latent == 0], [count > many, latent > 1000]
        return jnp.array([summed, latent, *atoms, *tails, latent > high])

    exact = [0.6 * counts.mean(), background.mean(), *counts.pmf([0, 3]), background.pmf(0)]
    exact += [counts.sf(many), background.sf(1000), background.sf(high)]
    model = mx.Model(make(dist.Beta(0.15, 0.1)), seen, latent=latent)
    found = mx.expectation(
        model, {}, payoff, paths=1 << 16, seed=0, quasi_random=sampler == "quasi-random"
    )
    assert_right(found, np.array(exact))
    assert np.all(found.stderr < 0.1 * np.array(exact))


class Lattice(dist.Distribution):
    """A Poisson count of lots of 100, whose masses no parabola follows."""

    support = dist.constraints.nonnegative_integer

    def sample(self, key, sample_shape=()):
        return 100 * jax.random.poisson(key, 30.0, sample_shape)

    def log_prob(self, value):
        return jnp.where(value % 100 == 0, dist.Poisson(30.0).log_prob(value // 100), -jnp.inf)


@pytest.mark.slow
def test_a_table_that_cannot_hold_its_law_gives_way_to_the_sampler():
    model = mx.Model(mx.Poisson(1.0, 1.0), lambda params, events: events.latent, latent=Lattice())
    levels = np.array([2550, 3050, 3950])
    found = mx.expectation(model, {}, mx.exceeds(levels), paths=70_000, seed=0)
    assert_right(found, stats.poisson.sf(levels // 100, 30.0))


def test_tables_on_two_threads_leave_the_warning_filters_as_they_were():
    before, first_is_in, second_is_in = list(warnings.filters), threading.Event(), threading.Event()
    first = threading.Thread(
        target=quietly, args=(lambda x: (first_is_in.set(), second_is_in.wait(5))[1], None)
    )
    first.start()
    first_is_in.wait(5)
    quietly(lambda x: (second_is_in.set(), first.join(), 0.0)[2], None)
    assert warnings.filters == before
