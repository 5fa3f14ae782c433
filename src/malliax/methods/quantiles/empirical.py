"""The quantile of a weighted sample, on the host or in a traced program.

The weights are likelihood ratios, with mean 1. Each tail is summed from its own end, where they are
small, so that the noise of their total does not enter.
"""

from malliax._arrays import array_module
from malliax._types import Array, Numeric


def sample_quantile(values: Array, weights: Array, tail: Numeric, is_upper: Numeric) -> Array:
    """The value with the probability `tail` above it if `is_upper`, and else at or below it.

    On a tie it is the lower of the two values. `tail` and `is_upper` may be arrays.
    """
    xp, size = array_module(values, weights), len(values)
    order = xp.argsort(values)
    from_top = size - 1 - xp.searchsorted(xp.cumsum(weights[order[::-1]]), tail * size, "right")
    from_bottom = xp.searchsorted(xp.cumsum(weights[order]), tail * size)
    return values[order[xp.clip(xp.where(is_upper, from_top, from_bottom), 0, size - 1)]]
