"""Refusing a derivative in a parameter that only has meaning as a whole number.

A capacity or an initial count of a jump process is one. Its trial has fixed random numbers, so a
change far below any chance of mattering leaves the trial's paths as they are, unless a rate jumps.
"""

from collections.abc import Callable, Iterable

import numpy as np

from malliax._types import Floats, Params
from malliax.processes.base import Process

# A relative change that alters one in a million trials of the longest paths by chance.
_SLIGHT = 1e-14

_WHOLE = (
    "params[{name!r}] acts as a whole number, as a capacity or an initial count does: {effect}, so "
    "there is no derivative in it. Wrap it as Fixed(value), or leave it out of wrt."
)


def refuse_whole_numbers(
    sized: Callable[[Params], Process], process: Process, params: Params, names: Iterable[str]
) -> None:
    """Raise a `ValueError` for the first such parameter among `names`.

    `sized` gives the process with its trial at any parameters, and `process` is that at `params`.
    """
    if not (counts := process.trial_counts()):
        return
    for name in names:
        value = np.asarray(params[name])
        is_whole = (value % 1 == 0) & (value != 0)
        if not is_whole.any():
            continue

        def moved(change: Floats, name: str = name) -> Floats:
            try:
                return np.array(sized({**params, name: params[name] + change}).trial_counts())
            except ValueError:
                # A law or the horizon is at the edge of its range, which is no matter here.
                return np.array(counts)

        for side in (-1, 1):
            found = moved(side * _SLIGHT * is_whole * np.abs(value))
            if not np.isnan(found).any() and np.any(found != counts):
                effect = "a rate jumps as soon as it moves"
                raise ValueError(_WHOLE.format(name=name, effect=effect))
            # A probability of 1 can still move to one side.
            if np.isnan(found).any() and np.isnan(moved(-side * 0.5 * is_whole)).any():
                effect = "a rate turns negative whichever way it moves"
                raise ValueError(_WHOLE.format(name=name, effect=effect))
