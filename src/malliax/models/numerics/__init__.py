"""Deterministic numerics behind the exact results. Each warns if it misses its accuracy."""
