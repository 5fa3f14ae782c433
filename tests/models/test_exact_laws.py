"""The exact laws of additive functionals, compound sums and the telegraph signal."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import DECAY, DICKMAN, EXPONENTIAL, saturation, shot_noise

import malliax as mx
from malliax.models import AdditiveLaw, CompoundPoisson, TelegraphCounter


@pytest.mark.slow
def test_an_additive_law_matches_dickman_and_gamma():
    unit, marked = (AdditiveLaw(shot_noise(100.0, marks), DECAY) for marks in (None, EXPONENTIAL))
    assert_allclose(unit.tail(DICKMAN["u"]), DICKMAN["probability"], atol=2e-5)
    assert_allclose(marked.cdf(DICKMAN["u"]), stats.gamma(2).cdf(DICKMAN["u"]), atol=2e-5)
    assert marked.transform(1.0) == pytest.approx(0.25, abs=2e-5)


def test_an_additive_law_on_a_lattice_with_both_signs():
    model = mx.Model(mx.Poisson(1.0, 5.0), mx.Additive(lambda p, t, _: jnp.where(t > 3, 0.1, -0.1)))
    levels = np.array([-3, -1, 0, 2])
    assert_allclose(
        AdditiveLaw(model, {}).cdf(0.1 * levels), stats.skellam(2, 3).cdf(levels), atol=2e-5
    )


@pytest.mark.slow
def test_an_atom_off_any_lattice_is_reported():
    capped = mx.Additive(lambda p, t, mark: jnp.minimum(mark, 1.0))
    with pytest.warns(mx.AccuracyWarning, match="above its stated"):
        AdditiveLaw(mx.Model(mx.Poisson(1.0, 2.0, EXPONENTIAL), capped), {}).cdf(1.0)


def test_only_additive_models_have_an_additive_law():
    with pytest.raises(ValueError, match="Additive functional"):
        AdditiveLaw(mx.Model(mx.Poisson(1.0, 2.0), saturation), DECAY)


@pytest.mark.parametrize(
    ("jumps", "cdf_of_n", "tolerance"),
    [
        (EXPONENTIAL, stats.gamma.cdf, 1e-7),
        (dist.Normal(), lambda u, n: stats.norm.cdf(u / n**0.5), 2e-5),
        (dist.Poisson(1.0), stats.poisson.cdf, 1e-12),
    ],
    ids=["exponential", "signed", "integer"],
)
def test_compound_sums(jumps, cdf_of_n, tolerance):
    u, n = np.array([-2.0, 0.0, 1.0, 8.0]), np.arange(1, 60)
    exact = np.exp(-4) * (u >= 0) + stats.poisson(4).pmf(n) @ cdf_of_n(u, n[:, None])
    assert_allclose(CompoundPoisson(2.0, 2.0, jumps).cdf(u), exact, atol=tolerance)


def test_compound_moments():
    assert CompoundPoisson(2.0, 2.0, 1.0).moment(4) == pytest.approx(stats.poisson(4).moment(4))
    assert CompoundPoisson(1.0, 1.0, dist.Pareto(1.0, 1.5)).cumulant(1) == pytest.approx(3.0)
    assert CompoundPoisson(1.0, 1.0, dist.Pareto(1.0, 1.5)).cumulant(2) == np.inf


def test_the_telegraph_tables_theoretical_columns():
    assert TelegraphCounter(1.0, 0.0, 1.5, 1.0).signal_moment(2) == pytest.approx(0.4555, abs=5e-5)
    assert TelegraphCounter(1.0, 0.0, 0.3, 2.0).signal_moment(4) == pytest.approx(10.1823, abs=5e-5)
    moments = [TelegraphCounter(0.5, 0.9, 0.2, 2.0).count_moment(k) for k in (1, 2, 3, 4)]
    assert_allclose(moments, [1.0, 2.6311, 8.7867, 35.0470], atol=5e-5)


@pytest.mark.parametrize("order", [0, 2, 4])
def test_the_signals_law_has_its_moments(order):
    counter = TelegraphCounter(1.0, 0.0, 1.3, 2.0)
    inside = integrate.quad(lambda z: z**order * counter.signal_density(z), -2, 2)[0]
    assert inside + counter.signal_atom * 2**order == pytest.approx(counter.signal_moment(order))


def test_lifetimes():
    x, rates = np.array([0.0, 0.7, 5.0]), np.array([[3.0], [1.0]])
    slow = TelegraphCounter(2.0, 0.5, 1e-9, 1.0)
    assert_allclose(
        slow.residual_lifetime_density(x), (rates * np.exp(-rates * x)).mean(axis=0), 1e-6
    )
    assert_allclose(slow.lifetime_density(x), (rates**2 * np.exp(-rates * x)).sum(axis=0) / 4, 1e-6)
    fast = TelegraphCounter(2.0, 0.5, 1.0, 0.7)
    silence = integrate.quad(fast.residual_lifetime_density, 0.7, np.inf)[0]
    assert silence == pytest.approx(fast.count_probability(0))
    # Palm inversion: the residual's density is the rate times the lifetime's tail.
    longer = integrate.quad(fast.lifetime_density, 0.7, np.inf)[0]
    assert fast.residual_lifetime_density(0.7) == pytest.approx(2.0 * longer)
