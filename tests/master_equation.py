"""The law of a jump process from its master equation, with NumPy and SciPy alone."""

import numpy as np
from scipy import integrate, sparse


def law_at(horizon, rates, changes, initial, sizes):
    """The states of a box with these `sizes`, one to a column, and their chances at the horizon.

    `rates(states, time)` takes them all at once. A jump out of the box is left out.
    """
    states = np.indices(sizes).reshape(len(sizes), -1)
    moves = []
    for change in changes:
        targets = states + np.reshape(change, (-1, 1))
        inside = np.all((targets >= 0) & (targets < np.reshape(sizes, (-1, 1))), axis=0)
        places = np.ravel_multi_index(targets, sizes, "clip"), np.arange(len(inside))
        arrivals = sparse.csr_array((1.0 * inside, places), shape=(len(inside),) * 2)
        moves.append(arrivals - sparse.diags_array(1.0 * inside))

    def drift(time, chances):
        return sum(x @ (y * chances) for x, y in zip(moves, rates(states, time), strict=True))

    start = 1.0 * np.all(states == np.reshape(initial, (-1, 1)), axis=0)
    solution = integrate.solve_ivp(drift, (0, horizon), start, "DOP853", rtol=1e-10, atol=1e-16)
    return states, solution.y[:, -1]


def gradient(function, params, step=1e-4):
    """Central differences in each entry of a dict."""
    return {
        name: (function({**params, name: x + step}) - function({**params, name: x - step}))
        / (2 * step)
        for name, x in params.items()
    }
