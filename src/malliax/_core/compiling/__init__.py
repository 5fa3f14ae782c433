"""Compiling a user's functions once, keyed by what the functions compute."""
