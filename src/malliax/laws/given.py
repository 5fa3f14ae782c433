"""Whatever a user gives for a law, as a NumPyro distribution."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeGuard

import numpyro.distributions as dist

from malliax import _arguments
from malliax._types import Law
from malliax.laws.from_scipy import from_scipy, is_scipy_law

#: A law as a user gives it, which may also be a number or one of SciPy's, which have no types.
GivenLaw: TypeAlias = Law | Any


def makes_laws(value: object) -> TypeGuard[Callable[..., Any]]:
    """Whether it is a function that returns a law. NumPyro's and SciPy's laws can be called too."""
    return callable(value) and not isinstance(value, Law) and not is_scipy_law(value)


def as_law(name: str, value: GivenLaw) -> Law:
    """Return `value` as a NumPyro law. `name` is the argument that errors blame."""
    if isinstance(value, dist.Distribution):
        return value
    if is_scipy_law(value):
        return from_scipy(name, value)
    if isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0:
        raise TypeError(
            f"{name} is an array. For a sample of observed values write Empirical(values), and for "
            "a constant vector dist.Delta(values, event_dim=1)."
        )
    if isinstance(value, int | float) or hasattr(value, "dtype"):
        return dist.Delta(_arguments.number(name, value))
    raise TypeError(
        f"{name} must be a NumPyro distribution, a frozen scipy.stats law such as "
        f"stats.gamma(2.0), an Empirical or a number; got {value!r}."
    )
