"""Upkeep of the package and its docs."""
