"""Compiling a user's functions once, keyed by what the functions compute.

`frozen` makes a function's key from its traced program, `compiler` compiles, and `cache` holds the
results. `export` seals a program for use inside a caller's transformations. `rounding` keeps a
program's float32 constants tied with the model's data.
"""
