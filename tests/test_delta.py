"""The delta method, against the linearised sample worked out by hand."""

import numpy as np
import pytest

from malliax.results.delta import SampleMean, covariances_of, delta_method, products_of_pairs
from malliax.results.moments import Moments


@pytest.mark.parametrize("unit", [1e-40, 1.0, 1e40])
def test_a_fano_factor_has_the_variance_of_its_influence_function(unit):
    counts = unit * np.random.default_rng(0).negative_binomial(3, 0.4, (2, 5000))
    samples = [counts, counts**2]
    means = [SampleMean.of(Moments.of(x), bias=0.01 * unit**k) for k, x in enumerate(samples, 1)]
    covariances = covariances_of(means, [Moments.of(x) for x in products_of_pairs(samples)])

    fano = delta_method(lambda first, second: second / first - first, means, covariances)

    first, second = (x.mean(axis=1, keepdims=True) for x in samples)
    slopes = -second / first**2 - 1, 1 / first
    influence = slopes[0] * counts + slopes[1] * counts**2
    np.testing.assert_allclose(fano.value, counts.var(axis=1) / counts.mean(axis=1))
    np.testing.assert_allclose(fano.variance, influence.var(axis=1, ddof=1))
    np.testing.assert_allclose(fano.bias, 0.01 * (slopes[1] * unit**2 - slopes[0] * unit)[:, 0])
