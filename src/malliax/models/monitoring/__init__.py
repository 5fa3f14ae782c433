"""Particle systems that are monitored at discrete times (Eliazar and Yechiali 2008).

`particles` has the system and its exact results, and `regimes` the kinds of service and one cycle
on a simulated path. Section and equation numbers are that paper's.
"""
