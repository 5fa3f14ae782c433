"""Moments, estimates and their tables."""
