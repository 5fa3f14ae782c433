"""Paths of a jump process that are never stored.

One loop over the events carries the time, the state and a few sums, so memory does not grow with
the events, and no width has to be guessed. `readings` finds what a functional asks of a path, and
whether the loop can accumulate it. `score` has the sums that the likelihood ratio method needs, and
`loop` runs the path.
"""
