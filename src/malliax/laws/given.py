"""The entry of a law into a call: from whatever the user gave to a NumPyro distribution.

Processes and models pass each law through `as_law`, so no later stage meets a SciPy law or a plain
number. The NumPyro families that would lose digits are replaced by equal laws here too.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import numpyro.distributions as dist

from malliax._core import arguments
from malliax._core.precision import is_narrow, widen
from malliax._core.types import Law
from malliax.laws.from_scipy import from_scipy, is_scipy_law
from malliax.laws.nesting import with_parts
from malliax.laws.truncated import with_exact_truncation

#: A law as a user gives it, which may also be a number or one of SciPy's, which have no types.
GivenLaw: TypeAlias = Law | Any


def is_law(value: object) -> bool:
    """Whether the value is a law of NumPyro's or of SciPy's."""
    return isinstance(value, Law) or is_scipy_law(value)


def makes_laws(value: object) -> TypeGuard[Callable[..., Any]]:
    """Whether the value is a function that should return a law, and not a callable law."""
    return callable(value) and not is_law(value)


def as_law(name: str, value: GivenLaw) -> Law:
    """Return `value` as a NumPyro law. A number becomes a point mass.

    Raises:
        TypeError: The value is an array, or no law at all. The message calls the argument `name`.
    """
    if isinstance(value, dist.Distribution):
        return with_parts(value, _mended)
    if is_scipy_law(value):
        return with_parts(from_scipy(name, value), _mended)
    if isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0:
        raise TypeError(
            f"{name} is an array. For a sample of observed values write Empirical(values), and for "
            "a constant vector dist.Delta(values, event_dim=1)."
        )
    if isinstance(value, int | float) or hasattr(value, "dtype"):
        return dist.Delta(arguments.number(name, value))
    raise TypeError(
        f"{name} must be a NumPyro distribution, a frozen scipy.stats law such as "
        f"stats.gamma(2.0), an Empirical or a number; got {value!r}."
    )


def _mended(law: Law) -> Law:
    """Return an equal law that keeps the digits which NumPyro's own arithmetic would lose."""
    if (
        type(law) is dist.NegativeBinomialProbs
        and is_narrow(law.rate)
        and not arguments.is_traced(law)
    ):
        # It holds 1 / probs − 1, which cancels if it was built in float32.
        size, chance = widen((law.total_count, law.probs))
        return dist.GammaPoisson(size, (1 - chance) / chance) if np.all(chance > 0) else law
    return with_exact_truncation(law)
