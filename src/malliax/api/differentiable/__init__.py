"""`differentiable`: one plan, tuned on the host, that serves many values of the parameters.

`tuning` makes the plan, and checks it at the given values and beside them. `program` runs it as a
pure JAX function that watches each call for the `faults`, with `hits` for rare events and `stress`
for rare parts. `judging` gives a far concrete call the host's own checks. `retuning` makes a new
program where such a call has a fault, and `function` adds the rule by which JAX differentiates.
"""
