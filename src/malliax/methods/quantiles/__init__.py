"""Quantiles (value at risk) and expected shortfalls of a scalar F, and their derivatives.

With S(u) = P(F > u) and f its density, the p-quantile q solves S(q) = 1 − p, so by the implicit
function theorem ∂θq = ∂θS(q) / f(q). The shortfall is the least of u + E[(F − u)⁺] / (1 − p), which
is reached at u = q, so its derivative is ∂θE[(F − u)⁺] / (1 − p) there. Both are then derivatives
of means, which any estimator gives. They assume that F has a positive density at q, or an atom.

The formula for the shortfall is that of Rockafellar and Uryasev (2000).

`bracketing` finds q without storing the paths, and `atoms` serves a q that lies on an atom. The
entry points in `api.risk` call both.
"""
