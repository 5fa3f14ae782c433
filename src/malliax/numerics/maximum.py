"""The law of the largest component of a non-negative random vector."""

import math
from dataclasses import replace

import numpy as np

from malliax._types import Floats, Law
from malliax.numerics.accuracy import check_accuracy
from malliax.numerics.components import bounds, cloud, components, density_of, draws
from malliax.numerics.piecewise import Piecewise, gauss_rule
from malliax.numerics.scalar_law import ScalarLaw

_CLOUD = 1 << 21
# Panels across a face of the cube, by its dimension, graded towards both ends.
_FACE_EDGES = {
    1: np.array([0, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 1]),
    2: np.array([0, 0.005, 0.05, 0.25, 0.65, 1]),
}


def maximum_law(law: Law, mixing: Floats | None) -> ScalarLaw:
    """The law of max(mixing @ X), or of max(X)."""
    parts = components(law)
    if parts is not None and (mixing is None or len(parts) == 1):
        return _of_independent(parts).scaled(1.0 if mixing is None else mixing.max())
    if parts is not None and mixing is not None and (exact := _of_atoms(parts, mixing)):
        return exact
    if parts is None and mixing is None and law.shape()[0] - 1 in _FACE_EDGES:
        found = _of_density(law)
        if abs(found.mass - 1) < 1e-6:
            return found
    return _of_cloud(law, mixing)


def _of_independent(parts: list[ScalarLaw]) -> ScalarLaw:
    if len(parts) == 1:
        return parts[0]

    def below(x: Floats, laws: list[ScalarLaw]) -> Floats:
        return np.prod([1 - law.tail(x) for law in laws], axis=0)

    def density(x: Floats) -> Floats:
        return np.sum(
            [p.density(x) * below(x, parts[:k] + parts[k + 1 :]) for k, p in enumerate(parts)], 0
        )

    atoms = np.unique(np.concatenate([part.atoms for part in parts]))
    masses = below(atoms, parts) - below(np.nextafter(atoms, -np.inf), parts)
    atoms, masses = atoms[masses > 1e-15], masses[masses > 1e-15]
    if masses.sum() > 1 - 1e-14:
        return ScalarLaw(atoms, masses)
    edges = np.concatenate([part.breaks for part in parts])
    found = ScalarLaw(atoms, masses, Piecewise.fit(density, edges))

    def moment(power: int) -> float:
        # So far out, the maximum's tail is the sum of the parts', which they know exactly.
        far = 1e40 * found.typical
        beyond = sum(part.moment(power) - part.limited_mean(far, power) for part in parts)
        return float(found.limited_mean(far, power) + beyond)

    return replace(found, moments=moment)


def _of_atoms(parts: list[ScalarLaw], mixing: Floats) -> ScalarLaw | None:
    """By listing every combination, if they are few."""
    if any(x.has_density for x in parts) or math.prod(len(x.atoms) for x in parts) > _CLOUD:
        return None
    values, masses = (
        np.reshape(np.meshgrid(*columns), (len(parts), -1))
        for columns in zip(*((x.atoms, x.masses) for x in parts), strict=True)
    )
    return ScalarLaw.from_atoms((mixing @ values).max(axis=0), masses.prod(axis=0))


def _of_density(law: Law) -> ScalarLaw:
    """The maximum's density at u is the joint one integrated over the far faces of [0, u]^M."""
    size, joint, (lower, upper) = law.shape()[0], density_of(law), bounds(law)
    nodes, weights = map(np.ravel, gauss_rule(_FACE_EDGES[size - 1]))
    face = np.stack(np.meshgrid(*[nodes] * (size - 1), 1.0, indexing="ij"), -1).reshape(-1, size)
    points = np.concatenate([np.roll(face, k, axis=1) for k in range(size)])
    weights = np.tile(np.prod(np.meshgrid(*[weights] * (size - 1)), axis=0).ravel(), size)
    typical = draws(law).max(axis=1)

    def density(x: Floats) -> Floats:
        blocks = np.array_split(x, len(x) * len(points) // 500_000 + 1)
        values = [
            np.nan_to_num(joint((u[:, None, None] * points).reshape(-1, size))).reshape(len(u), -1)
            @ weights
            for u in blocks
        ]
        return x ** (size - 1) * np.concatenate(values)

    ends = max(lower.max(), 1e-4 * typical.min()), min(upper.max(), 1e8 * typical.max())
    return ScalarLaw.from_density(density, *ends, typical)


def _of_cloud(law: Law, mixing: Floats | None) -> ScalarLaw:
    def maxima(seed: int) -> Floats:
        marks = cloud(law, _CLOUD, seed).reshape(_CLOUD, -1)
        return (marks if mixing is None else marks @ mixing.T).max(axis=1)

    # Four independent clouds give the error of their pooled mean.
    clouds = np.array([maxima(seed) for seed in range(4)])
    error = clouds.mean(axis=1).std(ddof=1) / 2 / clouds.mean()
    # A tail or an outlier beyond the reach of the points shows in the components' own means.
    if (parts := components(law)) is not None:
        beyond = [x.mean_excess(x.quantile(1 - 1 / clouds.size)) for x in parts]
        error += np.max(beyond if mixing is None else mixing @ beyond) / clouds.mean() / 2
    cause = "the law of the longest of dependent services is known only from a sample"
    check_accuracy("The mean of the longest service time, relatively,", error, 1e-5, cause)
    atoms, counts = np.unique(clouds, return_counts=True)
    return ScalarLaw(atoms, counts / clouds.size)
