"""Techniques that make XLA fast on a CPU.

They change a program's speed, and its results only by rounding or by the choice of random stream.
`options` sets the compiler's flags, `operations` replaces slow operations, `tiles` runs loops over
small groups of paths, and `generator` supplies cheap random bits.
"""
