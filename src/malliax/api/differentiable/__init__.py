"""`differentiable`: one plan, tuned on the host, that serves many values of the parameters.

`tuning` makes the plan, and checks it at the given values and beside them. `program` runs it as a
pure JAX function that watches each call for `Faults`, with `hits` for rare events and `stress` for
rare parts. `retuning` gives a far concrete call the host's own checks, and makes a new program
where a concrete call has a fault. `function` adds the rule by which JAX differentiates.
"""
