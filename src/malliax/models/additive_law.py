"""The exact law of any additive functional."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from malliax import _arguments
from malliax._precision import in_float64
from malliax._types import Array, Floats, Params
from malliax.model import Additive, Model
from malliax.models._inputs import levels, non_negative_array
from malliax.models.jump_measure import JumpMeasure
from malliax.numerics.accuracy import check_accuracy, refine
from malliax.numerics.compound import compound_cdf
from malliax.numerics.scalar_law import ScalarLaw
from malliax.request.problem import Problem

_SIZES = (1 << 18, 1 << 20, 1 << 22, 1 << 23)
# The points that a window needs in order not to be missed.
_FEWEST_POINTS = 16
_ROUGH = (
    "the kernel jumps along a curve in time and mark, or the marks have many or dependent "
    "components, so its integral settles slowly"
)
_SLANTED = "the kernel has a window, too short to sample, whose place depends on the mark"


class AdditiveLaw:
    """The law of a scalar `Additive` F under a Poisson process, homogeneous or not.

    log E[exp(−sF)] = ∫ λ(t) E[exp(−s kernel(t, ξ)) − 1] dt. That integral is taken on Sobol points
    that follow the kernel's switches and the marks' tails, and inverted on a lattice, which shares
    nothing with the simulation. Both are refined until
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
        self._measure, self._events = JumpMeasure(problem.setup), problem.expected_events
        self._clouds: dict[int, ScalarLaw] = {}

    def _settled(self, what: str, result: Callable[[ScalarLaw], Floats]) -> Floats:
        """`result` of ever larger clouds, whose masses are expected counts."""

        def at_size(size: int) -> Floats:
            if size not in self._clouds:
                self._clouds[size] = ScalarLaw.from_atoms(*self._measure.cloud(size))
            return result(self._clouds[size])

        found = refine(what, at_size, _SIZES, self._tolerance, _ROUGH)
        if (window := self._measure.slanted_window) * _SIZES[1] < _FEWEST_POINTS:
            check_accuracy(what, min(window * self._events, 1.0), self._tolerance, _SLANTED)
        return found[()]

    @np.errstate(over="ignore")
    def transform(self, s: Array) -> Floats:
        """E[exp(−sF)], for s ≥ 0."""
        s = non_negative_array("s", s)

        def of(jumps: ScalarLaw) -> Floats:
            return np.exp([jumps.masses @ np.expm1(-x * jumps.atoms) for x in s.ravel()]).reshape(
                s.shape
            )

        return self._settled("The transform", of)

    def cdf(self, u: Array) -> Floats:
        """P(F ≤ u)."""
        u = levels("u", u)
        return self._settled(
            "The distribution function", lambda x: compound_cdf(x, 1.0, u, self._tolerance)
        )

    def tail(self, u: Array) -> Floats:
        """P(F > u)."""
        return 1 - self.cdf(u)
