"""Moments, estimates and their tables, and the reasons to doubt an estimate."""
