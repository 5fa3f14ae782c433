"""Tricks that make XLA fast on a CPU. They change the speed of a program, not its meaning."""
