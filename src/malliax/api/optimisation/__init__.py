"""`minimize`: sequential quadratic programming in a trust region, on estimated gradients.

From the bottom up: `formulation` checks the arguments, `evaluation` estimates the random inputs and
their gradients at a point, and `curvature` their second derivatives. `surrogate` makes of those a
deterministic problem, which `subproblem` solves, and `stationarity` gives that solution its error
bar. `search` takes steps within a `region`, subject to `acceptance`, and `refinement` ends it, once
`accuracy` finds the errors small and `secants` the curvature sound. All act on one `state`, which
`report` lays out as an `Optimum`.
"""
