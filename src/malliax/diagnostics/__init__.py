"""Reasons to doubt an estimate that can be read from the moments of its samples."""
