"""Choosing methods for a model: the pilot, selection, blending, and judging the finished run."""
