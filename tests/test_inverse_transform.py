"""Draws of a law from uniform numbers, against its own sampler and against SciPy's quantiles."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import ExpTransform
from scipy import stats

import malliax as mx
from malliax.laws.quantiles import from_tails, uniforms_in

ROOT = np.linalg.cholesky([[1.0, 0.5], [0.5, 1.0]])
PAIR = np.array([1.0, -2.0])
TAILS = np.array([-1e-12, -1e-6, -0.01, -0.4, 0.4, 1e-3, 1e-12])


def student(df=4.0):
    return dist.MultivariateStudentT(df, PAIR, ROOT)


def choice(*weights):
    return dist.Categorical(np.array(weights))


def two_gammas():
    return dist.MixtureSameFamily(choice(0.3, 0.7), dist.Gamma(np.array([0.5, 9.0])))


LAWS = {
    "students": lambda: student(np.array([1.5, 30.0])),
    "low rank": lambda: dist.LowRankMultivariateNormal(PAIR, np.array([[1.0], [-2.0]]), PAIR**2),
    "dirichlet": lambda: dist.Dirichlet(np.array([0.2, 1.0, 5.0])).expand((2,)),
    "one family": lambda: dist.MixtureSameFamily(
        choice(0.2, 0.5, 0.3), dist.MultivariateNormal(np.outer([0, 1, 3], PAIR), scale_tril=ROOT)
    ),
    "two families": lambda: dist.MixtureGeneral(
        choice(0.4, 0.6), [student(), dist.MultivariateNormal(-PAIR, np.eye(2))]
    ),
    "repeated mixture": lambda: two_gammas().expand((2,)).to_event(1),
    "joint": lambda: mx.Joint(two_gammas(), 2.0, dist.Poisson(3.0)),
    "log student": lambda: dist.TransformedDistribution(student(), ExpTransform()),
    "inflated": lambda: dist.ZeroInflatedPoisson(np.array([0.2, 0.6]), np.array([3.0, 9.0])),
    "copula": lambda: dist.GaussianCopula(dist.Exponential(PAIR**2), correlation_cholesky=ROOT),
    "walk": lambda: dist.GaussianRandomWalk(2.0, 3),
    "matrix": lambda: dist.MatrixNormal(np.eye(2), ROOT, np.array([[2.0, 0.0], [-1.0, 0.5]])),
}
if hasattr(dist, "HurdleGamma"):
    LAWS["hurdle"] = lambda: dist.HurdleGamma(0.3, 2.0, 1.5)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("name", LAWS)
def test_draws_have_the_law_of_its_own_sampler(name):
    law, count, random = LAWS[name](), 20_000, np.random.default_rng(0)
    tails = random.uniform(-0.5, 0.5, (count, uniforms_in(law)))
    ours = np.asarray(jax.jit(from_tails)(law, tails))
    theirs = np.asarray(jax.jit(lambda key: law.sample(key, (count,)))(jax.random.key(0)))
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    # Each component, and some combinations, which see the dependence between them.
    size = ours[0].size
    for direction in np.vstack([np.eye(size), random.normal(size=(4, size))]):
        samples = (x.reshape(count, -1) @ direction for x in (ours, theirs))
        assert stats.ks_2samp(*samples, method="asymp").pvalue > 1e-4


def test_one_number_sets_the_radius_of_a_student_vector():
    # In two dimensions the squared radius exceeds r with the probability (1 + r / ν)^(−ν / 2).
    far = TAILS[1:]
    tails = np.stack(np.broadcast_arrays(far, 0.1, -0.3), axis=-1)
    standard = np.linalg.solve(ROOT, (jax.jit(from_tails)(student(), tails) - PAIR).T)
    expected = 4 * (np.where(far > 0, far, 1 + far) ** -0.5 - 1)
    np.testing.assert_allclose(np.sum(standard**2, axis=0), expected, rtol=4e-6)


@pytest.mark.parametrize("shape", [0.3, 5.0, 5e3])
def test_a_table_has_five_digits_in_both_tails(shape):
    law = stats.gamma(shape)
    expected = np.where(TAILS > 0, law.isf(np.abs(TAILS)), law.ppf(np.abs(TAILS)))
    found = jax.jit(from_tails)(dist.Gamma(shape), TAILS[:, None])
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_law_without_a_representation_says_so():
    class Shifted(dist.MultivariateNormal):
        def sample(self, key, sample_shape=()):
            return super().sample(key, sample_shape) + 1

    assert uniforms_in(Shifted(PAIR, scale_tril=ROOT)) is None
    assert uniforms_in(dist.TransformedDistribution(dist.LKJCholesky(2), ExpTransform())) is None
