"""Arrival processes, one to a file."""
