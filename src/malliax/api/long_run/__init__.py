"""Results in the long run, as limits of the results at horizons that double.

Each horizon is an ordinary call, so every process, target and method serves the long run unchanged.
`horizons` makes those calls, and `limits` reads from their results whether they have settled and
how much bias is left.
"""
