"""Paths as estimators see them: events, coordinates, F and the payoff, at one value of θ."""
