"""Walker's alias method: drawing from a table of masses in constant time."""

import numpy as np

from malliax._types import Floats, Ints


def alias_table(masses: Floats) -> tuple[Floats, Ints] | None:
    """Walker's table, with which a draw takes two look-ups however many cells there are.

    Cell k keeps its own share of a uniform slot, and gives the rest to its alias. Equal masses
    need no table.
    """
    shares = masses * len(masses)
    if np.ptp(shares) < 1e-12:
        return None
    light, heavy = np.flatnonzero(shares < 1), np.flatnonzero(shares >= 1)
    # The light cells' deficits, laid end to end, are met by the heavy cells' surpluses in turn.
    deficits, surpluses = np.append(0.0, np.cumsum(1 - shares[light])), np.cumsum(shares[heavy] - 1)
    aliases = np.empty(len(shares), np.int32)
    aliases[light] = heavy[
        np.minimum(np.searchsorted(surpluses, deficits[:-1], "right"), len(heavy) - 1)
    ]
    # A heavy cell meets its last deficit in full, and is itself topped up by the next.
    excess = deficits[np.minimum(np.searchsorted(deficits, surpluses), len(light))] - surpluses
    shares[heavy], aliases[heavy] = 1 - np.maximum(excess, 0.0), np.append(heavy[1:], heavy[-1])
    return shares, aliases
