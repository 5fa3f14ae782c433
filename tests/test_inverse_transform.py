"""Draws of a law from uniform numbers, against its own sampler and against SciPy's quantiles."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import ExpTransform
from scipy import stats

import malliax as mx
from malliax.laws.quantile_tables import pick_cell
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


class Clayton(dist.Distribution):
    """A user's own copula, by Marshall and Olkin's frailty, with a random number of ties."""

    support = dist.constraints.real_vector

    def __init__(self):
        super().__init__(event_shape=(2,))

    def sample(self, key, sample_shape=()):
        frailty, own, ties = jax.random.split(key, 3)
        ratio = jax.random.exponential(own, (*sample_shape, 2))
        ratio /= jax.random.gamma(frailty, 0.5, (*sample_shape, 1))
        return (1 + ratio) ** -0.5 + jax.random.randint(ties, (*sample_shape, 1), 0, 4)


LAWS = {
    "a user's own": Clayton,
    "multinomial": lambda: dist.DirichletMultinomial(np.array([0.5, 1.0, 3.0]), 5),
    "wishart": lambda: dist.Wishart(4.0, scale_tril=ROOT),
    "correlations": lambda: dist.LKJCholesky(3, 2.0),
    "mixed dirichlet": lambda: dist.MixtureSameFamily(
        choice(0.3, 0.7), dist.Dirichlet(np.array([[1.0, 9.0, 2.0], [4.0, 0.5, 2.0]]))
    ),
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
    LAWS["censored"] = lambda: dist.RightCensoredDistribution(dist.Gamma(2.0), False)
    LAWS["hurdle"] = lambda: dist.HurdleGamma(0.3, 2.0, 1.5)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_draws_have_the_law_of_its_own_sampler(name):
    law, count, random = LAWS[name](), 20_000, np.random.default_rng(0)
    tails = random.uniform(-0.5, 0.5, (count, uniforms_in(law)))
    ours = np.asarray(jax.jit(from_tails)(law, tails))
    theirs = np.asarray(jax.jit(lambda key: law.sample(key, (count,)))(jax.random.key(0)))
    assert ours.shape == theirs.shape
    assert ours.dtype == jax.eval_shape(law.sample, jax.random.key(0)).dtype
    # Each component, and some combinations, which see the dependence between them.
    size = ours[0].size
    for direction in np.vstack([np.eye(size), random.normal(size=(4, size))]):
        samples = (np.round(x.reshape(count, -1) @ direction, 12) for x in (ours, theirs))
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


def test_a_subclass_is_drawn_by_its_own_sampler_far_into_the_tail():
    class Shifted(dist.MultivariateNormal):
        def sample(self, key, sample_shape=()):
            return super().sample(key, sample_shape) + 1

    found = jax.jit(lambda x: from_tails(Shifted(PAIR, scale_tril=ROOT), x))(
        np.array([1e-25, -0.1])
    )
    np.testing.assert_allclose(found, PAIR + 1 + ROOT @ stats.norm.isf([1e-25, 0.9]))


@pytest.mark.parametrize(
    "sampler",
    [
        lambda key: jax.random.poisson(key, 3.0, (2,)),
        lambda key: jax.random.normal(key, (2,)) * jax.random.uniform(key, (2,)),
        lambda key: jax.random.gamma(jax.random.fold_in(key, 1), jax.random.uniform(key, (2,))),
    ],
    ids=["rejection", "a key used twice", "a random shape"],
)
def test_a_law_without_a_representation_says_so(sampler):
    class Own(Clayton):
        def sample(self, key, sample_shape=()):
            return sampler(key)

    assert uniforms_in(Own()) is None


def test_equal_masses_give_the_cells_that_a_search_gives():
    masses, tails = np.full(1000, 1e-3), np.random.default_rng(0).uniform(-0.5, 0.5, 500)
    with jax.enable_x64(True):
        direct, searched = (pick_cell(x, tails) for x in (masses, jnp.asarray(masses)))
    np.testing.assert_array_equal(direct[0], searched[0])
    np.testing.assert_allclose(direct[1], searched[1], atol=1e-9)
