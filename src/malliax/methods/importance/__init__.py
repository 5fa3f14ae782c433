"""Learning a tilt for rare events, by the cross-entropy method."""
