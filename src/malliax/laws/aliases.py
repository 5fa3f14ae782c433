"""Drawing from a table of masses in constant time."""

import numpy as np

from malliax._types import Array, Floats


def alias_table(masses: Floats) -> tuple[Array, Array]:
    """Walker's table, with which a draw takes two look-ups however many cells there are.

    Cell k keeps its own share of a uniform slot, and gives the rest to its alias. Equal masses
    need no table.
    """
    shares = masses * len(masses)
    if np.ptp(shares) < 1e-12:
        return None, None
    poor, rich = np.flatnonzero(shares < 1), np.flatnonzero(shares >= 1)
    # The poor cells' shortfalls, laid end to end, are met from the rich cells' surpluses in turn.
    owed, spare = np.append(0.0, np.cumsum(1 - shares[poor])), np.cumsum(shares[rich] - 1)
    aliases = np.empty(len(shares), np.int32)
    aliases[poor] = rich[np.minimum(np.searchsorted(spare, owed[:-1], "right"), len(rich) - 1)]
    # A rich cell meets its last shortfall in full, and is itself topped up by the next.
    overdrawn = owed[np.minimum(np.searchsorted(owed, spare), len(poor))] - spare
    shares[rich], aliases[rich] = 1 - np.maximum(overdrawn, 0.0), np.append(rich[1:], rich[-1])
    return shares, aliases
