"""Quantiles and shortfalls: their values, their derivatives, and both under `jit`."""
