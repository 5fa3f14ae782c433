"""Quantiles and shortfalls, as the entry points estimate them.

`values` finds the quantile, `slopes` takes the derivatives there, and `traced` does both inside a
caller's `jit`. `methods.quantiles` has the formulas.
"""
