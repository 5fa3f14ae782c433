"""Whether a result is as precise as `target_stderr` or `rtol` asks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from malliax._core.types import Array, Floats
from malliax.results.estimate import Estimate, Sensitivities
from malliax.results.hessian import Hessian

Result = TypeVar("Result", Estimate, Sensitivities, Hessian)


class PrecisionTuning(NamedTuple):
    #: A result near 0 is judged against this share of its natural size, so that its run ends.
    #: A second derivative is noisier, and gets the whole of that size.
    floor: float = 0.1
    #: The paths grow by this factor while a warning asks for more of them.
    doubtful_growth: float = 4.0


TUNING = PrecisionTuning()
#: The remedy by which a warning says that a longer run may clear it.
MORE_PATHS = "use more paths"
_MISSED = (
    "{target} was not reached within the cap of {cap:,} paths. Raise paths to about {needed:.2g}."
)


def estimates_of(result: Result) -> Mapping[Any, Estimate]:
    """Return a result's estimates by their keys. That of a lone `Estimate` is the empty tuple."""
    return {(): result} if isinstance(result, Estimate) else result


@dataclass(frozen=True)
class Precision:
    """The targets of a call. An entry that meets either of them is done."""

    target_stderr: Array | float | None
    rtol: float | None
    #: The differentiated parameters, whose sizes give a derivative its natural size.
    theta: Mapping[str, Array]
    payoff_shape: tuple[int, ...]
    #: The paths up to which a warning that asks for more of them is granted them.
    patience: int
    #: The share of each target that this result may use up.
    share: float = 1.0

    def check_shapes(self, order: int) -> None:
        """Refuse a `target_stderr` that does not fit the derivatives of this order."""
        shapes = {self.payoff_shape}
        for _ in range(order):
            shapes = {shape + x.shape for shape in shapes for x in self.theta.values()}
        for shape in shapes:
            self._absolute(shape)

    def growth(self, result: Result) -> float:
        """Return the factor by which the paths must grow. At most 1 means that they suffice."""
        growths = [0.0]
        for _, estimate, growth in self._growths(result):
            if not np.all(np.isfinite(estimate.stderr)):
                return 0.0
            growths.append(growth.max(initial=0.0))
            if any(MORE_PATHS in warning.lower() for warning in estimate.warnings):
                growths.append(min(TUNING.doubtful_growth, self.patience / estimate.paths))
        return float(max(growths))

    def with_misses_flagged(self, result: Result, cap: int) -> Result:
        """Return the result with a warning on the entries that the cap has left imprecise."""
        absolute, names = self.target_stderr, [f"rtol={self.rtol:g}"] if self.rtol else []
        if absolute is not None:
            names.append("target_stderr" + ("" if np.ndim(absolute) else f"={absolute:g}"))
        estimates: dict[Any, Any] = {}
        estimate: Estimate
        for key, estimate, growth in self._growths(result):
            estimates[key] = estimate
            if (missed := (growth > 1) & ~estimate.flagged).any() and estimate.paths >= cap:
                needed = estimate.paths * growth[missed].max()
                warning = _MISSED.format(target=" or ".join(names), cap=cap, needed=needed)
                estimates[key] = estimate._with_warning(warning, missed)
        if isinstance(result, Estimate):
            return estimates[()]
        assert result.baseline is not None
        return type(result)(estimates, result.baseline)

    @np.errstate(all="ignore")
    def allowed(self, result: Result) -> dict[Any, Floats]:
        """Return the largest standard error that meets a target, for each key of the result."""
        baseline = result if isinstance(result, Estimate) else result.baseline
        assert baseline is not None
        errors = {}
        for key, estimate in estimates_of(result).items():
            sizes = self._sizes(estimate, baseline, (key,) if isinstance(key, str) else key)
            errors[key] = self.share * np.fmax(
                self._absolute(sizes.shape), (self.rtol or 0) * sizes
            )
        return errors

    def _growths(self, result: Result) -> Iterator[tuple[Any, Estimate, Floats]]:
        """Yield each key of the result, its estimate, and the growth that each entry needs."""
        parts = estimates_of(result)
        for key, allowed in self.allowed(result).items():
            estimate = parts[key]
            with np.errstate(all="ignore"):
                # More paths leave a bias as it is, until a later plan takes a smaller step.
                room = np.maximum(allowed**2 - estimate._bias**2, allowed**2 / 4)
                growth = (estimate.stderr**2 - estimate._bias**2) / room
            missed = estimate.stderr > allowed
            growth = np.where(estimate._bias >= allowed, TUNING.doubtful_growth + growth, growth)
            yield key, estimate, np.where(missed, np.maximum(growth, 1.01), 0.0)

    def _sizes(self, estimate: Estimate, baseline: Estimate, names: tuple[str, ...]) -> Floats:
        """Return what `rtol` is a share of, for a derivative in the parameters with these names."""
        size = np.maximum(np.abs(baseline.value), TUNING.floor * baseline._spread)
        if not names:
            return np.asarray(size)
        components = tuple(range(len(self.payoff_shape), np.ndim(estimate.value)))
        size = np.expand_dims(size, components)
        size = size / np.prod([np.abs(self.theta[name]).max() for name in names])
        # A parameter near 0 gives no scale, so the spread of the samples bounds the floor too.
        share = TUNING.floor if len(names) == 1 else 1.0
        floor = np.fmin(share * size, TUNING.floor * np.sqrt(estimate.variance))
        return np.maximum(np.max(np.abs(estimate.value), components, keepdims=True), floor)

    def _absolute(self, shape: tuple[int, ...]) -> Floats:
        """Return `target_stderr` for each entry of an estimate with this shape."""
        given = target = np.asarray(0.0 if self.target_stderr is None else self.target_stderr)
        if target.shape == self.payoff_shape:
            target = np.expand_dims(target, tuple(range(target.ndim, len(shape))))
        try:
            return np.broadcast_to(target, shape)
        except ValueError:
            raise ValueError(
                f"target_stderr has the shape {given.shape}. Give one number, an "
                f"array with the payoff's shape {self.payoff_shape}, or one with the shape of "
                f"each estimate, here {shape}."
            ) from None
