"""Smooth functions of means, risk measures and parameters, and several targets from one run.

`chain_rule` applies such a function to estimates and their derivatives, `linearisation` gives the
run its linearised sample, and `estimation` makes the runs. `fields` splits a result into a dict.
"""
