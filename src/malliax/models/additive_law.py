"""The exact law of any additive functional."""

from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from malliax import _arguments
from malliax._precision import in_float64
from malliax._tracing.compiler import Compiled
from malliax._types import Array, Floats, Params
from malliax.model import Additive, Model
from malliax.models._inputs import levels, non_negative_array
from malliax.numerics.accuracy import refine
from malliax.numerics.components import cloud, draws, in_chunks
from malliax.numerics.lattice import common_span, compose, lattice_cdf
from malliax.request.problem import Problem

_SIZES = (1 << 18, 1 << 20, 1 << 22, 1 << 23)
_SURVEY = 1 << 14


@Compiled
def _jumps(setup: Array, times: Array, marks: Array) -> Array:
    kernel = partial(setup.model.functional.kernel, setup.params)
    sizes = jax.vmap(lambda t, mark: jnp.asarray(kernel(t, mark), float))(times, marks)
    return jnp.stack([sizes, setup.process.mean_intensity(times)], axis=-1)


class AdditiveLaw:
    """The law of a scalar `Additive` F under a Poisson process, homogeneous or not.

    log E[exp(−sF)] = ∫ λ(t) E[exp(−s kernel(t, ξ)) − 1] dt. That integral is taken on Sobol points
    and inverted on a lattice, which shares nothing with the simulation. Both are refined until
    the result settles to the absolute `tolerance`, and an `AccuracyWarning` says if it does not.
    """

    @in_float64
    def __init__(self, model: Model, params: Params, *, tolerance: float = 2e-5) -> None:
        self._tolerance = _arguments.positive("tolerance", tolerance)
        problem = Problem.checked(model, params, jnp.asarray, wrt=False, paths=2, seed=0)
        additive = isinstance(model.functional, Additive) and problem.setup.separable
        if not additive or problem.setup.value_shape:
            raise ValueError(
                "model must have a scalar Additive functional, a Poisson process and "
                "no latent variable to have an AdditiveLaw. Use expectation for other models."
            )
        self._evaluate = partial(in_chunks, partial(_jumps, problem.setup))
        process = problem.setup.process
        self._horizon, self._marks = float(process.horizon), process.marks
        self._clouds: dict[int, tuple[Floats, Floats]] = {}

    def transform(self, s: Array) -> Floats:
        """E[exp(−sF)], for s ≥ 0."""
        s = non_negative_array("s", s)

        def at_size(size: int) -> Floats:
            jumps, weights = self._cloud(size)
            return np.exp([weights @ np.expm1(-x * jumps) for x in s.ravel()]).reshape(s.shape)

        return refine("The transform", at_size, _SIZES, self._tolerance)[()]

    def cdf(self, u: Array) -> Floats:
        """P(F ≤ u)."""
        u = levels("u", u)
        return refine(
            "The distribution function",
            lambda size: _compound_cdf(*self._cloud(size), u, self._tolerance),
            _SIZES,
            self._tolerance,
        )

    def tail(self, u: Array) -> Floats:
        """P(F > u)."""
        return 1 - self.cdf(u)

    @cached_property
    def _cell_shares(self) -> Floats:
        """The share of the points for each cell of time: more where the events matter."""
        times = self._horizon * (np.arange(_SURVEY) + 0.5) / _SURVEY
        marks = np.ones(1) if self._marks is None else draws(self._marks)[:16]
        found = [self._evaluate(times, np.broadcast_to(m, (_SURVEY, *m.shape))) for m in marks]
        weight = np.nan_to_num(np.mean([np.sqrt(np.abs(x[:, 0])) * x[:, 1] for x in found], axis=0))
        shares = weight + 0.1 * (weight.mean() or 1.0)
        return shares / shares.sum()

    def _cloud(self, size: int) -> tuple[Floats, Floats]:
        """The jump measure: the kernel's non-zero values, and the expected count of each."""
        if size not in self._clouds:
            uniforms, marks = cloud(self._marks, size, seed=size)
            cumulative = np.append(0.0, np.cumsum(self._cell_shares))
            cells = np.interp(uniforms, cumulative, np.arange(_SURVEY + 1))
            jumps, intensity = self._evaluate(self._horizon * cells / _SURVEY, marks).T
            if not np.isfinite(jumps).all():
                raise ValueError("The kernel is not finite at every time and mark: make it so.")
            shares = self._cell_shares[np.minimum(cells.astype(int), _SURVEY - 1)]
            weights = intensity * self._horizon / (_SURVEY * shares * size)
            self._clouds[size] = jumps[jumps != 0], weights[jumps != 0]
        return self._clouds[size]


def _lowest(jumps: Floats, weights: Floats) -> float:
    """Chernoff's bound on where the sum of the negative jumps stays, but for a chance of e⁻²⁵."""
    if not np.any(jumps < 0):
        return 0.0
    masses, edges = np.histogram(-jumps[jumps < 0], 4096, weights=weights[jumps < 0])

    def reach(log_s: float) -> float:
        s = np.exp(log_s) / edges[-1]
        return (masses @ np.expm1(s * edges[1:]) + 25) / s

    return -max(optimize.minimize_scalar(reach, bounds=(-15, 5)).fun, 1.001 * edges[-1])


def _compound_cdf(jumps: Floats, weights: Floats, u: Floats, tolerance: float) -> Floats:
    total = weights.sum()

    def probabilities(step: float, first: int, last: int) -> Floats:
        # A jump beyond the lattice's whole length cannot be undone; it only counts in `total`.
        length = last - first + 1
        places = np.minimum(jumps / step - first, 2 * length)
        below = places.astype(int)
        above = weights * (places - below)
        masses: Array = np.bincount(below, weights - above, 2 * length + 2)
        masses[1:] += np.bincount(below, above, 2 * length + 1)
        kept = masses[: length - first]
        return compose(lambda z: np.exp(z - total), kept, first)[:length]

    return lattice_cdf(
        "The distribution function",
        probabilities,
        u,
        atom=np.exp(-total),
        tolerance=tolerance,
        span=common_span(jumps) if common_span(jumps[:4096]) else None,
        lowest=_lowest(jumps, weights),
    )
