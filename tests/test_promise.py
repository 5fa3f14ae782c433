"""Models built from random parts are right, or say that they are not.

The truth comes from NumPy and SciPy alone: F is a sum over events, so its mean is a quadrature and
its tail an FFT. `make test-promise` tries many more models.
"""

import os
import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from hypothesis import Phase, event, given, settings
from hypothesis import strategies as st
from scipy import stats
from support import identity

import malliax as mx

MODELS = int(os.environ.get("MALLIAX_MODELS", "4"))
HORIZON, PATHS = 2.0, 30_000
LAWS = {
    "exponential": (lambda: dist.Exponential(1.0), stats.expon()),
    "gamma": (lambda: dist.Gamma(0.7, 1.0), stats.gamma(0.7)),
    "uniform": (lambda: dist.Uniform(0.2, 2.0), stats.uniform(0.2, 1.8)),
    "beta": (lambda: dist.Beta(2.0, 1.1), stats.beta(2, 1.1)),
    "lognormal": (lambda: dist.LogNormal(0.0, 0.6), stats.lognorm(0.6)),
    "weibull": (lambda: dist.Weibull(1.0, 1.5), stats.weibull_min(1.5)),
}
# What an event adds, from the array library, a parameter near 0.6, its time and its mark.
KERNELS = {
    "scale": lambda xp, a, t, x: a * x,
    "decay": lambda xp, a, t, x: x * xp.exp(-a * (HORIZON - t)),
    "power": lambda xp, a, t, x: x**a,
    "deductible": lambda xp, a, t, x: xp.where(x > a, x - a, 0.0),
    "limit": lambda xp, a, t, x: xp.minimum(x, a) * (1 + t),
    "franchise": lambda xp, a, t, x: xp.where(x > a, x, 0.0),
    "window": lambda xp, a, t, x: x * (t < a),
    "hump": lambda xp, a, t, x: x * xp.exp(-a * x) * (2 + t),
    "fixed jump": lambda xp, a, t, x: a * x * (1 + (x > 0.8)),
    "floor": lambda xp, a, t, x: x * xp.floor(a * (t + 1)),
}


def exact(law, kernel, count, level):
    """The derivative at 0.6, and a bound of its own error, from two resolutions."""

    def mean(a, points):
        grid = stats.qmc.Sobol(2, seed=0).random(points)
        terms = kernel(np, a, HORIZON * grid[:, 0], law.ppf(grid[:, 1]))
        if level is None:
            return count * terms.mean()
        size, step = 1 << 14, level / 2047.5
        places = np.minimum(terms / step, size - 2)
        below = places.astype(int)
        masses = np.bincount(below, below + 1 - places, size) + np.bincount(
            below + 1, places - below, size
        )
        damping = np.exp(-20 * np.arange(size) / size)
        law_of_sum = (
            np.fft.irfft(np.exp(count * (np.fft.rfft(masses / points * damping) - 1))) / damping
        )
        return 1 - law_of_sum[:2048].sum()

    fine, coarse = (
        (mean(0.6 + h, n) - mean(0.6 - h, n)) / (2 * h)
        for h, n in ((0.005, 1 << 18), (0.01, 1 << 17))
    )
    return fine, 2 * abs(fine - coarse) + 2e-3 * abs(fine)


@settings(max_examples=MODELS, phases=[Phase.generate])
@given(
    law=st.sampled_from(sorted(LAWS)),
    kernel=st.sampled_from(sorted(KERNELS)),
    count=st.sampled_from([2.0, 0.05, 0.5, 12.0]),
    # The parameter is in tiny or huge units, or far from or close to 0 for its scale.
    unit_and_value=st.sampled_from(
        [(1, 0.6), (1e9, 6e-10), (1e-9, 6e8), (1, 1e-8), (1, 1e5), (1, 0.0)]
    ),
    level=st.sampled_from([0.83, None, 0.21, 1.57]),
    ordered=st.booleans(),
)
def test_an_estimate_is_right_or_flagged(law, kernel, count, unit_and_value, level, ordered):
    (ours, theirs), term, (unit, value) = LAWS[law], KERNELS[kernel], unit_and_value
    level = level and level * max(count / 2, 1)

    def functional(params, events):
        terms = term(jnp, 0.6 + unit * (params["x"] - value), events.times, events.marks)
        return jnp.cumsum(jnp.where(events.mask, terms, 0.0))[-1] if ordered else events.sum(terms)

    model = mx.Model(mx.Poisson(count / HORIZON, HORIZON, ours()), functional)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mx.ReliabilityWarning)
        payoff = mx.exceeds(level) if level else identity
        estimate = mx.sensitivity(model, {"x": value}, payoff, paths=PATHS, seed=0)["x"]
    event(estimate.warnings[0][:40] if estimate.warnings else "reliable")
    truth, slack = exact(theirs, term, count, level)
    if estimate.reliable:
        assert abs(estimate.value / unit - truth) < 4.5 * estimate.stderr / unit + slack + 1e-9, (
            estimate
        )
