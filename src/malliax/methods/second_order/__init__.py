"""Candidates for the second derivatives of E[h(F)], among which `api.estimators.second` chooses.

`smooth` differentiates or integrates by parts twice, and `added_points` adds two events to a path.
Both are unbiased. `kinked` takes finite differences of the first derivatives, for any other model.

A Hessian runs as the gradient of a payoff with P × H outputs, so each sample has the shape (P, P ×
H).
"""
