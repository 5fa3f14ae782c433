"""Moments, estimates, their diagnostics and their tables."""
