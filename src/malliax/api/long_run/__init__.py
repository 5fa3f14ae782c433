"""Results in the long run, as limits of the results at horizons that double.

Each horizon is an ordinary call, so every process, target and method serves the long run unchanged.
From the top, `horizons` answers a request, `search` finds the horizon at which its value settles,
and `report` makes the `Estimate` of a limit. `doubling` holds the results at the horizons so far,
from which `limits` reads how much bias is left.
"""
