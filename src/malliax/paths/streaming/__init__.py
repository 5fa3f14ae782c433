"""Paths of a jump process that are never stored.

One loop over the events carries the time, the state and a few sums, so memory does not grow with
the events, and no width has to be guessed. `readings` finds what a functional asks of a path, and
whether it can be summed up on the way. `score` has the sums that the estimators need, and `loop`
runs the path.
"""
