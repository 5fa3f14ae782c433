"""The law of the largest component of a non-negative random vector.

Parallel queues need it for the longest of a job's service times. For independent components, its
distribution function is the product of theirs. For a joint density in M = 2 or 3 dimensions, its
density at u is the joint density integrated over the far faces of the cube [0, u]^M. Any other law
is sampled, with a warning that gives the error if that is too large.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from malliax._core.precision import in_float64
from malliax._core.types import Floats, Law
from malliax.laws.quantiles import signed_tails
from malliax.models.numerics.accuracy import STATED_ACCURACY, check_accuracy
from malliax.models.numerics.components import (
    accurate_uniforms,
    bounds,
    components,
    draws,
    log_densities,
    quantile_draws,
)
from malliax.models.numerics.euler import rows_summed
from malliax.models.numerics.piecewise import Piecewise, gauss_rule
from malliax.models.numerics.scalar_law import ScalarLaw
from malliax.models.numerics.tails import HEAVY_TAIL


class MaximumTuning(NamedTuple):
    """The sizes of the samples, and the quadrature over the faces of a cube."""

    #: The points in each of four samples, which take a few seconds.
    points: int = 1 << 21
    #: The relative error of a sample's mean that is warned of. Sobol points reach it.
    sample_tolerance: float = 1e-5
    #: Panels across a face of one dimension and of two, graded towards both ends.
    face_edges: tuple[tuple[float, ...], ...] = (
        (0, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 1),
        (0, 0.005, 0.05, 0.25, 0.65, 1),
    )


TUNING = MaximumTuning()
_WHAT = "The mean of the longest service time, relatively,"


def maximum_law(law: Law, mixing: Floats | None) -> ScalarLaw:
    """Return the law of max(mixing @ X) for a draw X of `law`, or of max(X) without `mixing`."""
    parts = components(law)
    if parts is not None and (mixing is None or len(parts) == 1):
        return _of_independent(parts).scaled(1.0 if mixing is None else mixing.max())
    if parts is not None and mixing is not None and (exact := _of_atoms(parts, mixing)):
        return exact
    if parts is None and mixing is None and law.shape()[0] in (2, 3):
        found = _of_density(law)
        if abs(found.mass - 1) < STATED_ACCURACY:
            return found
    return _of_sample(law, parts, mixing)


def _of_independent(parts: list[ScalarLaw]) -> ScalarLaw:
    """Return the law of the largest of independent variables."""
    if len(parts) == 1:
        return parts[0]

    def below(x: Floats, laws: list[ScalarLaw]) -> Floats:
        return np.prod([1 - law.tail(x) for law in laws], axis=0)

    def density(x: Floats) -> Floats:
        return np.sum(
            [p.density(x) * below(x, parts[:k] + parts[k + 1 :]) for k, p in enumerate(parts)], 0
        )

    atoms = np.unique(np.concatenate([part.atoms for part in parts]))
    masses = np.zeros(len(atoms))
    before = np.nextafter(atoms, -np.inf)
    # Summed by the first component that is largest, so that no tiny mass is lost to cancellation.
    for k, part in enumerate(parts):
        others = below(before, parts[:k]) * below(atoms, parts[k + 1 :])
        masses += others * np.bincount(np.searchsorted(atoms, part.atoms), part.masses, len(atoms))
    found = ScalarLaw.from_atoms(atoms, masses)
    if masses.sum() < 1 - 1e-14 and any(part.has_density for part in parts):
        edges = np.concatenate([part.breaks for part in parts])
        found = replace(found, density=Piecewise.fit(density, edges))
    # Beyond their truncation, the maximum's tail is the sum of the components' tails.
    return replace(
        found, untruncated=lambda g: found.mean_of(g) + sum(x.left_out(g) for x in parts)
    )


def _of_atoms(parts: list[ScalarLaw], mixing: Floats) -> ScalarLaw | None:
    """Return the law for discrete components by listing all combinations, or None if too many."""
    is_listed = not any(x.has_density or x.mean_left_out for x in parts)
    if not is_listed or math.prod(len(x.atoms) for x in parts) > TUNING.points:
        return None
    values, masses = (
        np.reshape(np.meshgrid(*columns), (len(parts), -1))
        for columns in zip(*((x.atoms, x.masses) for x in parts), strict=True)
    )
    return ScalarLaw.from_atoms((mixing @ values).max(axis=0), masses.prod(axis=0))


def _of_density(law: Law) -> ScalarLaw:
    """Return the law for a joint density. The caller must check that its mass is 1."""
    size = law.shape()[0]
    lower, upper = bounds(law)
    typical = draws(law).max(axis=1)

    @np.errstate(divide="ignore")
    def log_density(edges: Floats, x: Floats) -> Floats:
        nodes, weights = map(np.ravel, gauss_rule(edges))
        face = np.stack(np.meshgrid(*[nodes] * (size - 1), 1.0), -1).reshape(-1, size)
        points = np.concatenate([np.roll(face, k, axis=1) for k in range(size)])
        weights = np.tile(np.prod(np.meshgrid(*[weights] * (size - 1)), axis=0).ravel(), size)

        def on_faces(rows: slice) -> Floats:
            logs = log_densities(law, (x[rows, None, None] * points).reshape(-1, size))
            return np.nan_to_num(np.exp(logs)).reshape(-1, len(points))

        return np.log(x ** (size - 1) * rows_summed(on_faces, len(x), weights))

    edges = np.array(TUNING.face_edges[size - 2])
    ends = max(lower.max(), 1e-4 * typical.min()), min(upper.max(), 1e8 * typical.max())
    found = ScalarLaw.from_density(partial(log_density, edges), *ends, typical)
    found = replace(found, untruncated=None)
    # The mean leans on the tail, where the mass may lie ever nearer to an edge of a face. So it is
    # taken again with other panels there, and must owe nothing to the last decade of the range.
    x, weights = map(np.ravel, gauss_rule(found.density.edges))
    again = np.exp(log_density(np.union1d(edges**2, edges[-2:]), x)) @ (weights * x)
    outer = found.mean_excess(ends[1] / 10) * (ends[1] < upper.max())
    if abs(found.mass - 1) < STATED_ACCURACY:
        error = (abs(again - found.mean) + outer) / found.mean
        check_accuracy(_WHAT, error, STATED_ACCURACY, HEAVY_TAIL)
    return found


@in_float64
def _of_sample(law: Law, parts: list[ScalarLaw] | None, mixing: Floats | None) -> ScalarLaw:
    """Return the empirical law of four samples, whose spread estimates the error of the mean.

    The samples are scrambled Sobol points if the components are independent and can be inverted
    accurately, and random draws otherwise.
    """
    uniforms = parts and accurate_uniforms(law)
    maxima = []
    reached = []
    for seed in range(4):
        if uniforms:
            sobol = qmc.Sobol(uniforms, seed=seed, bits=52).random(TUNING.points)
            marks = quantile_draws(law, signed_tails(sobol)).reshape(TUNING.points, -1)
        else:
            marks = draws(law, TUNING.points, seed).reshape(TUNING.points, -1)
        maxima.append((marks if mixing is None else marks @ mixing.T).max(axis=1))
        reached.append(marks.max(axis=0))
    error = np.mean(maxima, axis=1).std(ddof=1) / 2
    # A tail or an outlier beyond the reach of the points shows in the components' own means.
    if parts is not None:
        beyond = [x.mean_excess(top) for x, top in zip(parts, np.max(reached, 0), strict=True)]
        error += np.max(beyond if mixing is None else mixing @ beyond) / 2
    cause = "the law of the longest of dependent services is known only from a sample"
    check_accuracy(_WHAT, error / np.mean(maxima), TUNING.sample_tolerance, cause)
    atoms, counts = np.unique(maxima, return_counts=True)
    return ScalarLaw(1.0 * atoms, counts / counts.sum())
