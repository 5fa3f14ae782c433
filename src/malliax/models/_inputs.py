"""Checks and conversions of the laws and arrays that the ready-made systems take.

A `name` argument is what an error message calls the value.
"""

import numbers
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from malliax._core import arguments
from malliax._core.types import Array, Floats, Law
from malliax.laws import given
from malliax.models.numerics.components import bounds, components, draws
from malliax.models.numerics.scalar_law import ScalarLaw


def as_law(name: str, value: Any, *, scalar: bool = True, signed: bool = False) -> Law:
    """Return a checked NumPyro law, where a number or a list of numbers stands for a constant.

    The law may be a vector law unless `scalar`, and may take negative values if `signed`.
    """
    if isinstance(value, numbers.Real | list | tuple | np.ndarray):
        constant = arguments.real_array(name, value)
        if scalar and constant.ndim:
            raise ValueError(f"{name} must be a scalar law. For a sample, write Empirical(values).")
        value = dist.Delta(constant, event_dim=constant.ndim)
    law = given.as_law(name, value)
    if len(law.shape()) > (0 if scalar else 1):
        kind = "scalar" if scalar else "scalar or vector"
        raise ValueError(f"{name} must be a {kind} law; got the shape {law.shape()}.")
    lower, upper = bounds(law)
    # NumPyro declares the whole line for some laws that never leave a part of it.
    if not signed and (not upper.max() > 0 or (lower.min() < 0 and draws(law).min() < 0)):
        raise ValueError(f"{name} must be positive: use a law on [0, ∞), such as dist.Gamma.")
    return law


_known: weakref.WeakKeyDictionary[Law, list[ScalarLaw] | None] = weakref.WeakKeyDictionary()


def independent_parts(law: Law) -> list[ScalarLaw] | None:
    """Return the law of each scalar component, or None if the components depend on each other.

    The result is cached, since an exact derivative rebuilds its system many times.
    """
    if law not in _known:
        # A worker's first use of a law comes while it traces the model.
        with jax.ensure_compile_time_eval():
            _known[law] = components(law)
    return _known[law]


def numerical(law: Law) -> ScalarLaw:
    """Return a scalar law as atoms and a density."""
    parts = independent_parts(law)
    assert parts is not None
    return parts[0]


def finite_moment(name: str, law: ScalarLaw, power: int = 1) -> float:
    """Return the first or second moment, or refuse the argument `name` if it is infinite."""
    moment = law.moment(power)
    if not np.isfinite(moment):
        what = "mean" if power == 1 else "variance"
        raise ValueError(f"This result needs {name} to have a finite {what}: use a lighter tail.")
    return moment


def rounded(mean: float) -> float:
    """Round a result of quadrature to 12 digits, so that a mean of 1 compares and prints as 1."""
    return float(f"{mean:.12g}")


def mixing_matrix(mixing: Any, law: Law) -> Floats | None:
    """Return `mixing` as a checked matrix that acts on draws of `law`."""
    if mixing is None:
        return None
    matrix = arguments.real_array("mixing", mixing)
    columns = int(np.prod(law.shape()))
    if matrix.shape[1:] != (columns,) or np.any(matrix < 0) or not matrix.any(axis=1).all():
        raise ValueError(
            f"mixing must be a matrix of non-negative numbers, with {columns} column(s), one for "
            f"each component of the law, and no row of zeros; got {mixing}."
        )
    return matrix


def mixed(mixing: Floats | None, draw: Array) -> Array:
    """Return `mixing @ draw` for a scalar or vector draw, or the draw if `mixing` is None."""
    return draw if mixing is None else (mixing * draw).sum(axis=1)


def levels(name: str, value: ArrayLike) -> Floats:
    """Return real numbers, which may be infinite, as an array."""
    return arguments.real_array(name, value, allow_infinite=True)


def non_negative_array(name: str, value: ArrayLike, *, allow_infinite: bool = True) -> Floats:
    array = arguments.real_array(name, value, allow_infinite=allow_infinite)
    if np.any(array < 0):
        raise ValueError(f"{name} must be zero or positive; got {array}.")
    return array


def pgf_argument(name: str, value: ArrayLike) -> Floats:
    """Return numbers in [−1, 1], where a probability generating function converges."""
    array = arguments.real_array(name, value)
    if np.any(np.abs(array) > 1):
        raise ValueError(f"{name} must lie in [-1, 1]; got {array}.")
    return array


def counts(name: str, value: ArrayLike, least: int) -> Floats:
    """Return whole numbers from `least` up, which may be infinite, as an array of floats."""
    array = levels(name, value)
    if np.any((array < least) | (array != array.round())):
        raise ValueError(f"{name} must be whole numbers of at least {least}; got {array}.")
    return array


def with_limit(function: Callable[[Floats], ArrayLike], x: Floats, limit: float) -> Floats:
    """Apply `function` to a vector of the finite entries of `x`, and give `limit` elsewhere."""
    found = np.full(x.shape, limit)
    finite = np.isfinite(x)
    if finite.any():
        found[finite] = function(x[finite])
    return found[()]
