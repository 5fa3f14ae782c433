"""The exact law of an additive functional F = Σ kernel(Tᵢ, ξᵢ) of a Poisson process.

By Campbell's theorem F is a compound Poisson sum, whose Lévy measure is the image of intensity ×
mark law under the kernel. `JumpMeasure` gives that measure as weighted points.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from malliax._core import arguments
from malliax._core.precision import in_float64
from malliax._core.types import Floats, Params
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.models._inputs import levels, non_negative_array
from malliax.models.jump_measure import JumpMeasure
from malliax.models.numerics.accuracy import check_accuracy, refine
from malliax.models.numerics.compound import compound_cdf
from malliax.models.numerics.scalar_law import ScalarLaw
from malliax.paths.model import Additive, Model
from malliax.paths.processes.marks import TimedMarks


class AdditiveTuning(NamedTuple):
    #: The numbers of Sobol points that are tried in turn. The last takes about a gigabyte.
    sizes: tuple[int, ...] = (1 << 18, 1 << 20, 1 << 22, 1 << 23)
    #: The points that a window needs in order not to be missed.
    fewest_points: int = 16


TUNING = AdditiveTuning()
#: The absolute error that a smooth kernel reaches with about a million points.
DEFAULT_TOLERANCE = 2e-5
_ROUGH = (
    "the kernel jumps along a curve in time and mark, or the marks have many or dependent "
    "components, so its integral settles slowly"
)
_FAR_MARKS = "very rare marks with negative jumps carry the mean, which may be infinite"
_SPIKES = "the kernel may have more narrow spikes than can be resolved"
_SLANTED = "the kernel has a window, too short to sample, whose place depends on the mark"


class AdditiveLaw:
    """The exact law of a scalar `Additive` F under a Poisson process, homogeneous or not.

    log E[exp(−sF)] = ∫ λ(t) E[exp(−s kernel(t, ξ)) − 1] dt. That integral is taken on Sobol points
    that follow the kernel's switches and the marks' tails, and inverted on a lattice, which shares
    nothing with the simulation. Both are refined until the result settles.

    Args:
        model: A `Model` whose functional is `Additive`.
        params: The parameters that its functions read, or `{}`.
        tolerance: The absolute error to aim for. An `AccuracyWarning` says if it is missed.

    Example:
        >>> total = mx.Model(mx.Poisson(2.0, 1.0), mx.Additive(lambda params, time, mark: time))
        >>> print(f"{mx.models.AdditiveLaw(total, {}).transform(1.0):.3f}")
        0.479
    """

    @in_float64
    def __init__(
        self, model: Model, params: Params, *, tolerance: float = DEFAULT_TOLERANCE
    ) -> None:
        self._tolerance = float(arguments.positive("tolerance", tolerance))
        problem = Problem.checked(Request(model, params, jnp.asarray, paths=2, seed=0))
        additive = isinstance(model.functional, Additive) and problem.setup.separable
        is_timed = isinstance(problem.setup.process.marks, TimedMarks)
        if not additive or is_timed or problem.setup.value_shape:
            raise ValueError(
                "model must have a scalar Additive functional, a Poisson process with one law of "
                "marks and no latent variable to have an AdditiveLaw. Use expectation for others."
            )
        self._measure = JumpMeasure(problem.setup)
        self._events = problem.facts.expected_events
        self._measures: dict[int, ScalarLaw] = {}

    def _settled(self, what: str, result: Callable[[ScalarLaw], Floats]) -> Floats:
        """Compute `result` on ever larger samples of the Lévy measure, until it settles.

        The masses of each sample are expected counts. `what` names the result in any
        `AccuracyWarning`.
        """

        def at_size(size: int) -> Floats:
            if size not in self._measures:
                self._measures[size] = ScalarLaw.from_atoms(*self._measure.weighted_jumps(size))
            return result(self._measures[size])

        found = refine(what, at_size, TUNING.sizes, self._tolerance, _ROUGH)
        if (window := self._measure.slanted_window) * TUNING.sizes[1] < TUNING.fewest_points:
            check_accuracy(what, min(window * self._events, 1.0), self._tolerance, _SLANTED)
        missed = min(self._measure.unresolved * self._events, 1.0)
        check_accuracy(what, missed, self._tolerance, _SPIKES)
        return found[()]

    @np.errstate(over="ignore", invalid="ignore")
    def transform(self, s: ArrayLike) -> Floats:
        """E[exp(−sF)], for s ≥ 0."""
        rates = non_negative_array("s", s)

        def of(jumps: ScalarLaw) -> Floats:
            return np.exp(
                np.vectorize(lambda x: jumps.masses @ np.expm1(-x * jumps.atoms), [float])(rates)
            )

        found = self._settled("The transform", of)
        # Samples of any size agree on the marks that all of them leave out.
        missed = self._events * np.vectorize(self._measure.far_growth, [float])(rates)
        errors = np.where(missed > 0, np.expm1(missed) * np.maximum(found, 1e-300), 0.0)
        check_accuracy("The transform", errors.max(initial=0.0), self._tolerance, _FAR_MARKS)
        return found

    def cdf(self, u: ArrayLike) -> Floats:
        """P(F ≤ u)."""
        points = levels("u", u)
        return self._settled(
            "The distribution function", lambda x: compound_cdf(x, 1.0, points, self._tolerance)
        )

    def tail(self, u: ArrayLike) -> Floats:
        """P(F > u)."""
        return 1 - self.cdf(u)
