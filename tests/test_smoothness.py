"""What is listed as smooth or as continuous is so, by a numerical look at the operation itself."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.scipy import special
from scipy import integrate, ndimage, stats
from scipy import special as exact
from support import EXPONENTIAL, assert_covers, assert_right, identity

import malliax as mx
from malliax._core.tracing import jaxprs
from malliax._core.tracing.dependence import read
from malliax._core.tracing.jaxprs import Family, trace

# It has every whole number and every half, where special functions have their kinks and ends.
STEP = 2.0**-8
GRID = np.arange(-5, 5, STEP)
WEIGHTS = np.array([0.3, -1.1, 0.7])


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def reach(function):
    return read(lambda _, x: [function(x["x"])], {}, {"x": 0.3})["x"][0]


def roughness(values):
    """The largest fourth difference that stands out from its neighbours, relative to the values."""
    with np.errstate(all="ignore"):
        fourth = np.abs(np.diff(values, 4)) / (1 + np.abs(values[2:-2]))
    is_inside = ndimage.minimum_filter1d(np.isfinite(fourth) & (np.abs(values[2:-2]) < 100), 49)
    fourth = np.nan_to_num(fourth, posinf=0.0)
    return fourth[is_inside & (fourth > 50 * ndimage.median_filter(fourth, 21))].max(initial=0.0)


def triple(x):
    return jnp.stack([x, 0.5 - x, 0.25 + 0 * x])


def matrix(x):
    return jnp.eye(3) * x + np.outer(WEIGHTS, WEIGHTS)


def each_argument(function, *usual):
    """A function of one number for each of the arguments."""
    return [lambda x, k=k: function(*usual[:k], x, *usual[k + 1 :]) for k in range(len(usual))]


def scattered(method):
    return lambda x: getattr(triple(x).at[np.array([0, 2])], method)(x, unique_indices=True)


# By the name of an operation or a known function, unless that is a public function of one number.
USES = {
    "add": each_argument(lax.add, 0.3, 0.4),
    "sub": each_argument(lax.sub, 0.3, 0.4),
    "mul": each_argument(lax.mul, 0.3, 0.4),
    "pow": each_argument(lax.pow, 0.3, 0.4),
    "max": each_argument(lax.max, 0.3, 0.4),
    "min": each_argument(lax.min, 0.3, 0.4),
    "clamp": [lambda x: lax.clamp(0.0, x, 1.0)],
    "complex": [lambda x: lax.complex(x, x).real],
    "conj": [lambda x: lax.conj(x + 1j * x).imag],
    "real": [lambda x: lax.real(x + 1j)],
    "imag": [lambda x: lax.imag(1j * x)],
    "igamma": each_argument(lax.igamma, 0.4, 1.3),
    "igammac": each_argument(lax.igammac, 0.4, 1.3),
    "polygamma": [lambda x: lax.polygamma(1.0, x)],
    "regularized_incomplete_beta": each_argument(lax.betainc, 0.4, 0.3, 0.6),
    "zeta": each_argument(special.zeta, 2.5, 1.5),
    "conv_general_dilated": [lambda x: jnp.convolve(triple(x), triple(x))],
    "cumlogsumexp": [lambda x: lax.cumlogsumexp(triple(x))],
    "cumprod": [lambda x: lax.cumprod(triple(x))],
    "cummax": [lambda x: lax.cummax(triple(x))],
    "cummin": [lambda x: lax.cummin(triple(x))],
    "cholesky": [lambda x: jnp.linalg.cholesky(matrix(x))],
    "device_put": [jax.device_put],
    "dynamic_slice": [lambda x: lax.dynamic_slice(triple(x), [jnp.array(1)], [2])],
    "dynamic_update_slice": [lambda x: lax.dynamic_update_slice(triple(x), x[None], [1])],
    "fft": [lambda x: jnp.fft.fft(triple(x)).real],
    "pad": [lambda x: lax.pad(triple(x), x, [(1, 1, 0)])],
    "rev": [lambda x: triple(x)[::-1]],
    "tile": [lambda x: jnp.tile(triple(x), 2)],
    "scatter": [scattered("set")],
    **{f"scatter-{x}": [scattered(x)] for x in ("add", "max", "min")},
    "scatter-mul": [scattered("multiply")],
    "scatter-sub": [scattered("subtract")],
    **{
        f"reduce_window_{name}": [
            lambda x, a=start, b=combine: lax.reduce_window(triple(x), a, b, [2], [1], "VALID")
        ]
        for name, start, combine in [
            ("sum", 0.0, lax.add),
            ("max", -np.inf, lax.max),
            ("min", np.inf, lax.min),
        ]
    },
    "det": [lambda x: jnp.linalg.det(jnp.pad(matrix(x), 1) + jnp.eye(5))],
    "expn": [lambda x: special.expn(2, 1.5 + x / 5)],
    "gammaincinv": each_argument(lambda *x: special.gammaincinv(*x), 2.5, 0.3),
    "hyp1f1": each_argument(special.hyp1f1, 0.7, 1.3, 0.4),
    "hyp2f1": [lambda x: special.hyp2f1(0.4, 0.3, 1.2, x)],
    "hypot": each_argument(jnp.hypot, 0.0, 0.0),
    "logaddexp": each_argument(jnp.logaddexp, 0.3, 0.4),
    "logaddexp2": each_argument(jnp.logaddexp2, 0.3, 0.4),
    "logsumexp": [lambda x: special.logsumexp(triple(x))],
    "owens_t": each_argument(lambda *x: special.owens_t(*x), 0.3, 0.4),
    "poch": each_argument(special.poch, 6.5, 0.4),
    "rel_entr": each_argument(special.rel_entr, 0.3, 0.4),
    "sinc_maclaurin": [jnp.sinc],
    "soft_sign_and_scale": [jax.nn.soft_sign],
    "softmax": [lambda x: jax.nn.softmax(triple(x))],
    "gamma_real": [special.gamma],
    "wofz": [lambda x: special.wofz(x + 0.3j).real],
    "xlog1py": each_argument(special.xlog1py, 0.3, 0.4),
    "xlogx": [special.entr],
    "xlogy": each_argument(special.xlogy, 0.3, 0.4),
}
FAMILIES = [
    *(Family.ADD, Family.MULTIPLY, Family.REAL_POWER, Family.LOG, Family.LOG1P, Family.MULTIVALUED),
    *(Family.ANALYTIC, Family.BENT_AT_ZERO, Family.MAX_OR_MIN, Family.CLAMP),
    *(Family.SMOOTH, Family.KINKED),
]
KNOWN = " ".join(x for files in jaxprs._KNOWN_FUNCTIONS.values() for x in files.values()).split()
LISTED = {
    *(name for family in FAMILIES for name in family.value.split()),
    *(name.strip("_").removesuffix("_impl") for name in KNOWN),
}
# The first is the sum inside a gradient. The others are plain arithmetic, or change no number.
UNREACHABLE = {"add_any", "fma", "fmuladd", "polynomial", "sharding_constraint"}


def uses_of(name):
    if name in ("gammaincinv", "owens_t", "wofz") and not hasattr(special, name):
        pytest.skip("This release of JAX does not have it.")
    if name in USES:
        return USES[name]
    for module in (lax, jnp, jax.nn, special):
        if hasattr(module, name):
            return [getattr(module, name)]
    assert not hasattr(lax, f"{name}_p"), f"{name} needs an entry in USES"
    pytest.skip("This release of JAX does not have it.")


def total(function):
    return lambda x: sum(jnp.sum(y) for y in jax.tree.leaves(function(x)))


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(LISTED - UNREACHABLE))
def test_a_listed_operation_is_as_smooth_as_it_is_taken_to_be(name):
    for use in map(total, uses_of(name)):
        on_grid = jax.jit(jax.vmap(use))
        values = np.asarray(on_grid(GRID))
        assert np.isfinite(values).any()
        # A kink shows as about STEP, a jump of the curvature as STEP², and a jump as about 1.
        assert reach(use).may_bend or roughness(values) < STEP**2 / 20
        assert reach(use).may_jump or roughness(values) < (0.5 if name == "cbrt" else 20 * STEP)
        # An argument that touches an end of the domain and turns back makes a kink of a root.
        is_finite = np.isfinite(values)
        for k in np.flatnonzero(np.diff(np.isnan(values))):
            end, inward = (GRID[k], -1) if is_finite[k] else (GRID[k + 1], 1)

            def touching(x, end=end, inward=inward, use=use):
                return use(end + inward * (1 - jnp.cos(x)) / 4)

            touched = np.asarray(on_grid(end + inward * (1 - np.cos(GRID)) / 4))
            assert reach(touching).may_bend or roughness(touched) < STEP / 20


def test_the_numerical_look_tells_kinks_and_jumps():
    assert roughness(np.sin(3 * GRID) + exact.gammaln(GRID)) < STEP**2 / 20
    assert STEP**2 / 20 < roughness(exact.i1e(GRID)) < STEP / 20 < roughness(exact.i0e(GRID))
    assert roughness(np.abs(GRID)) < 20 * STEP < roughness(0.2 * np.floor(GRID))


@pytest.mark.parametrize("name", [x for x in jaxprs._LIMITS if hasattr(lax, x)])
def test_the_limits_of_an_operation_hold(name):
    (operation,) = trace(getattr(lax, name), GRID).operations
    values = np.asarray(getattr(lax, name)(GRID))
    assert operation.limits[0] <= values.min() <= values.max() <= operation.limits[1]


ROOTS_THAT_BEND = [
    lambda x: jnp.sqrt(2 - 2 * jnp.cos(x)),
    lambda x: jnp.sqrt(1 - jnp.sin(x) ** 2),
    lambda x: jnp.sqrt((x - 1) * (x - 1) + 0.0),
    lambda x: (jnp.cosh(x) - 1) ** 0.4,
    lambda x: jnp.arccos(jnp.cos(x)),
    lambda x: jnp.arccosh(1 + x**2),
    lambda x: jnp.linalg.norm(jnp.stack([x, 0 * x])),
    lambda x: jnp.hypot(x, 0.0),
    lambda x: lax.scan(lambda s, _: (s - 1, jnp.sqrt(s + x**2)), 3.0, length=4)[1],
]
ROOTS_THAT_DO_NOT = [
    lambda x: jnp.sqrt(3 * x + 1),
    lambda x: jnp.sqrt(1 + x**2),
    lambda x: jnp.sqrt(2.5 - 2 * jnp.cos(x)),
    lambda x: jnp.cbrt(jnp.exp(x) * jnp.exp(-x * x)),
    lambda x: jnp.arcsin(jnp.tanh(x)),
    lambda x: jnp.sqrt(jnp.sum(jnp.exp(x * WEIGHTS)) / 3),
    lambda x: (x**2) ** 1.5,
    lambda x: jnp.sqrt(jnp.exp(x) + jnp.hypot(x, 1.0)),
]


def test_a_root_bends_if_its_argument_can_reach_zero():
    assert [reach(x).may_bend for x in ROOTS_THAT_BEND] == [True] * len(ROOTS_THAT_BEND)
    assert [reach(x).may_bend for x in ROOTS_THAT_DO_NOT] == [False] * len(ROOTS_THAT_DO_NOT)


def curvature(model, params):
    return mx.hessian(model, params, identity, wrt="a", paths=20_000, seed=0)["a", "a"]


def of_noise(function):
    return mx.Model(mx.Poisson(1.0, 1.0), lambda p, e: function(p, e.latent), latent=dist.Normal())


@pytest.mark.slow
def test_the_kink_of_a_chord():
    angles = mx.Poisson(3.0, 1.0, dist.Uniform(0.0, 2 * np.pi))
    model = mx.Model(angles, lambda p, e: e.sum(jnp.sqrt(2 - 2 * jnp.cos(e.marks - p["a"]))))
    assert_covers(curvature(model, {"a": 1.0}), 0.0, 0.1)


@pytest.mark.slow
def test_the_kink_of_a_scaled_bessel_function():
    right = 2 * integrate.quad(lambda x: exact.i0e(x) * (x * x - 1) * stats.norm.pdf(x), 0, 12)[0]
    estimate = curvature(of_noise(lambda p, x: special.i0e(x - p["a"])), {"a": 0.0})
    assert_covers(estimate, right, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("height", [0.0, 1.0])
def test_a_distance_bends_only_at_a_height_of_zero(height):
    model = of_noise(lambda p, x: jnp.sqrt((x - p["a"]) ** 2 + p["height"] ** 2))
    estimate = curvature(model, {"a": 0.0, "height": height})
    right = stats.norm.expect(lambda x: np.hypot(x, height) * (x * x - 1))
    assert_right(estimate, right)
    assert estimate.unbiased == (height > 0)


def test_the_root_of_positive_marks_is_smooth():
    def functional(params, events):
        return events.sum(jnp.sqrt(events.marks * jnp.exp(params["a"])))

    estimate = curvature(mx.Model(mx.Poisson(2.0, 1.0, EXPONENTIAL), functional), {"a": 0.0})
    assert_right(estimate, exact.gamma(1.5) / 2)
    assert estimate.unbiased
