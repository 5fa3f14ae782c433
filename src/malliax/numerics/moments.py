"""The moments of a continuous law: its closed form, or else its density with the power of its tail.

A quadrature ends somewhere, so it can neither see that a moment is infinite nor that it is not.
"""

import functools
from collections.abc import Callable

import numpy as np
import numpyro.distributions as dist
from scipy import special

from malliax._types import Floats, Law
from malliax.numerics.piecewise import Piecewise, spreading
from malliax.numerics.scalar_law import ScalarLaw

# The tail's power is read this many times beyond the law's typical size.
_FAR = 1e60


def _unless_beyond(index: float, power: int, moment: Callable[[], float]) -> float:
    return moment() if power < index else np.inf


# Each takes a function that gives the law's parameters by name, and the power.
_CLOSED_FORMS: dict[type, Callable[[Callable[[str], np.float64], int], float]] = {
    dist.Beta: lambda x, k: (
        special.poch(x("concentration1"), k)
        / special.poch(x("concentration1") + x("concentration0"), k)
    ),
    dist.Exponential: lambda x, k: special.factorial(k) / x("rate") ** k,
    dist.Gamma: lambda x, k: special.poch(x("concentration"), k) / x("rate") ** k,
    dist.InverseGamma: lambda x, k: _unless_beyond(
        x("concentration"), k, lambda: x("rate") ** k * special.poch(x("concentration"), -k)
    ),
    dist.LogNormal: lambda x, k: np.exp(k * x("loc") + (k * x("scale")) ** 2 / 2),
    dist.Pareto: lambda x, k: _unless_beyond(
        x("alpha"), k, lambda: x("scale") ** k * x("alpha") / (x("alpha") - k)
    ),
    dist.Weibull: lambda x, k: x("scale") ** k * special.gamma(1 + k / x("concentration")),
}


@np.errstate(all="ignore")
def _of_side(
    side: ScalarLaw, log_density: Callable[[Floats], Floats], endless: bool, power: int
) -> float:
    """Over x > 0, in logarithms and in the law's own unit, so that nothing overflows on the way."""
    if not side.has_density:
        return 0.0
    unit, edges, beyond = side.typical, side.density.edges / side.typical, 0.0

    def log_term(y: Floats) -> Floats:
        logs = log_density(unit * y)
        return power * np.log(y) + np.log(unit) + np.where(logs < np.inf, logs, -np.inf)

    if endless:
        near, far = log_term(np.array([_FAR**0.5, _FAR]))
        decline = (near - far) / np.log(_FAR**0.5) - 1
        if decline < 1e-11:
            return np.inf
        beyond = np.exp(far) * _FAR / decline if np.isfinite(decline) else 0.0
        edges = np.minimum(np.append(edges, spreading(1.0, 1.0, _FAR)), _FAR)
    total = Piecewise.fit(lambda y: np.exp(log_term(y)), edges).integral + beyond
    return float(total * np.float64(unit) ** power)


def moments_of(
    law: Law,
    own: Callable[[Floats], float],
    found: ScalarLaw,
    log_density: Callable[[Floats], Floats],
    ends: tuple[float, float],
) -> Callable[[int], float]:
    """E[X^power] for `found`, a member of `law` whose entry `own` picks from each parameter."""
    form = _CLOSED_FORMS.get(type(law))

    if form is not None:
        given = {name: np.float64(own(getattr(law, name))) for name in law.arg_constraints}

    @functools.cache
    @np.errstate(all="ignore")
    def moment(power: int) -> float:
        if form is not None:
            return float(form(given.__getitem__, power))
        upper = _of_side(found.positive_part, log_density, ends[1] == np.inf, power)
        mirrored = found.scaled(-1.0).positive_part
        lower = _of_side(mirrored, lambda x: log_density(-x), ends[0] == -np.inf, power)
        return upper + (-1) ** power * lower

    return moment
