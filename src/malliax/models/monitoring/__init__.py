"""Particle systems that are monitored at discrete times (Eliazar and Yechiali 2008)."""
