"""The lowest layer, which every other uses and which knows nothing of point processes.

The modules here check arguments, fix JAX's precision and settings, and hold small numerical tools.
`tracing` analyses a user's traced functions, `compiling` compiles and caches them, and `cpu` makes
the compiled programs fast on a CPU.
"""
