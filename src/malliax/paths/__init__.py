"""Directions, weights and scores: pure functions of one path."""
