"""The deterministic numerics behind the exact results of the ready-made systems.

No estimator uses this package. It computes the values against which simulations are compared, on
the host, and each routine gives an `AccuracyWarning` if it misses its stated accuracy (`accuracy`).

- `components` turns a law into a `scalar_law.ScalarLaw`, which rests on `piecewise` and `tails`.
- `lattice`, `counts` and `euler` invert generating functions and Laplace transforms.
- `compound`, `first_passage` and `maximum` give the laws of sums, passage times and maxima.
- `stratified` serves quasi-Monte Carlo integrals, and `derivative` differentiates any result.
"""
